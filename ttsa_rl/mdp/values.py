"""Exact values and returns of a table."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special
from scipy.sparse import csgraph, linalg

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.mdp.environment import Environment, EnvLike
from ttsa_rl.mdp.table import Table, distances

# Where no episode ever ends, returns are counted over this many steps.
CONTINUING_HORIZON = 1000
_ALMOST_ONE = 1 - 1e-8
_LONGEST = 1e11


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
    return evaluate(table, probabilities, _inputs.number(discount, "discount", 0, 1))


def optimal_values(env: EnvLike, discount: float) -> Array:
    """Each state's best value, with no time limit.

    Args:
        env: A gymnasium environment with a transition table, its id, or an MDP file.
        discount: In [0, 1].

    Returns:
        The values. At discount 1 they may be ±inf, or NaN where rewards never stop and have no
        trend.

    Raises:
        InputError: If there is no table to trust.

    Example:
        >>> import ttsa_rl
        >>> print(ttsa_rl.optimal_values("FrozenLake-v1", discount=1)[0].round(4))  # 14/17
        0.8235
    """
    table = Environment(env).require_table()
    return optimise(table, _inputs.number(discount, "discount", 0, 1))


def policy_matrix(policy: object, name: str, available: Array, environment: Environment) -> Array:
    """Rows of probabilities, from "uniform", one row for all states, or an action for each."""
    if isinstance(policy, str):
        _inputs.choice(policy, name, ["uniform"])
        return available / available.sum(axis=1, keepdims=True)
    actions = environment.actions.labels
    rows = _as_rows(policy, name, len(available), actions)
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
    if one_each and all(np.isscalar(entry) and entry in actions for entry in listed):
        return np.eye(len(actions))[[actions.index(entry) for entry in listed]]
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


def mean_under(policy: Array, q: Array) -> Array:
    """Of each state's action values. Those of actions that are never taken may be -inf."""
    return np.sum(policy * np.where(policy > 0, q, 0), axis=-1)


def kl_from_uniform(policy: Array, offered: Array) -> Array:
    """In each state. `offered` is a column of the numbers of available actions."""
    return special.xlogy(policy, policy * offered).sum(axis=1)


def evaluate(table: Table, policy: Array, discount: float) -> Array:
    # A way out that is lost in rounding beside 1 counts as none.
    policy = np.where(policy > 1 / _LONGEST, policy, 0) if discount == 1 else policy
    moves, reward = table.moves(policy), np.sum(policy * table.mean_reward, axis=1)
    values, unknown = np.zeros(table.n_states), np.ones(table.n_states, dtype=bool)
    if discount == 1:
        for members in closed_classes(moves, table.can_end(policy)):
            unknown &= ~members
            if reward[members].any():
                drift = stationary(moves[members][:, members].toarray()) @ reward[members]
                trend = abs(drift) > 1e-12 * np.abs(reward[members]).max()
                doomed = np.isfinite(distances(moves.T, members))
                with np.errstate(invalid="ignore"):
                    values[doomed] += np.sign(drift) * np.inf if trend else np.nan
                unknown &= ~doomed
    if unknown.any():
        system = sparse.identity(unknown.sum()) - discount * moves[unknown][:, unknown]
        # Pivots on the diagonal keep one state's huge value out of those that never reach it.
        factors = linalg.splu(system.tocsc(), diag_pivot_thresh=0)
        total, duration = (factors.solve(x[unknown]) for x in (reward, np.ones(len(reward))))
        # So does one that takes this long. Rounding spoils both numbers by the same factor.
        endless = ((duration < 0.5) | (duration > 1000 * _LONGEST)) & (total != 0) & (discount == 1)
        trend = np.abs(total) > 1e-6 * np.abs(duration) * np.abs(reward).max()
        values[unknown] = np.where(endless & trend, np.copysign(np.inf, total * duration), total)
    return values


def optimise(table: Table, discount: float) -> Array:
    """Policy iteration.

    At discount 1 a policy that never ends can tie with the best one. So the policy is first found
    at a discount just below 1, and only then improved at 1.
    """
    myopic = table.action_values(np.zeros(table.n_states), 0).argmax(axis=1)
    actions, values = _improved(table, myopic, min(discount, _ALMOST_ONE))
    if discount < 1:
        return values
    settled = evaluate(table, np.eye(table.n_actions)[actions], 1) > -np.inf
    return _improved(table, _escaping(table, actions, settled), 1)[1]


