"""Find out, by playing it, how an environment can be copied and where its noise comes from.

The original and a copy are given the same seed and actions, and must then do the same.
"""

import copy
import pickle
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from gymnasium import Env

from ttsa_rl._errors import InputError
from ttsa_rl.core.parcels import GLOBAL_GENERATORS
from ttsa_rl.mdp.gym import randomness
from ttsa_rl.mdp.gym.copying import Edits, KeepsEdits, borrowed, edits_in, faithful_copy, quietened
from ttsa_rl.mdp.gym.reach import code_of, held_by, layers, shared_by
from ttsa_rl.mdp.gym.world import LiveCopy

Factory = Callable[[], Env]

_STEPS, _SECONDS = 300, 0.3
# Code that names the original may read it only rarely, so it is watched for longer.
_SUSPICION = 20
_ASK_FOR_A_FACTORY = "Pass a function that builds a new one, such as `lambda: make_env()`."
_DRAW_PROPERLY = "Draw from self.np_random, after calling super().reset(seed=seed)."


@dataclass
class Copies(KeepsEdits):
    """How to get another of an environment, and what is known of them.

    Attributes:
        exact: Whether `build` is `faithful_copy`, which can also copy one that has been played.
        uses_globals: Whether they draw from np.random or random.
        seeded: Whether a seed decides all that they do.
        entangled: Whether playing one changes what another does.
        caveat: What is wrong with their noise, if anything.
    """

    build: Factory
    exact: bool
    uses_globals: bool = False
    seeded: bool = True
    entangled: bool = False
    caveat: str = ""

    def __getstate__(self) -> tuple[dict[str, object], Edits]:
        return vars(self), edits_in(self.build)

    def make(self) -> Env:
        return quietened(self.build())


def copies_of(env: Env, factory: Factory | None, name: str) -> Copies:
    """By the first way whose results behave as `env` does. Later edits to `env` change nothing."""
    ways: list[Callable[[], Copies]] = [
        lambda: Copies(partial(faithful_copy, faithful_copy(env)), True)
    ]
    if factory:
        ways.append(lambda: Copies(faithful_copy(factory), False))
    ways.append(lambda: Copies(partial(copy.deepcopy, copy.deepcopy(env)), False))
    failures = []
    for way in ways:
        try:
            if (found := way()).build() is env:
                continue
        # An object may refuse to be copied in any way.
        except Exception as error:
            failures.append(f"cannot be copied ({error})")
            continue
        with _hushed():
            if _examine(found, env):
                return found
        failures.append(
            "behaves differently once it is copied (its code may name the original by a global "
            "variable, where it means self or self.env)"
        )
    remedy = "Make the factory build the same problem at each call, from new objects."
    raise InputError(
        f"{name} {failures[0] if failures else 'cannot be copied'}, and each replica needs its "
        f"own. {remedy if factory else _ASK_FOR_A_FACTORY}"
    )


def same_problem(env: Env, other: Env) -> bool:
    """Whether two do the same, and then hold the same numbers. This plays both."""
    with _hushed():
        first = _play(LiveCopy(env, 0))
        same = agree(first, _play(LiveCopy(other, 0), len(first)))
    ours, theirs = (vars(each.unwrapped) for each in (env, other))
    kinds = int | float | list | tuple | dict | np.ndarray | np.number
    plain = [k for k, v in ours.items() if isinstance(v, kinds) and _is_plain(v)]
    return same and all(agree(ours[name], theirs.get(name)) for name in plain)


def follows_the_original(function: Callable, env: Env) -> bool:
    """Whether a function of the observation really reads this environment's state."""
    held = held_by(function)
    if not _meets([*held, *shared_by(code_of(held))], env):
        return False
    with _hushed(), borrowed(env) as original, LiveCopy(original, 0).own_noise() as world:
        observation = copy.deepcopy(world.reset())
        first, again = (copy.deepcopy(function(observation)) for _ in range(2))
        later = (function(observation) for _ in islice(_steps(world, 0), _STEPS))
        return agree(first, again) and not all(agree(first, value) for value in later)


