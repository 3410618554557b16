"""Check a transition table against the environment's real steps."""

import numpy as np
from scipy import special

from ttsa_rl._inputs import Array
from ttsa_rl.mdp.gym.spaces import Actions, Observations
from ttsa_rl.mdp.gym.world import LiveCopy
from ttsa_rl.mdp.tabular.table import Table, distances

_ROUNDS = 20
_STEPS_A_ROUND = 600
_RESETS = 300
_FALSE_ALARM = 1e-9
# An environment may pay in single precision.
_ROUNDING = 1e-6


def contradiction(
    world: LiveCopy, table: Table, states: Observations, actions: Actions, masked: bool
) -> str | None:
    """How the environment departs from the table, if it is seen to.

    The walk heads for the least tried actions, since a random one may never reach the goal.
    """
    rng = np.random.default_rng(0)
    rows, faint = table.row_bounds.tolist(), _ROUNDING * float(np.abs(table.reward).max())
    listed = list(zip(*(x.tolist() for x in (table.next_state, table.reward, table.terminated))))
    seen, starts = np.zeros(len(listed)), np.zeros(table.n_states)
    for _ in range(_RESETS):
        starts[states.index(world.reset())] += 1
    if _unlikely(starts, table.start, _RESETS):
        return "its episodes do not start as initial_state_distrib says"
    back = table.moves(table.uniform).T
    can_restart = np.isfinite(distances(back, table.start > 0))
    choices = [np.flatnonzero(row).tolist() for row in table.available]
    state, elapsed = states.index(world.reset()), 0
    for _ in range(_ROUNDS):
        curious = curious_actions(table, table.by_action(seen)).tolist()
        # An episode goes on unless it is trapped, so that a late truncation is seen.
        if not can_restart[state]:
            state, elapsed = states.index(world.reset()), 0
        for wander in rng.integers(4 * table.n_actions, size=_STEPS_A_ROUND).tolist():
            if masked and not np.array_equal(actions.mask_in(world.info), table.available[state]):
                return f"its action mask in state {states.observation(state)} is not fixed"
            own = choices[state]
            action = own[wander % len(own)] if wander < table.n_actions else curious[state]
            observation, reward, terminated, truncated = world.step(actions.for_env(action))
            row, arrived = state * table.n_actions + action, states.index(observation)
            elapsed += 1
            matches = [
                i
                for i in range(rows[row], rows[row + 1])
                if listed[i][::2] == (arrived, terminated)
                and abs(listed[i][1] - reward) <= _ROUNDING * max(abs(reward), faint)
            ]
            where = f"state {states.observation(state)}, action {actions.for_env(action)}"
            if not matches:
                return f"from {where} it made a step that P does not list"
            if truncated and not terminated and elapsed != table.time_limit:
                return f"from {where} it truncated an episode, which P cannot express"
            seen[matches[0]] += 1
            state = arrived
            if terminated or truncated:
                state, elapsed = states.index(world.reset()), 0
    kinds = _kinds(table, faint)
    counts, chances = (np.bincount(kinds, own)[kinds] for own in (seen, table.probability))
    if _unlikely(counts, chances, np.bincount(table.row, seen)[table.row]):
        return "its outcomes do not come as often as P says"
    return None


def _kinds(table: Table, faint: float) -> Array:
    """A number for each outcome. Those that a step cannot tell apart share theirs."""
    order = np.lexsort((table.reward, table.terminated, table.next_state, table.row))
    moves = np.column_stack([table.row, table.next_state, table.terminated])[order]
    rewards = table.reward[order]
    apart = np.diff(rewards) > 2 * _ROUNDING * np.maximum(np.abs(rewards[1:]), faint)
    kinds = np.zeros(len(order), dtype=int)
    kinds[order[1:]] = np.cumsum(apart | np.diff(moves, axis=0).any(axis=1))
    return kinds


def _unlikely(counts: Array, probability: Array, trials: Array | int) -> bool:
    """Exact binomial tails, with Bonferroni's correction."""
    k, n, p = counts.astype(int), np.asarray(trials, dtype=int), probability.clip(0, 1)
    tails = np.minimum(special.bdtr(k, n, p), special.bdtr(n - k, n, 1 - p))
    return bool(tails.min() < _FALSE_ALARM / len(counts))


def curious_actions(table: Table, tries: Array) -> Array:
    """For each state, the way to the least tried actions."""
    novelty = table.available / (1 + tries) ** 2
    prospects = novelty
    for _ in range(60):
        ahead = (table.onward @ prospects.max(axis=1)).reshape(novelty.shape)
        prospects = np.maximum(novelty, 0.97 * ahead)
    return prospects.argmax(axis=1)
