"""A gymnasium environment, and what can be trusted about it."""

import copy
import re
import warnings
from collections.abc import Iterable
from typing import Any

import gymnasium
import numpy as np
from gymnasium import Env, wrappers

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.mdp.audit import contradiction
from ttsa_rl.mdp.spaces import Actions, Observations
from ttsa_rl.mdp.table import Table

# Any other wrapper may change rewards, actions or observations and leave P as it was.
_HARMLESS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
)
_RESETS = 200


def make(name: str, kwargs: dict[str, Any] | None = None, also_known: Iterable[str] = ()) -> Env:
    """`gymnasium.make`, with its failures turned into advice."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            return gymnasium.make(name, **(kwargs or {}))
    except gymnasium.error.DeprecatedEnv as error:
        raise InputError(str(error)) from None
    except gymnasium.error.UnregisteredEnv:
        otherwise = "`ttsa-rl list` shows what there is."
        hint = _inputs.suggestion(name, [*also_known, *gymnasium.registry], otherwise)
        raise InputError(f"Unknown environment {name!r}. {hint}") from None
    # An environment's constructor may fail in any way on bad arguments.
    except Exception as error:
        cause = re.sub(r" was raised from the environment creator.*", "", str(error), flags=re.S)
        advice = " Check its arguments." if kwargs else ""
        raise InputError(
            f"Cannot make {name} ({type(error).__name__}: {cause}).{advice}"
        ) from error


class Environment:
    """`table` is the environment's own if it can be trusted; otherwise `why_live` says why not."""

    def __init__(self, env: object, live: bool = False) -> None:
        env = make(env) if isinstance(env, str) else env
        if isinstance(env, gymnasium.vector.VectorEnv):
            raise InputError(
                "A vector environment inserts a fake step at each reset. Pass a single "
                "environment, and ask for replicas."
            )
        if not isinstance(env, gymnasium.Env):
            raise InputError(f"Expected a gymnasium environment or its id, not {env!r}.")
        self.raw = env
        spec = env.unwrapped.spec
        self.name = spec.id if spec else type(env.unwrapped).__name__
        self.observations = Observations(env.observation_space)
        self.actions = Actions(env.action_space)
        layers = _wrappers(env)
        timed = [w for w in layers if isinstance(w, wrappers.TimeLimit)]
        limits = [w._max_episode_steps for w in timed]  # noqa: SLF001 - `spec` may lack it.
        self.time_limit: int | None = min(limits, default=None)
        self.foreign_wrappers = [type(w).__name__ for w in layers if type(w) not in _HARMLESS]
        self.map = _map(env.unwrapped, self.observations.count)
        self.table: Table | None = None
        self.why_live = "that was asked for" if live else self._read_table()

    @classmethod
    def of(cls, env: "EnvLike", live: bool) -> "Environment":
        """One that was already examined is taken as it is, unless it must now be stepped live."""
        if isinstance(env, Environment):
            return cls(env.raw, live) if live and env.table else env
        return cls(env, live)

    @classmethod
    def of_table(
        cls, table: Table, name: str, first_state: int, first_action: int, map: list[str] | None
    ) -> "Environment":
        """A stored table, which needs no environment behind it."""
        shell: Env = gymnasium.Env()
        shell.observation_space = gymnasium.spaces.Discrete(table.n_states, start=first_state)
        shell.action_space = gymnasium.spaces.Discrete(table.n_actions, start=first_action)
        self = cls(shell)
        self.name, self.table, self.time_limit, self.map = name, table, table.time_limit, map
        return self

    def fresh(self) -> Env:
        """A copy of the very same problem. Rebuilding from the id could draw another map."""
        try:
            return copy.deepcopy(self.raw)
        except Exception as error:
            raise InputError(
                f"{self.name} cannot be copied ({error}), and each replica needs its own. Pass "
                "it before it opens a window or a file, or give it a __deepcopy__ method."
            ) from error

    def suggestion(self, setting: str) -> object:
        """What the environment's `agent_settings` propose, unless a wrapper may have voided it."""
        if self.foreign_wrappers:
            return None
        return getattr(self.raw.unwrapped, "agent_settings", {}).get(setting)

    def require_table(self) -> Table:
        if self.table is None:
            raise InputError(f"This needs {self.name}'s transition table, but {self.why_live}.")
        return self.table

    def _read_table(self) -> str:
        P = getattr(self.raw.unwrapped, "P", None)
        if P is None:
            return "it has no table P"
        if self.foreign_wrappers:
            return f"the wrapper {self.foreign_wrappers[0]} may make its table P untrue"
        if not (self.observations.discrete and self.actions.discrete):
            return "its table P goes with spaces that are not Discrete"
        env = self.fresh()
        start = self._start(env)
        if start is None:
            return "it starts at random and has no initial_state_distrib"
        table = Table.parse(P, self.observations, self.actions, start, self.time_limit)
        if found := contradiction(env, table, self.observations, self.actions):
            return found
        self.table = table
        return ""

    def _start(self, env: Env) -> Array | None:
        count = self.observations.count
        given = getattr(env.unwrapped, "initial_state_distrib", None)
        if given is None:
            seen = {self.observations.index(env.reset(seed=seed)[0]) for seed in range(_RESETS)}
            return (np.arange(count) == seen.pop()) * 1.0 if len(seen) == 1 else None
        start = _inputs.vector(given, "initial_state_distrib", count)
        if start.min() < 0 or abs(start.sum() - 1) > 1e-6:
            raise InputError(f"{self.name}'s initial_state_distrib is not a distribution.")
        return start / start.sum()


EnvLike = Env | str | Environment


def _map(env: Env, states: int) -> list[str] | None:
    """A letter for each state, row by row, if the states are the cells of a grid."""
    letters = getattr(env, "desc", None)
    if isinstance(letters, np.ndarray) and letters.ndim == 2 and letters.size == states:
        return ["".join(row) for row in letters.astype(str)]
    shape = getattr(env, "shape", None)
    if isinstance(shape, tuple) and len(shape) == 2 and shape[0] * shape[1] == states:
        return [" " * shape[1]] * shape[0]
    return None


def _wrappers(env: Env) -> list[Env]:
    return [env, *_wrappers(env.env)] if isinstance(env, gymnasium.Wrapper) else []
