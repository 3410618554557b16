"""A callback that also takes the returns of the episodes that have ended since its last call."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ttsa_rl._errors import warn
from ttsa_rl.agent.internals import internals_of
from ttsa_rl.agent.resolving import resolve
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.run import Run, recursion_of
from ttsa_rl.sampling.episode_log import EpisodeLog

Callback = Callable[..., bool | None]


@contextmanager
def given_returns(agent: Problem, callback: Callback | None) -> Iterator[Callback | None]:
    """Yields it as a function of the run alone."""
    if callback is None or not _takes_returns(callback):
        yield callback
        return
    spec, learner = resolve(agent), internals_of(agent).learner
    recursion = recursion_of(learner.begun(agent))
    if spec.settings.jumps:
        warn(
            f"{spec.name} jumps to random states as it learns, so it plays no episodes, and the "
            "callback's returns stay empty. Call agent.evaluate() in the callback, or build the "
            'agent with restart_every=0 and sampling="trajectory".'
        )
        yield lambda run: callback(run, np.zeros(0))
        return
    # The last call's log knows the episode that is under way.
    log = learner.episode_log
    if not (log and log.n == recursion.n > 0):
        log = learner.episode_log = EpisodeLog(spec.sampling, recursion)
    with recursion.watched_by(log, log.arrays):
        yield lambda run: callback(run, log.taken())


def _takes_returns(callback: Callable[[Run], object]) -> bool:
    """Whether it has a second parameter with no default."""
    with suppress(TypeError, ValueError):
        own = [*inspect.signature(callback).parameters.values()][1:2]
        return any(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in own)
    return False