def _improved(table: Table, actions: Array, discount: float) -> tuple[Array, Array]:
    """The best actions that improvement reaches from these, and their values."""
    states, tried = np.arange(table.n_states), set()
    # Undiscounted, a switch on rounding alone could close a loop that never ends.
    tolerance = 1e-14 if discount < 1 else 1e-10
    while (key := hash(actions.tobytes())) not in tried:
        tried.add(key)
        values = evaluate(table, np.eye(table.n_actions)[actions], discount)
        with np.errstate(invalid="ignore"):
            q = table.action_values(values, discount)
        q[np.isnan(q)] = -np.inf
        # Only the terms of the two actions compared can blur them, however huge the others are.
        finite = np.where(np.isfinite(values), np.abs(values), 0)
        sizes = np.abs(table.mean_reward) + (table.onward @ finite).reshape(q.shape)
        best = q.argmax(axis=1)
        rounding = tolerance * (sizes[states, best] + sizes[states, actions])
        actions = np.where(q[states, best] > q[states, actions] + rounding, best, actions)
    return actions, values


def _escaping(table: Table, actions: Array, settled: Array) -> Array:
    """The actions, changed wherever the episode can surely end or reach a settled state."""
    shape, hopeful = table.mean_reward.shape, np.ones(table.n_states, dtype=bool)
    ends = table.by_action(table.terminated) > 0
    while True:
        safe = (table.onward @ (1.0 * ~hopeful)).reshape(shape) == 0
        chosen, reached = actions.copy(), settled.copy()
        while True:
            nearer = safe & (ends | ((table.onward @ (1.0 * reached)).reshape(shape) > 0))
            if not (new := nearer.any(axis=1) & ~reached).any():
                break
            chosen[new], reached[new] = nearer.argmax(axis=1)[new], True
        if np.array_equal(reached, hopeful):
            return chosen
        hopeful = reached


def horizon(table: Table) -> int | None:
    """The number of steps over which a return is counted, if there is a bound."""
    return table.time_limit or (None if table.ends else CONTINUING_HORIZON)


def expected_return(table: Table, policy: Array) -> float:
    """Undiscounted, within the horizon."""
    if (steps := horizon(table)) is None:
        return _from_start(table, evaluate(table, policy, 1))
    moves, reward = table.moves(policy), np.sum(policy * table.mean_reward, axis=1)
    if steps > 5000 and table.n_states <= 1000:
        return float(expected_visits(table.start, moves.toarray(), steps) @ reward)
    return _from_start(table, _sweep(lambda values: reward + moves @ values, table, steps))


def optimal_return(table: Table) -> float:
    """Undiscounted, within the horizon, for a policy that may watch the clock."""
    if (steps := horizon(table)) is None:
        return _from_start(table, optimise(table, 1))
    best = _sweep(lambda values: table.action_values(values, 1).max(axis=1), table, steps)
    return _from_start(table, best)


def closed_classes(moves: sparse.sparray, leaking: Array) -> list[Array]:
    """Masks of the sets of states that the chain, once inside, roams forever."""
    count, labels = csgraph.connected_components(moves, connection="strong")
    source, target = moves.nonzero()
    open_labels = {*labels[source[labels[source] != labels[target]]], *labels[leaking]}
    return [labels == label for label in range(count) if label not in open_labels]


def stationary(transitions: Array) -> Array:
    """The distribution d = d P of a chain with one recurrent class, periodic or not."""
    size = len(transitions)
    return np.linalg.solve((np.eye(size) - transitions + 1 / size).T, np.full(size, 1 / size))


def expected_visits(start: Array, moves: Array, steps: int) -> Array:
    """start · (I + P + ... + P^(steps - 1)), by the binary digits of the number of steps."""
    visits, stretch, power = np.zeros_like(start), start, moves
    while steps:
        if steps % 2:
            visits = stretch + visits @ power
        stretch, power, steps = stretch + stretch @ power, power @ power, steps // 2
    return visits


def _sweep(backup: Callable[[Array], Array], table: Table, steps: int) -> Array:
    values = np.zeros(table.n_states)
    for _ in range(steps):
        values, before = backup(values), values
        if np.array_equal(values, before):
            break
    return values


def _from_start(table: Table, values: Array) -> float:
    possible = table.start > 0
    with np.errstate(invalid="ignore"):
        return float(table.start[possible] @ values[possible])