def _examine(copies: Copies, env: Env) -> bool:
    """Fill in what is known of the copies. Returns whether they are the same problem as `env`."""
    suspect = _meets(shared_by(code_of(held_by(env))), env)
    world = LiveCopy(copies.make(), 0)
    with world.own_noise():
        before, shared = _states(GLOBAL_GENERATORS), _states(world.shared_generators())
    first = _play(world, patience=_SUSPICION if suspect else 1)
    with world.own_noise():
        copies.uses_globals = before != _states(GLOBAL_GENERATORS)
        draws_on_shared = shared != _states(world.shared_generators())
    count = len(first)
    with borrowed(env) as original:
        expected = _play(LiveCopy(original, 0), count)
    if not agree(first, _play(LiveCopy(copies.make(), 0), count)):
        copies.seeded = False
        copies.caveat = (
            "does not repeat itself from a seed, so neither will the run, and its copies could not "
            f"be checked against it. {_DRAW_PROPERLY} Keep its state on self."
        )
        return not suspect or not copies.exact
    if not agree(first, expected):
        return False
    other = LiveCopy(copies.make(), 1)
    beside = _play(LiveCopy(copies.make(), 0), count, meanwhile=_steps(other, 1))
    if not agree(first, beside):
        # They may have met in a generator, which only replicas that take turns can share.
        copies.entangled = not (copies.uses_globals or draws_on_shared)
    if copies.entangled:
        copies.caveat = "shares state between its copies, in a class attribute or a global. "
        copies.caveat += "Keep its state on self."
    elif _ignores_the_seed(copies, count):
        copies.caveat = (
            "varies in a way that its seed does not govern. If that is noise, all replicas would "
            "share it. " + _DRAW_PROPERLY
        )
    return True


def _ignores_the_seed(copies: Copies, count: int) -> bool:
    """Either a generator is restarted from a constant, or there is one that we do not know."""
    worlds = [LiveCopy(copies.make(), seed) for seed in (0, 1)]
    ends = []
    for world in worlds:
        _play(world, count)
        with world.own_noise():
            held = filter(randomness.is_generator, held_by(world.env))
            ends.append(_states([*held, *world.shared_generators()]))
    if set(ends[0]) & set(ends[1]):
        return True
    # Wrappers that normalise change from one episode to the next too, and that is no noise.
    bare, other = (LiveCopy(copies.make().unwrapped, seed) for seed in (0, 1))
    first = _play(bare, count)
    return agree(first, _play(other, count)) and not agree(first, _play(bare, count))


def _play(
    world: LiveCopy, count: int = 0, patience: int = 1, meanwhile: Iterator[object] | None = None
) -> list[object]:
    """`count` steps, or else as many as there is time for."""
    seen: list[object] = []
    deadline = time.perf_counter() + _SECONDS * patience
    with world.own_noise():
        for outcome in islice(_steps(world, 0), count or _STEPS * patience):
            seen.append(outcome)
            if meanwhile:
                next(meanwhile, None)
            if not count and len(seen) >= 20 and time.perf_counter() > deadline:
                break
    return seen


def _steps(world: LiveCopy, seed: int) -> Iterator[object]:
    """Under random actions. A failure is an outcome too: if training meets it, it will say so."""
    actions, over = copy.deepcopy(world.env.action_space), True
    actions.seed(seed)
    while True:
        try:
            if over:
                outcome, over = world.reset(), False
            else:
                outcome = world.step(world.random_action(actions))
                over = outcome[2] or outcome[3]
            yield copy.deepcopy(outcome)
        except Exception as error:
            over = True
            yield type(error).__name__


def _meets(items: list[object], env: Env) -> bool:
    return any(item is layer for layer in layers(env) for item in items)


def agree(a: Any, b: Any) -> bool:
    """Exactly, with NaN equal to itself, and whichever library's arrays they hold."""
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(agree(a[key], b[key]) for key in a)
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(map(agree, a, b))
    # An object may refuse to be compared in any way.
    with suppress(Exception):
        return np.array_equal(a, b) or np.array_equal(a, b, equal_nan=True)
    return repr(a) == repr(b)


def _is_plain(value: object) -> bool:
    return all(isinstance(x, list | tuple | dict | np.ndarray | np.generic) for x in held_by(value))


def _states(generators: list[Any]) -> list[bytes]:
    states = map(randomness.state_of, generators)
    return [pickle.dumps(state.tolist() if hasattr(state, "tolist") else state) for state in states]


@contextmanager
def _hushed() -> Iterator[None]:
    """Training will give the environment's own warnings."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield
