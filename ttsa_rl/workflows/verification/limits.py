"""The errors that the theorems speak of, and their limits."""

from dataclasses import dataclass, field
from enum import Enum
from itertools import product

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.theory.blocks import Block, Blocks, Further
from ttsa_rl.theory.matrices import sandwich
from ttsa_rl.theory.schedule import Schedules

# The tolerances of the verdict. A measurement agrees when its interval lies inside them.
RATIO_TOLERANCE = 1.25
SLOPE_TOLERANCE = 0.1
COVARIANCE_TOLERANCE = 0.25
CORRELATION_TOLERANCE = 0.25
SKEWNESS_TOLERANCE = 0.5
KURTOSIS_TOLERANCE = 1.0

# A steady bias may be off by this share of its prediction, plus that of a standard deviation.
BIAS_TOLERANCE, BIAS_FLOOR = 0.25, 0.02

# Where a limit is zero, the variance may be at most this many times its finite-n prediction.
VANISHING_TOLERANCE = 2.0

# Slopes are measured from this share of the run onward.
SLOPE_WINDOW = 1 / 8


class Quantity(Enum):
    """Whose error a claim is about."""

    ITERATE = 0
    AVERAGE = 1

    @property
    def key(self) -> str:
        """Results file it under the paper's theorem about it, whatever gives its limit."""
        return "theorem1" if self is Quantity.ITERATE else "theorem2"

    @property
    def noun(self) -> str:
        return self.name.lower()


# For each limit that was estimated: its quantity, its block's key, and its relative standard error.
Doubts = list[tuple[Quantity, str, float]]


@dataclass(frozen=True)
class Limits:
    """The limiting covariances: of iterates over √step, and of averages times √n.

    A quantity that no claim covers has a zero matrix, as has a coordinate whose limit vanishes.
    `bias` is the iterates' at constant steps, over √step. Several rows are estimates of it.
    """

    iterate: Array
    average: Array
    theta_dim: int
    bias: Array | None = field(default=None, kw_only=True)
    further: Further = field(default=None, kw_only=True)

    @classmethod
    def over(
        cls, blocks: Blocks, iterate: Array, average: Array, bias: Array | None = None
    ) -> "Limits":
        return cls(iterate, average, blocks.dims["theta"], bias=bias, further=blocks.further)

    @property
    def blocks(self) -> Blocks:
        return Blocks.stored(len(self.iterate), self.theta_dim, self.further)

    def of(self, quantity: Quantity, block: Block | None = None) -> Array:
        part = slice(None) if block is None else block.part
        return (self.iterate if quantity is Quantity.ITERATE else self.average)[part, part]

    def on(self, measured: Array) -> "Limits":
        """For some of the coordinates."""
        both = (limit[np.ix_(measured, measured)] for limit in (self.iterate, self.average))
        bias = None if self.bias is None else self.bias[:, measured]
        return Limits.over(self.blocks.among(measured), next(both), next(both), bias)

    def defined(self) -> list[tuple[Quantity, Block]]:
        """Wherever the limit is not zero."""
        return [pair for pair in product(Quantity, self.blocks) if np.trace(self.of(*pair)) > 0]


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


def sides(blocks: Blocks, schedules: Schedules) -> list[Array]:
    """The coordinates of each time scale or, if there is but one, of each block."""
    scales = sorted(blocks.scales([own.exponent for own in schedules]))
    apart = scales if len(scales) > 1 else [(block.place,) for block in blocks.present]
    return [*map(blocks.coordinates, apart)]


def correlation(covariance: Array, blocks: Blocks, schedules: Schedules) -> float:
    """How far the time scales are from independent, measured as in `covariance_gap`.

    With one coordinate in each block it is the absolute correlation.
    """
    apart = np.zeros_like(covariance)
    for own in sides(blocks, schedules):
        apart[np.ix_(own, own)] = covariance[np.ix_(own, own)]
    return covariance_gap(covariance, apart)
