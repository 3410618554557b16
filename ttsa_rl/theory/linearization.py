"""Q and Γ, and everything the paper derives from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ttsa_rl import _inputs
from ttsa_rl._display import Displayable, Summary, brief
from ttsa_rl._errors import AssumptionError
from ttsa_rl._inputs import Array
from ttsa_rl.theory import matrices
from ttsa_rl.theory.assumptions import Violation, check_attractive, check_exponents, check_scale
from ttsa_rl.theory.finite import FiniteMoments, finite_moments
from ttsa_rl.theory.schedule import PowerSchedule, schedule

BLOCKS = ("theta", "mu")
_SCHUR_NAMES = ("H", "G")
_DIAGONAL_NAMES = ("Q11", "Q22")


class Linearization(Displayable):
    """A recursion near its solution: the Jacobian Q of (f, g), and the noise covariance Γ.

    The first `theta_dim` coordinates are θ's and the rest μ's. Under Markov noise, Γ must be the
    long-run covariance. Equation numbers are those of Mokkadem and Pelletier (2006).
    """

    def __init__(self, Q: ArrayLike, Gamma: ArrayLike, theta_dim: int) -> None:
        self.Q = _inputs.square(Q, "Q")
        self.theta_dim = _inputs.count(theta_dim, "theta_dim", 1, self.Q.shape[1])
        self.Gamma = matrices.covariance(Gamma, "Gamma", len(self.Q))
        self.mu_dim = len(self.Q) - self.theta_dim
        self._parts = slice(0, self.theta_dim), slice(self.theta_dim, None)

    @property
    def H(self) -> Array:
        """Q11 - Q12 Q22⁻¹ Q21, equation (6): what θ feels once μ has settled."""
        return self._reduced(0)[0]

    @property
    def G(self) -> Array:
        """Q22 - Q21 Q11⁻¹ Q12, equation (38): what μ feels once θ has settled."""
        return self._reduced(1)[0]

    @property
    def Gamma_theta(self) -> Array:
        """The covariance of V - Q12 Q22⁻¹ W, equation (7)."""
        return self._reduced(0)[1]

    @property
    def Gamma_mu(self) -> Array:
        """The covariance of W - Q21 Q11⁻¹ V, equation (39)."""
        return self._reduced(1)[1]

    def with_gains(self, theta_gain: Any = None, mu_gain: Any = None) -> "Linearization":
        """The recursion (33)-(34), in which X and Y are multiplied by gains A_θ and A_μ."""
        A = block_diag(
            matrices.as_matrix(_inputs.gain(theta_gain, "theta_gain", self.theta_dim)),
            matrices.as_matrix(_inputs.gain(mu_gain, "mu_gain", self.mu_dim)),
        )
        return Linearization(A @ self.Q, matrices.sandwich(A, self.Gamma), self.theta_dim)

    def optimal_gain(self, block: str) -> Array:
        """-H⁻¹ for "theta", -G⁻¹ for "mu". With steps 1/n it makes that block efficient."""
        index = BLOCKS.index(_inputs.choice(block, "block", BLOCKS))
        name = _SCHUR_NAMES[index]
        return -matrices.inverse(self._reduced(index)[0], name, "there is no optimal gain")

    def check(self, theta_steps: PowerSchedule, mu_steps: PowerSchedule) -> list[Violation]:
        """Which of (A2), (A3) and (A'3) fail. Theorem 1 does not need (A'3)."""
        steps = _schedules(theta_steps, mu_steps)
        smaller = self._smaller(steps)
        found = check_exponents(dict(zip(BLOCKS, steps if self.mu_dim else steps[:1])))
        if unstable := self._check_stability(smaller):
            return found + unstable
        schur = self._reduced(smaller)[0]
        return found + check_scale(schur, _SCHUR_NAMES[smaller], BLOCKS[smaller], steps[smaller])

    def iterate_covariance(
        self, theta_steps: PowerSchedule, mu_steps: PowerSchedule
    ) -> tuple[Array, Array]:
        """Theorem 1's (Σ_θ, Σ_μ): the limits of Cov(θ_n)/β_n and Cov(μ_n)/γ_n.

        The block with the smaller steps gets the Schur complement, equation (8). The other sees
        only its own diagonal block, equation (9).
        """
        steps = _schedules(theta_steps, mu_steps)
        _require([found for found in self.check(*steps) if found.assumption != "(A'3)"])
        covariances = []
        for own, (drift, noise) in zip(steps, self._felt(self._smaller(steps))):
            shrinkage = 1 / (2 * own.scale) if own.exponent == 1 else 0.0
            covariances.append(matrices.lyapunov(drift + shrinkage * np.eye(len(drift)), noise))
        return covariances[0], covariances[1]

    def averaged_covariance(self) -> Array:
        """Theorem 2's Q⁻¹ Γ Q⁻ᵀ: the limit of n Cov(θ̄_n, μ̄_n), whatever the steps and gains.

        It equals the paper's D P Γ Pᵀ Dᵀ, and exists also where G does not. (A2) must hold in at
        least one order of the time scales.
        """
        if self._check_stability(1):
            _require(self._check_stability(0))
        return matrices.sandwich(np.linalg.inv(self.Q), self.Gamma)

    def finite_covariance(
        self,
        theta_steps: PowerSchedule,
        mu_steps: PowerSchedule,
        n: int,
        *,
        burn_in: int = 0,
        start_error: ArrayLike | None = None,
    ) -> FiniteMoments:
        """The linearised recursion's moments after n steps, with averages from `burn_in` on.

        They hold for any schedules, to about 0.2%. The means are what is left of `start_error`,
        the vector (θ_0 - θ*, μ_0 - μ*).
        """
        n = _inputs.count(n, "n")
        window = _inputs.count(burn_in, "burn_in", 0, n - 1), n
        start = np.zeros(len(self.Q)) if start_error is None else start_error
        error = _inputs.vector(start, "start_error", len(self.Q))
        return self._finite(_schedules(theta_steps, mu_steps), [window], error)[0]

    def _finite(
        self, steps: Sequence[PowerSchedule], windows: Sequence[tuple[int, int]], error: Array
    ) -> list[FiniteMoments]:
        def step_matrix(n: float) -> Array:
            return np.diag(self._per_coordinate([own(n) for own in steps]))

        offset = min(own.offset for own in steps)
        return finite_moments(self.Q, self.Gamma, step_matrix, offset, windows, error)

    def _per_coordinate(self, per_block: ArrayLike) -> Array:
        return np.repeat(per_block, [self.theta_dim, self.mu_dim])

    def _smaller(self, steps: Sequence[PowerSchedule]) -> int:
        """The block whose steps are eventually the smaller."""
        return int(self.mu_dim > 0 and steps[1].exponent > steps[0].exponent)

    def _felt(self, smaller: int) -> list[tuple[Array, Array]]:
        """The drift and the noise that each block feels in the limit."""
        return [
            self._reduced(block) if block == smaller else (self.Q[own, own], self.Gamma[own, own])
            for block, own in enumerate(self._parts)
        ]

    def _vanishing(self, gradients: Array, smaller: int, tolerance: float) -> Array:
        """For each row g, whether Theorem 2's variance of g·z is zero but for rounding or noise.

        The yardsticks are what it would be if no noise cancelled, and if the block with the
        larger steps were on its own.
        """
        weights, larger = gradients @ np.linalg.inv(self.Q), self._parts[1 - smaller]
        alone = gradients[:, larger] @ np.linalg.pinv(self.Q[larger, larger])
        yardstick = np.maximum(
            weights**2 @ np.diag(self.Gamma), np.sum(alone @ self.Gamma[larger, larger] * alone, 1)
        )
        return np.sum(weights @ self.Gamma * weights, axis=1) <= tolerance * yardstick

    def _reduced(self, block: int) -> tuple[Array, Array]:
        """The block's drift and noise after eliminating the other block."""
        own, other = self._parts[block], self._parts[1 - block]
        settled = matrices.inverse(
            self.Q[other, other],
            _DIAGONAL_NAMES[1 - block],
            f"{_SCHUR_NAMES[block]} does not exist. Give {BLOCKS[1 - block]} the smaller steps",
        )
        P = np.eye(len(self.Q))[own]
        P[:, other] = -self.Q[own, other] @ settled
        return P @ self.Q[:, own], matrices.sandwich(P, self.Gamma)

    def _check_stability(self, smaller: int, suggest_swap: bool = True) -> list[Violation]:
        """(A2)(ii) for one order of the time scales."""

        def failures(remedy: str) -> list[Violation]:
            larger = self._parts[1 - smaller]
            return check_attractive(
                self.Q[larger, larger], _DIAGONAL_NAMES[1 - smaller], remedy
            ) or check_attractive(self._reduced(smaller)[0], _SCHUR_NAMES[smaller], remedy)

        found = failures(
            "Check the signs of X and Y, and that they are increments, not the new θ and μ."
        )
        if not found or not suggest_swap:
            return found
        if matrices.is_singular(self.Q):
            return failures(
                "Q is singular, so the solution is not unique: drop redundant features or "
                "coordinates, or regularise."
            )
        if self.mu_dim and not self._check_stability(1 - smaller, suggest_swap=False):
            other = BLOCKS[1 - smaller]
            return failures(f"The other order is stable: give {other} the larger exponent.")
        return found

    def _summary(self) -> Summary:
        rows = []
        for block, own in enumerate(self._parts[: 1 + bool(self.mu_dim)]):
            diagonal = matrices.decay_rate(self.Q[own, own])
            try:
                schur = brief(matrices.decay_rate(self._reduced(block)[0]))
            except AssumptionError:
                schur = "undefined"
            rows.append([BLOCKS[block], str(len(self.Q[own])), brief(diagonal), schur])
        header = ["block", "dimension", "Λ with larger steps", "Λ with smaller steps"]
        return Summary("Linearization (Λ > 0: attractive)", header, rows)


def _schedules(theta_steps: Any, mu_steps: Any) -> tuple[PowerSchedule, PowerSchedule]:
    return schedule(theta_steps, "theta_steps"), schedule(mu_steps, "mu_steps")


def _require(violations: list[Violation]) -> None:
    if violations:
        raise AssumptionError(" ".join(map(str, violations)))
