"""Generic problems with known solutions."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.reading import read, read_plain
from ttsa_rl.jit.native import frozen
from ttsa_rl.jit.vectors import times
from ttsa_rl.theory.linearization import Linearization
from ttsa_rl.theory.matrices import square_root
from ttsa_rl.theory.reduction import blocks_of
from ttsa_rl.theory.schedule import PowerSchedule

Numbers = tuple[float, ...]

# Stable in both orders, with H and G far from Q11 and Q22.
_Q = [
    [-1.0, 0.4, 0.9, 0.2],
    [-0.2, -1.2, -0.3, 0.8],
    [-1.0, 0.3, -1.1, 0.3],
    [-0.2, -0.9, -0.4, -1.0],
]
_GAMMA = [[1.0, 0.3, 0.4, 0.1], [0.3, 1.2, -0.2, 0.5], [0.4, -0.2, 0.9, 0.1], [0.1, 0.5, 0.1, 1.1]]


class LinearProblem(Problem):
    """A linear system, (X, Y) = Q (θ, μ) + noise, from ones to the solution zero.

    The noise is Gaussian with covariance Γ. Its correlation from one step to the next is
    `stickiness`, s, which makes the long-run covariance Γ (1 + s)/(1 - s). Without matrices it is
    the built-in problem `linear`.

    Args:
        Q, Gamma, theta_dim: As for `Linearization`.
        **settings: `stickiness`, in (-1, 1) and 0 by default, and those of `Problem`.

    Raises:
        InputError: If the matrices do not fit, or a setting is unknown or out of range.
    """

    stickiness = 0.0

    def __init__(
        self, Q: ArrayLike = _Q, Gamma: ArrayLike = _GAMMA, theta_dim: int = 2, **settings: object
    ) -> None:
        self._one_step = given = Linearization(Q, Gamma, theta_dim)
        if len(given.dims) > 2:
            raise InputError("LinearProblem has two blocks. For more, subclass Problem.")
        self.theta0, self.mu0 = np.ones(given.theta_dim), np.ones(given.mu_dim)
        super().__init__(**settings)
        self.theta0 = _inputs.spread(self.theta0, "theta0", given.theta_dim)
        self.mu0 = _inputs.spread([] if self.mu0 is None else self.mu0, "mu0", given.mu_dim)
        self.stickiness = _inputs.number(self.stickiness, "stickiness", -0.9999, 0.9999)
        self.sample0 = np.zeros(len(given.Q))
        theta, mu = (block.part for block in blocks_of(given))
        self._Q11, self._Q12 = given.Q[theta, theta], given.Q[theta, mu]
        self._Q21, self._Q22 = given.Q[mu, theta], given.Q[mu, mu]
        self._L1, self._L2 = np.vsplit(square_root(given.Gamma), [given.theta_dim])

    def noise_is_markov(self) -> bool:
        return self.stickiness != 0

    def sample(self, rng: np.random.Generator, previous: Array) -> Array:  # type: ignore[override]
        fresh = np.sqrt(1 - self.stickiness**2)
        for i in range(len(previous)):
            previous[i] = self.stickiness * previous[i] + fresh * rng.standard_normal()
        return frozen(previous)

    def update(self, theta: Array, mu: Array, sample: Array) -> tuple[Array, Array]:
        X = times(self._Q11, theta) + times(self._Q12, mu) + times(self._L1, sample)
        Y = times(self._Q21, theta) + times(self._Q22, mu) + times(self._L2, sample)
        return X, Y

    def solution(self) -> tuple[Array, Array]:
        return np.zeros(self._one_step.theta_dim), np.zeros(self._one_step.mu_dim)

    def linearization(self) -> Linearization:
        given, memory = self._one_step, (1 + self.stickiness) / (1 - self.stickiness)
        return Linearization(given.Q, memory * given.Gamma, given.theta_dim)


class NonlinearProblem(Problem):
    """A coupled system with curvature, and with noise that grows away from the solution.

    With (a, b) = θ - θ* and (c, d) = μ - μ*, each of them passes through `_bent` before it is
    mixed. `_bent` has slope 1 and second derivative 1/4 at zero.

    Args:
        **settings: Those of `Problem`.
    """

    theta0 = (0.0, 0.0)
    mu0 = (0.0, 0.0)

    def sample(self, rng: np.random.Generator) -> Numbers:  # type: ignore[override]
        """Unit variances, far from Gaussian."""
        half_width = np.sqrt(3.0)
        return (
            rng.standard_exponential() - 1,
            rng.uniform(-half_width, half_width),
            rng.standard_normal(),
            rng.uniform(-half_width, half_width),
        )

    def update(self, theta: Array, mu: Array, sample: Numbers) -> tuple[Numbers, Numbers]:
        a, b = _bent(theta[0] - 1), _bent(theta[1] + 0.5)
        c, d = _bent(mu[0] - 0.5), _bent(mu[1] + 1)
        u, v, w, x = sample
        swell = 1 + 0.2 * a / (1 + a * a)
        X = -1.2 * a + 0.3 * b + c - 0.2 * d + swell * u, -0.3 * a - b + 0.9 * d + 0.4 * u + v
        Y = -0.9 * a - c + 0.4 * d + 0.5 * u + w, 0.2 * a - b - 0.3 * c - 1.1 * d + 0.4 * v + x
        return X, Y

    def solution(self) -> tuple[Numbers, Numbers]:
        return (1.0, -0.5), (0.5, -1.0)

    def linearization(self) -> Linearization:
        Q = [[-1.2, 0.3, 1, -0.2], [-0.3, -1, 0, 0.9], [-0.9, 0, -1, 0.4], [0.2, -1, -0.3, -1.1]]
        mixing = np.array([[1, 0, 0, 0], [0.4, 1, 0, 0], [0.5, 0, 1, 0], [0, 0.4, 0, 1]])
        return Linearization(Q, mixing @ mixing.T, 2)


def _bent(x: float) -> float:
    return x + (np.sqrt(1 + x * x) - 1) / 4


class PolyakRuppert(Problem):
    """The paper's comment 1: μ seeks the zero of a noisy function, and θ is its running mean."""

    theta0 = 0.0
    mu0 = 0.0
    exponents = (1.0, 0.6)
    theta_steps = PowerSchedule(1, 1)

    def sample(self, rng: np.random.Generator) -> float:  # type: ignore[override]
        return rng.standard_normal()

    def update(self, theta: float, mu: float, sample: float) -> tuple[float, float]:
        return mu - theta, 1 - mu + sample

    def solution(self) -> tuple[float, float]:
        return 1.0, 1.0

    def linearization(self) -> Linearization:
        return Linearization([[-1, 1], [0, -1]], [[0, 0], [0, 1]], 1)


