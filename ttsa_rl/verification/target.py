"""The four errors that the theorems speak of, and their limits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ttsa_rl._inputs import Array
from ttsa_rl.theory.linearization import BLOCKS, Linearization
from ttsa_rl.theory.matrices import sandwich
from ttsa_rl.theory.schedule import PowerSchedule

# The tolerances of the verdict. A measurement agrees when its interval lies inside them.
RATIO_TOLERANCE = 1.25
SLOPE_TOLERANCE = 0.1
COVARIANCE_TOLERANCE = 0.25
CORRELATION_TOLERANCE = 0.25
SKEWNESS_TOLERANCE = 0.5
KURTOSIS_TOLERANCE = 1.0

# Where a limit is zero, the variance may be at most this many times its finite-n prediction.
VANISHING_TOLERANCE = 2.0

THEOREMS = ("theorem1", "theorem2")


class Limits(NamedTuple):
    """The limiting covariances: of iterates over √step, and of averages times √n.

    A theorem that does not apply has a zero matrix, as has a coordinate whose limit vanishes.
    """

    theorem1: Array
    theorem2: Array
    theta_dim: int

    @classmethod
    def of(cls, gained: Linearization, steps: Sequence[PowerSchedule], averaging: bool) -> "Limits":
        iterates = block_diag(*(S for S in gained.iterate_covariance(*steps) if S.size))
        averages = gained.averaged_covariance() * averaging
        alive = ~gained._vanishing(np.eye(len(averages)), gained._smaller(steps), 1e-4)
        return cls(iterates, averages * np.outer(alive, alive), gained.theta_dim)

    def parts(self) -> dict[str, slice]:
        both = slice(0, self.theta_dim), slice(self.theta_dim, len(self.theorem1))
        return {name: part for name, part in zip(BLOCKS, both) if part.stop > part.start}

    def defined(self) -> list[tuple[int, str, slice]]:
        """(theorem's index, block, its coordinates) wherever the limit is not zero."""
        return [
            (theorem, block, part)
            for theorem in (0, 1)
            for block, part in self.parts().items()
            if np.trace(self.covariance(theorem)[part, part]) > 0
        ]

    def vanishing(self) -> list[tuple[int, str, slice]]:
        """The other blocks, under the theorems that apply."""
        theorems = (0, 1) if self.theorem2.any() else (0,)
        every = [(t, block, part) for t in theorems for block, part in self.parts().items()]
        return [entry for entry in every if entry not in self.defined()]

    def covariance(self, theorem: int) -> Array:
        return self.theorem2 if theorem else self.theorem1


def standardiser(covariance: Array) -> Array:
    """Rows that pick the coordinates with a variance, and scale each to variance 1."""
    variance = np.diag(covariance)
    kept = variance > 1e-12 * variance.max(initial=0)
    return np.eye(len(variance))[kept] / np.sqrt(variance[kept])[:, None]


def covariance_gap(covariance: Array, limit: Array) -> float:
    """The relative Frobenius distance, once each coordinate is on the limit's scale."""
    scale = standardiser(limit)
    gap = np.linalg.norm(sandwich(scale, covariance - limit))
    return float(gap / np.linalg.norm(sandwich(scale, limit)))


def correlation(covariance: Array, theta_dim: int) -> float:
    """How far a covariance is from block-diagonal, measured as in `covariance_gap`.

    With one coordinate in each block it is the absolute correlation.
    """
    apart = covariance.copy()
    apart[:theta_dim, theta_dim:] = apart[theta_dim:, :theta_dim] = 0
    return covariance_gap(covariance, apart)
