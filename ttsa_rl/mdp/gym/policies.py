"""The policies that users give: arrays, functions of the observation, and trained agents."""

from collections.abc import Callable, Sequence, Sized
from contextlib import suppress
from typing import Any

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.mdp.gym.environment import Environment
from ttsa_rl.mdp.gym.probe import follows_the_original

# A function is asked this often, to see whether it draws at random.
_ASKED = 400


def is_code(policy: object) -> bool:
    return callable(policy) or hasattr(policy, "probabilities")


class Chances:
    """A function, or an agent's `probabilities`, as one from an observation to a distribution."""

    def __init__(self, policy: Any, name: str, environment: Environment) -> None:
        self._function, self._name = getattr(policy, "probabilities", policy), name
        self._actions = environment.actions
        plain = not (environment.table or hasattr(policy, "probabilities"))
        if plain and self._guarded(follows_the_original, policy, environment.raw):
            raise InputError(
                f"{name} reads the state of the environment that you passed, but replicas step "
                "copies of it. Let it go by the observation alone."
            )

    def __call__(self, observation: object) -> Array:
        answer, actions = self._guarded(self._function, observation), self._actions
        if (place := actions.place_of(answer)) is not None:
            return 1.0 * (np.arange(actions.count) == place)
        with suppress(TypeError, ValueError):
            row = np.asarray(answer, dtype=float)
            if row.shape == (actions.count,) and row.min() >= 0 and abs(row.sum() - 1) <= 1e-6:
                return row / row.sum()
        raise InputError(
            f"For the observation {observation!r}, {self._name} gives {answer!r}. It must give an "
            f"action of {actions.space}, or {actions.count} probabilities that add up to 1."
        )

    def require_repeatable(self, observations: list[object]) -> None:
        """One draw for each state would stand for the whole policy."""
        some = observations[:: 1 + len(observations) // _ASKED]
        for observation in some:
            first, again = self(observation), range(max(_ASKED // len(some), 1))
            if not all(np.array_equal(first, self(observation)) for _ in again):
                raise InputError(
                    f"{self._name} gave two answers for the observation {observation!r}. Return "
                    "the actions' probabilities, in place of a draw from them."
                )

    def _guarded(self, function: Callable, *arguments: object) -> object:
        try:
            return function(*arguments)
        # The user's function may raise anything.
        except Exception as error:
            where = f" for the observation {arguments[0]!r}" * (len(arguments) == 1)
            raise InputError(
                f"{self._name} fails{where} ({type(error).__name__}: {error}). It must take any "
                "one point of the observation space, even one that never occurs."
            ) from error


def _tabulated(policy: object, name: str, available: Array, environment: Environment) -> Array:
    """It is not asked about a table's states in which nothing is ever chosen."""
    chances, table = Chances(policy, name, environment), environment.table
    asked = np.flatnonzero(table.reachable()) if table else np.arange(len(available))
    observations = [*map(environment.observations.observation, asked.tolist())]
    rows = available / available.sum(axis=1, keepdims=True)
    rows[asked] = [*map(chances, observations)]
    chances.require_repeatable(observations)
    return rows


def policy_matrix(policy: Any, name: str, available: Array, environment: Environment) -> Array:
    """Rows of probabilities, from "uniform", one row for all, an action for each, or code."""
    if is_code(policy):
        policy = _tabulated(policy, name, available, environment)
    if hasattr(policy, "greedy_policy"):
        raise InputError(f"{name} is the result of a training. Give the agent that was trained.")
    if isinstance(policy, str):
        _inputs.choice(policy, name, ["uniform"])
        return available / available.sum(axis=1, keepdims=True)
    actions = environment.actions.labels
    # Under a horizon, it may have a row for each time, or hold at every time.
    states = len(available) // (times := environment.horizon or 1)
    given = len(policy) if isinstance(policy, Sized) else 0
    by_time = times > 1 and given == times and np.shape(policy)[1:2] == (states,)
    if by_time and not (np.ndim(policy) == 2 and times == states == len(actions)):
        rows = np.vstack([_as_rows(own, name, states, actions) for own in policy])
    else:
        times = times if given == states else 1
        rows = np.tile(_as_rows(policy, name, len(available) // times, actions), (times, 1))
    wrong = (rows.min(axis=1) < 0) | (np.abs(rows.sum(axis=1) - 1) > 1e-6)
    if wrong.any():
        raise InputError(f"{name}'s row {wrong.argmax()} is not a probability distribution.")
    if barred := np.argwhere((rows > 0) & ~available).tolist():
        state, action = environment.observations.observation(barred[0][0]), actions[barred[0][1]]
        raise InputError(
            f"{name} takes action {action!r} in state {state!r}, where it is not available."
        )
    return rows / rows.sum(axis=1, keepdims=True)


def _as_rows(policy: Any, name: str, n_states: int, actions: Sequence[object]) -> Array:
    listed = policy.tolist() if isinstance(policy, np.ndarray) else policy
    one_each = isinstance(listed, Sequence) and len(listed) == n_states
    places = {action: place for place, action in enumerate(actions)}
    if one_each and all(np.isscalar(entry) and entry in places for entry in listed):
        return 1.0 * np.equal.outer([places[entry] for entry in listed], range(len(actions)))
    named = isinstance(listed, Sequence) and any(isinstance(entry, str) for entry in listed)
    if isinstance(listed, dict) or (named and not one_each):
        raise InputError(
            f"{name} must list an action for each of the {n_states} states, in sorted order, even "
            "for those where episodes only end."
        )
    if named or (one_each and n_states != len(actions) and all(map(np.isscalar, listed))):
        for entry in listed:
            _inputs.choice(str(entry), f"action in {name}", map(str, actions))
    given = _inputs.array(policy, name)
    if given.shape not in ((len(actions),), (n_states, len(actions))):
        raise InputError(
            f"{name} must hold an action for each of {n_states} states, or probabilities of shape "
            f"({n_states}, {len(actions)}), but has shape {given.shape}."
        )
    return np.broadcast_to(given, (n_states, len(actions)))