class BlackBox(Problem):
    """A problem known only through `observe(theta, mu)`, which returns noisy f and g.

    The function brings its own noise, so the run's seed does not govern it, replicas share it,
    and it runs interpreted. Estimating Q takes extra calls: pass `probe` to `Run`.

    Args:
        observe: A function from (θ, μ) to (X, Y).
        theta0, mu0: The start.
        **settings: Those of `Problem`.

    Raises:
        InputError: If `observe` cannot be called, or a setting is unknown.
    """

    def __init__(
        self, observe: Callable, theta0: ArrayLike, mu0: ArrayLike, **settings: object
    ) -> None:
        try:
            with suppress(ValueError):  # Some built-in functions have no signature.
                inspect.signature(observe).bind(theta0, mu0)
        except TypeError as error:
            raise InputError(f"observe must be a function of (theta, mu): {error}.") from None
        super().__init__(theta0=theta0, mu0=mu0, **settings)
        self._observe = observe

    def update(self, theta: object, mu: object, sample: None) -> tuple[ArrayLike, ArrayLike]:
        return self._observe(theta, mu)


read.register(BlackBox, partial(read_plain, repeatable=False))

PROBLEMS: dict[str, type[Problem]] = {
    "linear": LinearProblem,
    "nonlinear": NonlinearProblem,
    "polyak-ruppert": PolyakRuppert,
}
