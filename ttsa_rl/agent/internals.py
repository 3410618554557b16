"""What an agent holds beside its settings: where their defaults come from, and its run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MethodType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import DEFAULT
from ttsa_rl.agent.presets import Preset
from ttsa_rl.core.definition import Definition
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.reading import read
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.core.run import Run, recursion_of, revive
from ttsa_rl.core.stepping.streams import side_seed
from ttsa_rl.core.storage.records import RunRecord
from ttsa_rl.mdp.gym.environment import Environment
from ttsa_rl.sampling.episode_log import EpisodeLog

Built = TypeVar("Built")


class RunArguments(NamedTuple):
    replicas: int
    seed: int
    estimate: bool | str
    self_tune: bool


@dataclass
class Learner:
    """The run begins when it is first needed, so that settings can be changed until then."""

    # A cluster's workers get the agent for its rule alone.
    stays_behind = True

    arguments: RunArguments
    run: Run | None = None
    episode_log: EpisodeLog | None = None
    _step_sizes: dict[str, str] = field(default_factory=dict)

    @cached_property
    def choices(self) -> np.random.Generator:
        """For a `predict` that draws."""
        return np.random.default_rng(
            side_seed(_inputs.count(self.arguments.seed, "seed", 0, 2.0**128), "predict")
        )

    def begun(self, agent: Problem) -> Run:
        return self.run or self._adopt(Run(agent, **self.arguments._asdict()))

    def restore(self, record: RunRecord | None, agent: Problem) -> None:
        if record:
            self._adopt(revive(Run, record, agent))

    def ready(self, agent: Problem) -> Recursion:
        """The recursion, with the agent's present settings. All learning passes here first."""
        if self.run and not self.run.steps:
            # Begun anew but in place, since the user may already hold it.
            Run.__init__(self.run, agent, **self.arguments._asdict())
            self._adopt(self.run)
        recursion, spec = recursion_of(self.begun(agent)), read(agent)
        if spec.step_sizes().described() != self._step_sizes:
            raise InputError(
                "The step sizes or gains changed after learning began (the temperature sets μ's "
                "gain). Make a new agent, starting from theta0 and mu0 of your choice."
            )
        recursion.follow(spec)
        return recursion

    def _adopt(self, run: Run) -> Run:
        self.run, self._step_sizes = run, read(run.problem).step_sizes().described()
        return run


class Origin(NamedTuple):
    """Fixed when the agent is built. `defaults` has the settings that it left to the other two."""

    environment: Environment
    preset: Preset
    defaults: Mapping[str, object]


@dataclass
class Internals:
    """They share one attribute, since a subclass may use any other name for its own ends."""

    origin: Origin
    learner: Learner
    built: dict[str, tuple[list[object], Any]] = field(default_factory=dict)

    def kept(self, name: str, inputs: list[Any], build: Callable[[], Built]) -> Built:
        """What `build` gave before, unless one of the inputs has been replaced since."""
        if name not in self.built or not _same(self.built[name][0], inputs):
            self.built[name] = inputs, build()
        return self.built[name][1]

    def __getstate__(self) -> dict[str, object]:
        """The spec's inputs include the class's methods, which may not pickle."""
        return vars(self) | {"built": {k: v for k, v in self.built.items() if k != "spec"}}


def internals_of(agent: Any) -> Internals:
    return agent._agent_internals  # noqa: SLF001 - the one way behind the public front.


def left_open(problem: Definition) -> list[str]:
    """The settings that it leaves to its origin. Setting one takes it off this list."""
    return sorted(name for name, value in vars(problem).items() if value is DEFAULT)


def adopt(agent: Problem, origin: Origin) -> None:
    """Leave to this origin the settings that it has defaults for. The others stay as they are."""
    present = {name: getattr(agent, name) for name in left_open(agent)}
    vars(agent).update(present | dict.fromkeys(origin.defaults, DEFAULT))
    internals_of(agent).origin = origin


def _same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    # A property may give an equal array each time, and a method is bound anew.
    equal = isinstance(a, int | float | str | np.ndarray) and np.array_equal(a, b)
    return equal or (isinstance(a, MethodType) and a == b)
