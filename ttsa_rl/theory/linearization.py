"""Q and Γ, and everything the paper derives from them."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ttsa_rl import _inputs
from ttsa_rl._display import Displayable, Summary, brief
from ttsa_rl._errors import AssumptionError
from ttsa_rl._inputs import Array
from ttsa_rl.theory import matrices
from ttsa_rl.theory.assumptions import Violation, check_exponents, check_scale
from ttsa_rl.theory.blocks import MU, SYMBOLS, THETA, Order
from ttsa_rl.theory.finite import FiniteMoments, finite_moments
from ttsa_rl.theory.reduction import (
    blocks_of,
    check_stability,
    drift_name,
    felt,
    reduced,
    stable_order,
)
from ttsa_rl.theory.schedule import ScheduleLike, both_schedules


class Linearization(Displayable):
    """A recursion near its solution: the Jacobian Q of (f, g), and the noise covariance Γ.

    Equation numbers are those of Mokkadem and Pelletier (2006).

    Args:
        Q: The Jacobian. The first `theta_dim` coordinates are θ's and the other `mu_dim` μ's.
        Gamma: The covariance of the noise. Under Markov noise it must be the long-run one.
        theta_dim: The number of θ's coordinates.

    Raises:
        InputError: If a matrix is not finite or of the wrong shape, or Γ is not a covariance.

    Example:
        >>> from ttsa_rl import Linearization
        >>> model = Linearization(Q=[[-2, 1], [0, -1]], Gamma=[[1, 0], [0, 1]], theta_dim=1)
        >>> model.averaged_covariance()
        array([[0.5, 0.5],
               [0.5, 1. ]])
    """

    def __init__(self, Q: ArrayLike, Gamma: ArrayLike, theta_dim: int) -> None:
        self.Q = _inputs.square(Q, "Q")
        self.theta_dim = _inputs.count(theta_dim, "theta_dim", 1, self.Q.shape[1])
        self.Gamma = matrices.covariance(Gamma, "Gamma", len(self.Q))
        self.mu_dim = len(self.Q) - self.theta_dim

    @property
    def H(self) -> Array:
        """Q11 - Q12 Q22⁻¹ Q21, equation (6): what θ feels once μ has settled."""
        return reduced(self, THETA, (MU,))[0]

    @property
    def G(self) -> Array:
        """Q22 - Q21 Q11⁻¹ Q12, equation (38): what μ feels once θ has settled."""
        return reduced(self, MU, (THETA,))[0]

    @property
    def Gamma_theta(self) -> Array:
        """The covariance of V - Q12 Q22⁻¹ W, equation (7)."""
        return reduced(self, THETA, (MU,))[1]

    @property
    def Gamma_mu(self) -> Array:
        """The covariance of W - Q21 Q11⁻¹ V, equation (39)."""
        return reduced(self, MU, (THETA,))[1]

    def with_gains(
        self, theta_gain: ArrayLike | None = None, mu_gain: ArrayLike | None = None
    ) -> "Linearization":
        """The recursion (33)-(34), in which X and Y are multiplied by gains.

        Args:
            theta_gain: A_θ, as a number, a diagonal or a matrix. The default is 1.
            mu_gain: A_μ, likewise.

        Returns:
            A new linearization, of A Q and A Γ Aᵀ.

        Raises:
            InputError: If a gain does not fit its block, or a diagonal is not positive.
        """
        given = zip(blocks_of(self), (theta_gain, mu_gain))
        gains = (_inputs.gain(gain, f"{block.name}_gain", block.size) for block, gain in given)
        A = block_diag(*map(matrices.as_matrix, gains))
        return Linearization(A @ self.Q, matrices.sandwich(A, self.Gamma), self.theta_dim)

    def optimal_gain(self, block: str) -> Array:
        """The gain that makes a block efficient with steps 1/n.

        Args:
            block: "theta" or "mu".

        Returns:
            -H⁻¹ for θ, and -G⁻¹ for μ.

        Raises:
            AssumptionError: If that matrix does not exist or is singular.
        """
        own = _last(self, [*SYMBOLS].index(_inputs.choice(block, "block", SYMBOLS)))
        drift = reduced(self, *own)[0]
        return -matrices.inverse(drift, drift_name(*own), "there is no optimal gain")

    def check(self, theta_steps: ScheduleLike, mu_steps: ScheduleLike) -> list[Violation]:
        """Test (A2), (A3) and (A'3). Theorem 1 does not need (A'3).

        Args:
            theta_steps: β_n, as a `PowerSchedule`, its fields, or a constant.
            mu_steps: γ_n, likewise.

        Returns:
            Those that fail, each with its `assumption`, `cause` and `remedy`.
        """
        blocks, schedules = blocks_of(self), both_schedules(theta_steps, mu_steps)
        order = blocks.order([own.exponent for own in schedules])
        found = check_exponents({block.name: schedules[block.place] for block in blocks.present})
        if unstable := check_stability(self, order):
            return found + unstable
        own, last = (order[-1], order[:-1]), blocks[order[-1]]
        schur = reduced(self, *own)[0]
        return found + check_scale(schur, drift_name(*own), last.name, schedules[last.place])

    def iterate_covariance(
        self, theta_steps: ScheduleLike, mu_steps: ScheduleLike
    ) -> tuple[Array, Array]:
        """Theorem 1.

        The block with the smaller steps gets the Schur complement, equation (8). The other sees
        only its own diagonal block, equation (9).

        Args:
            theta_steps: β_n, as a `PowerSchedule` or its fields.
            mu_steps: γ_n, likewise.

        Returns:
            (Σ_θ, Σ_μ): the limits of Cov(θ_n)/β_n and Cov(μ_n)/γ_n.

        Raises:
            AssumptionError: If (A2) or (A3) fails.
        """
        schedules = both_schedules(theta_steps, mu_steps)
        _require([found for found in self.check(*schedules) if found.assumption != "(A'3)"])
        order, covariances = blocks_of(self).order([own.exponent for own in schedules]), []
        for own, (drift, noise) in zip(schedules, felt(self, order)):
            shrinkage = 1 / (2 * own.scale) if own.exponent == 1 else 0.0
            covariances.append(matrices.lyapunov(drift + shrinkage * np.eye(len(drift)), noise))
        return covariances[0], covariances[1]

    def averaged_covariance(self) -> Array:
        """Theorem 2, which holds whatever the steps and gains.

        Returns:
            Q⁻¹ Γ Q⁻ᵀ, the limit of n Cov(θ̄_n, μ̄_n). It equals the paper's D P Γ Pᵀ Dᵀ, and exists
            also where G does not.

        Raises:
            AssumptionError: If (A2) fails in both orders of the time scales, and Q as a whole is
                not attractive either.
        """
        if matrices.decay_rate(self.Q) <= 0 and not stable_order(self):
            _require(check_stability(self, (MU, THETA)))
        return matrices.sandwich(np.linalg.inv(self.Q), self.Gamma)

    def finite_covariance(
        self,
        theta_steps: ScheduleLike,
        mu_steps: ScheduleLike,
        n: int,
        *,
        burn_in: int = 0,
        start_error: ArrayLike | None = None,
    ) -> FiniteMoments:
        """The linearised recursion's moments after n steps, to about 0.2%, for any schedules.

        Args:
            theta_steps: β_n, as a `PowerSchedule`, its fields, or a constant.
            mu_steps: γ_n, likewise.
            n: The number of steps.
            burn_in: The number of them left out of the average.
            start_error: The vector (θ_0 - θ*, μ_0 - μ*). The default is zero.

        Returns:
            The covariances `iterate` and `average`, not rescaled, and what is left of the start's
            error in each: `iterate_mean` and `average_mean`.

        Raises:
            InputError: If the burn-in is not shorter than n, or `start_error` does not fit Q.
        """
        n = _inputs.count(n, "n")
        window = _inputs.count(burn_in, "burn_in", 0, n - 1), n
        start = np.zeros(len(self.Q)) if start_error is None else start_error
        error = _inputs.vector(start, "start_error", len(self.Q))
        return finite_moments(self, both_schedules(theta_steps, mu_steps), [window], error)[0]

    def _summary(self) -> Summary:
        rows = []
        for block in blocks_of(self).present:
            diagonal = reduced(self, block.place)[0]
            try:
                schur = brief(matrices.decay_rate(reduced(self, *_last(self, block.place))[0]))
            except AssumptionError:
                schur = "undefined"
            rate = brief(matrices.decay_rate(diagonal))
            rows.append([block.name, str(len(diagonal)), rate, schur])
        header = ["block", "dimension", "Λ with larger steps", "Λ with smaller steps"]
        return Summary("Linearization (Λ > 0: attractive)", header, rows)


def _last(system: Linearization, block: int) -> tuple[int, Order]:
    """The block, with those that are settled if it takes the smallest steps."""
    return block, tuple(own.place for own in blocks_of(system) if own.place != block)


def _require(violations: list[Violation]) -> None:
    if violations:
        raise AssumptionError(" ".join(map(str, violations)))
