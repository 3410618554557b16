"""The regularised Bellman equation of a table, solved with sparse matrices.

    Q(s, a) = E[r + γ V(s')]
    V(s) = Σ_a π(a|s) (Q(s, a) - τ log(|A| π(a|s)))

π is either given, or is the softmax of Q/τ, which makes V largest.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ttsa_rl._errors import OutOfReach
from ttsa_rl._inputs import Array
from ttsa_rl.mdp.table import Table
from ttsa_rl.mdp.values import mean_under

# Undiscounted, a policy that never ends would make the equations singular.
_ALMOST_ONE = 1 - 1e-10
_ALWAYS_FACTORISED = 1500
_MOST_ITERATIONS, _SWEEPS = 300, 10


class Future:
    """Sums amounts over a policy's discounted future: it solves x = b + γ P x.

    A chain that mixes fast is solved by iteration, since its factors would be dense. One that does
    not is usually a maze or a queue, whose factors are sparse.
    """

    def __init__(self, moves: sparse.sparray, iterates: bool) -> None:
        self._matrix = (sparse.identity(moves.shape[0]) - moves).tocsr()
        self.iterates = iterates and moves.shape[0] > _ALWAYS_FACTORISED

    def of(self, amounts: Array, tolerance: float = 1e-12) -> Array:
        """`amounts` has a row for each state."""
        found = self._iterated(self._matrix, amounts, tolerance)
        return self._factors.solve(amounts) if found is None else found

    def visits(self, start: Array) -> Array:
        """The discounted number of them to each state."""
        found = self._iterated(self._matrix.T, start, 1e-8)
        return self._factors.solve(start, "T") if found is None else found

    @cached_property
    def _factors(self) -> Any:
        return linalg.splu(self._matrix.tocsc(), diag_pivot_thresh=0)

    def _iterated(self, matrix: sparse.sparray, amounts: Array, tolerance: float) -> Array | None:
        if not self.iterates:
            return None
        if not amounts.any():
            return np.zeros(amounts.shape)

        def times(flat: Array) -> Array:
            return (matrix @ flat.reshape(amounts.shape)).ravel()

        operator = linalg.LinearOperator((amounts.size,) * 2, times, dtype=float)
        size = np.linalg.norm(amounts)
        # From zero, the method breaks down on amounts that are the same everywhere.
        guess = np.random.default_rng(0).normal(0, 0.1 / np.sqrt(amounts.size), amounts.size)
        with np.errstate(all="ignore"):
            found, failed = linalg.bicgstab(
                operator, amounts.ravel() / size, guess, rtol=tolerance, maxiter=120
            )
        # The method's own residual can drift from the true one.
        residual = np.linalg.norm(times(found) - amounts.ravel() / size)
        self.iterates = not failed and residual < 1000 * tolerance
        return size * found.reshape(amounts.shape) if self.iterates else None


class Solution(NamedTuple):
    """`action_values` are -inf where an action is not available."""

    values: Array
    action_values: Array
    policy: Array
    future: Future


class Bellman(NamedTuple):
    """With a `fixed` policy the temperature plays no part."""

    table: Table
    discount: float
    temperature: float
    fixed: Array | None = None

    def solve(self, guess: Array | None = None) -> Solution:
        """By policy iteration, which is Newton's method here, and converges from anywhere."""
        table, discount = self.table, min(self.discount, _ALMOST_ONE)
        values, iterates = np.zeros(table.n_states) if guess is None else guess, True
        for _ in range(_MOST_ITERATIONS):
            # Cheap sweeps carry news further than one improvement does.
            for _ in range(_SWEEPS):
                values = self.backup(table.action_values(values, discount))
            action_values = table.action_values(values, discount)
            policy = self.policy(action_values)
            future = Future(discount * table.moves(policy), iterates)
            values = values + future.of(self.backup(action_values) - values)
            action_values, iterates = table.action_values(values, discount), future.iterates
            scale = np.abs(values).max() + np.abs(table.reward).max()
            if np.abs(self.backup(action_values) - values).max() <= 1e-13 * scale:
                policy = self.policy(action_values)
                future = Future(discount * table.moves(policy), iterates)
                return Solution(values, action_values, policy, future)
        raise OutOfReach("The Bellman equation could not be solved. Lower the discount.")

    def backup(self, action_values: Array) -> Array:
        """V from Q, which is indexed [state, action] after any other axes."""
        if self.fixed is not None:
            return mean_under(self.fixed, action_values)
        top = action_values.max(axis=-1)
        if not self.temperature:
            return top
        mean = self._weights(action_values).sum(axis=-1) / self.table.available.sum(axis=1)
        return top + self.temperature * np.log(mean)

    def policy(self, action_values: Array) -> Array:
        if self.fixed is not None:
            return self.fixed
        weights = self._weights(action_values)
        return weights / weights.sum(axis=-1, keepdims=True)

    def logits(self, action_values: Array) -> Array:
        """The best action's is 0. At temperature 0, the others' are just very low."""
        behind = action_values - action_values.max(axis=-1, keepdims=True)
        return behind / self.temperature if self.temperature else np.where(behind < 0, -1e3, 0)

    def td_errors(self, values: Array) -> Array:
        """For each outcome, r + γ V(s') - V(s)."""
        table = self.table
        ahead = self.discount * values[table.next_state] * ~table.terminated
        return table.reward + ahead - values[table.state]

    def _weights(self, action_values: Array) -> Array:
        logits = self.logits(action_values)
        return np.exp(logits, out=np.zeros(logits.shape), where=logits > -100)
