"""Exact values of an environment, and the policies that users give."""

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.mdp.gym.environment import Environment, EnvLike
from ttsa_rl.mdp.gym.horizon import with_horizon
from ttsa_rl.mdp.tabular.bellman import Bellman
from ttsa_rl.mdp.tabular.evaluation import evaluate


def policy_values(env: EnvLike, policy: ArrayLike, discount: float) -> Array:
    """Each state's value under a policy, with no time limit.

    Args:
        env: A gymnasium environment with a transition table, its id, or an MDP file.
        policy: "uniform", an action for each state, or a row of probabilities for each or for all.
        discount: In [0, 1].

    Returns:
        The values. At discount 1, a state from which rewards never stop has ±inf, or NaN if they
        have no trend.

    Raises:
        InputError: If there is no table to trust, or the policy does not fit it.
    """
    environment = Environment(env)
    table = environment.require_table()
    probabilities = policy_matrix(policy, "policy", table.available, environment)
    return evaluate(table, probabilities, _inputs.number(discount, "discount", 0, 1)).values


def optimal_values(
    env: EnvLike, discount: float | None = None, *, horizon: int | None = None
) -> Array:
    """Each state's best value, with no time limit.

    Args:
        env: A gymnasium environment with a transition table, its id, or an MDP file.
        discount: In [0, 1]. The default is 1 with a horizon, or else the environment's own.
        horizon: Count only so many steps.

    Returns:
        The values, or with a horizon a row of them for each time. At discount 1 they may be ±inf,
        or NaN where rewards never stop and have no trend.

    Raises:
        InputError: If there is no table to trust.

    Example:
        >>> import ttsa_rl
        >>> print(ttsa_rl.optimal_values("FrozenLake-v1", discount=1)[0].round(4))  # 14/17
        0.8235
    """
    environment = with_horizon(Environment(env), horizon)
    given = environment.suggestion("discount") if discount is None else discount
    if given is None:
        raise InputError(f"{environment.name} has no discount of its own. Give one, or a horizon.")
    equation = Bellman(environment.require_table(), _inputs.number(given, "discount", 0, 1))
    values = equation.solve().values
    return values.reshape(environment.horizon, -1) if environment.horizon else values


def policy_matrix(policy: Any, name: str, available: Array, environment: Environment) -> Array:
    """Rows of probabilities, from "uniform", one row for all states, or an action for each."""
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
