"""A finite MDP as flat arrays, one entry for each possible outcome."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ttsa_rl._inputs import Array


@dataclass(frozen=True)
class Table:
    """Outcomes are sorted by (state, action), both counted from 0.

    Termination belongs to the outcome, not to the next state. Outcomes that differ only in their
    reward stay apart, since averaging them would keep the values and corrupt Γ. An action
    without outcomes is not available in that state.
    """

    n_actions: int
    start: Array
    time_limit: int | None
    state: Array
    action: Array
    next_state: Array
    reward: Array
    terminated: Array
    probability: Array

    def only(self, available: Array) -> "Table":
        """Without the other actions."""
        kept = available[self.state, self.action]
        columns = self.state, self.action, self.next_state, self.reward, self.terminated
        chosen = (column[kept] for column in (*columns, self.probability))
        return Table(self.n_actions, self.start, self.time_limit, *chosen)

    def ending_at(self, states: Array) -> "Table":
        """With every outcome from or to these states a last one."""
        return replace(
            self, terminated=self.terminated | states[self.state] | states[self.next_state]
        )

    def restarted(self, every: int, policy: Array) -> "Table":
        """With episodes of at most so many steps, begun anywhere that the policy can get to."""
        anywhere = replace(self, time_limit=None).reachable(policy)
        limit = min(every, self.time_limit or every)
        return replace(self, start=anywhere / anywhere.sum(), time_limit=limit)

    def timed(self, horizon: int) -> "Table":
        """With the clock in the state, which is time · n_states + state. The last step ends it."""
        time, size = np.arange(horizon).repeat(len(self.state)), self.n_states
        columns = self.state, self.action, self.next_state, self.reward, self.terminated
        state, action, next_state, reward, terminated = (np.tile(own, horizon) for own in columns)
        return Table(
            self.n_actions,
            np.pad(self.start, (0, (horizon - 1) * size)),
            None,
            time * size + state,
            action,
            np.minimum(time + 1, horizon - 1) * size + next_state,
            reward,
            terminated | (time == horizon - 1),
            np.tile(self.probability, horizon),
        )

    @property
    def n_states(self) -> int:
        return len(self.start)

    @cached_property
    def row(self) -> Array:
        return self.state * self.n_actions + self.action

    @property
    def row_bounds(self) -> Array:
        """Where the outcomes of each state and action begin, and where the last ones end."""
        return np.searchsorted(self.row, np.arange(self.n_states * self.n_actions + 1))

    def by_action(self, amounts: Array) -> Array:
        """Sums over outcomes, indexed [state, action] like the three below."""
        sums = np.bincount(self.row, amounts, self.n_states * self.n_actions)
        return sums.reshape(self.n_states, -1)

    @cached_property
    def mean_reward(self) -> Array:
        """What rounding leaves of a fair gamble is zero, or repeating it would seem to pay."""
        mean, size = (self.by_action(self.probability * r) for r in (self.reward, abs(self.reward)))
        return np.where(np.abs(mean) > 1e-15 * size, mean, 0.0)

    @cached_property
    def available(self) -> Array:
        return self.by_action(self.probability) > 0

    @cached_property
    def uniform(self) -> Array:
        """The policy that takes any available action."""
        return self.available / self.available.sum(axis=1, keepdims=True)

    @cached_property
    def onward(self) -> sparse.csr_array:
        """Sparse [state · n_actions + action, next state]: the chance to go on, unterminated."""
        kept = ~self.terminated
        entries = self.probability[kept], (self.row[kept], self.next_state[kept])
        return sparse.csr_array(entries, shape=(self.n_states * self.n_actions, self.n_states))

    @cached_property
    def ends(self) -> bool:
        """Whether any episode can terminate."""
        return bool((self.terminated & self.reachable()[self.state]).any())

    def action_values(self, values: Array, discount: float) -> Array:
        ahead = (self.onward @ values).reshape(self.n_states, -1)
        return np.where(self.available, self.mean_reward + discount * ahead, -np.inf)

    def moves(self, policy: Array) -> sparse.csr_array:
        """Sparse [state, next state] under a policy, without the outcomes that terminate."""
        weights = policy[self.state, self.action] * self.probability * ~self.terminated
        kept = weights > 0
        entries = weights[kept], (self.state[kept], self.next_state[kept])
        return sparse.csr_array(entries, shape=(self.n_states, self.n_states))

    def chance_to_end(self, policy: Array) -> Array:
        """For each state, that the policy's next step terminates."""
        return np.sum(policy * self.by_action(self.probability * self.terminated), axis=1)

    def always(self, actions: Array) -> Array:
        """The policy that takes each state's action."""
        return 1.0 * np.equal.outer(actions, np.arange(self.n_actions))

    def reachable(self, policy: Array | None = None) -> Array:
        """Whether the agent can ever act in each state."""
        moves = self.moves(self.uniform if policy is None else policy)
        distance = distances(moves, self.start > 0)
        return distance < (self.time_limit or np.inf)


def distances(moves: sparse.sparray, sources: Array) -> Array:
    """The fewest moves from any of the marked states to each state."""
    if not sources.any():
        return np.full(len(sources), np.inf)
    # Before 1.15, SciPy's graph routines take 32-bit indices only.
    moves = sparse.csr_matrix(moves)
    moves.indices, moves.indptr = moves.indices.astype(np.int32), moves.indptr.astype(np.int32)
    return csgraph.dijkstra(moves, indices=np.flatnonzero(sources), unweighted=True, min_only=True)
