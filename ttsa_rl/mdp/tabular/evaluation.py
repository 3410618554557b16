"""A policy's exact values, with ±inf where its rewards never stop."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ttsa_rl._inputs import Array
from ttsa_rl.mdp.tabular.future import Future
from ttsa_rl.mdp.tabular.graph import can_reach, recurrent_classes
from ttsa_rl.mdp.tabular.table import Table

# A sum this small beside its terms is what rounding left of a zero.
ROUNDING = 1e-13
# The same for a value with its `residue`.
_DOUBLE_ROUNDING = 1e-23


class Evaluation(NamedTuple):
    """`advantages` are Q - V, and `rounding` bounds their errors.

    In a long episode an advantage is tiny beside the values, and still decides which policy is
    best. So each is summed from differences of values, which are known to twice the usual digits.
    """

    values: Array
    advantages: Array
    rounding: Array
    future: Future


def evaluate(
    table: Table, policy: Array, discount: float, temperature: float = 0.0, iterates: bool = True
) -> Evaluation:
    """The temperature weighs the policy's divergence from uniform. A row of zeros stops there."""
    penalty = temperature * kl_from_uniform(policy, table.available.sum(axis=1, keepdims=True))
    reward = np.sum(policy * table.mean_reward, axis=1) - penalty
    terms = np.sum(policy * table.by_action(table.probability * np.abs(table.reward)), axis=1)
    reward[np.abs(reward) <= ROUNDING / 100 * (terms + temperature)] = 0
    stops, values = policy.sum(axis=1) == 0, np.zeros(table.n_states)
    if discount == 1:
        values, recurrent = _endless_values(table, policy, reward)
        stops |= recurrent | (values != 0)
    acting = policy * ~stops[:, None]
    leak = np.where(stops, 1.0, 1 - discount + discount * table.chance_to_end(acting))
    future = Future(discount * table.moves(acting), leak, iterates)
    with np.errstate(all="ignore"):
        values += future.of(reward * ~stops)
        advantages, _ = _advantages(table, discount, values, np.zeros(len(values)))
        residual = mean_under(acting, advantages) - penalty * ~stops
        residue = future.of(np.nan_to_num(residual, posinf=0, neginf=0))
        residue = np.nan_to_num(residue, posinf=0, neginf=0)
        advantages, rounding = _advantages(table, discount, values, residue)
    # Only factors that lost digits leave a residue worth adding. A larger one is noise.
    values = values + residue * (np.abs(residue) < 1e-3 * np.abs(values))
    return Evaluation(values, advantages, rounding + ROUNDING * temperature, future)


def mean_under(policy: Array, q: Array) -> Array:
    """Of each state's action values. Those of actions that are never taken may be -inf."""
    return np.sum(policy * np.where(policy > 0, q, 0), axis=-1)


def kl_from_uniform(policy: Array, offered: Array) -> Array:
    """In each state. `offered` is a column of the numbers of available actions."""
    return special.xlogy(policy, policy * offered).sum(axis=1)


def _endless_values(table: Table, policy: Array, reward: Array) -> tuple[Array, Array]:
    """±inf or NaN where rewards may never stop, and elsewhere 0. And the recurrent states."""
    moves, values = table.moves(policy), np.zeros(table.n_states)
    classes = recurrent_classes(moves, (table.chance_to_end(policy) > 0) | ~policy.any(axis=1))
    recurrent = classes >= 0
    if not reward[recurrent].any():
        return values, recurrent
    # A class's trend is that of the reward on a round trip from its home.
    inside, paid, members = moves[recurrent][:, recurrent], reward[recurrent], classes[recurrent]
    homes = most_visited(inside, members)
    away = sparse.diags_array(1.0 * ~np.isin(np.arange(len(paid)), homes))
    trips = Future(inside @ away, inside[:, homes].sum(axis=1))
    total, size = (trips.of(amounts)[homes] for amounts in (paid, np.abs(paid)))
    trend = np.where(np.abs(total) > 1e-15 * trips.duration[homes] * size, np.sign(total), 0)
    for value, chosen in (
        (np.inf, trend > 0),
        (-np.inf, trend < 0),
        (np.nan, (trend == 0) & (size > 0)),
    ):
        with np.errstate(invalid="ignore"):
            values[can_reach(moves, recurrent & chosen[classes])] += value
    return values, recurrent


def most_visited(moves: sparse.sparray, classes: Array) -> Array:
    """A much visited state of each class, so that round trips are short."""
    visits = Future(0.999 * moves, np.full(len(classes), 0.001)).visits(np.ones(len(classes)))
    order = np.lexsort((-visits, classes))
    return order[np.unique(classes[order], return_index=True)[1]]


def _advantages(
    table: Table, discount: float, values: Array, residue: Array
) -> tuple[Array, Array]:
    """Of the values plus the residue. An infinite V counts as 0 here, and an infinite Q stays."""
    finite = np.where(np.isfinite(values), values, 0)
    here, there = table.state, table.next_state
    kept = discount * ~table.terminated
    rise = kept * ((finite[there] - finite[here]) + (residue[there] - residue[here]))
    loss = (1 - kept) * (finite + residue)[here]
    advantages = table.mean_reward + table.by_action(table.probability * (rise - loss))
    advantages += (table.onward @ (values - finite)).reshape(advantages.shape)
    sizes = ROUNDING * (np.abs(table.reward) + np.abs(rise) + np.abs(loss))
    sizes += _DOUBLE_ROUNDING * np.abs(finite[here])
    advantages[~table.available | np.isnan(advantages)] = -np.inf
    return advantages, table.by_action(table.probability * sizes)
