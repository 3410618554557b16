"""Confidence intervals for a mean over replicas, and when they are in doubt.

Student's interval is too short on the side of a long tail, and shortest in the very samples that
miss the tail. So skew is also read from the records nearby, and rare outcomes from the table.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ttsa_rl._inputs import Array

RARE = "in doubt: the table has a rare, large outcome that too few replicas have met lately"
SKEWED = "in doubt: a few replicas carry the mean"
STUCK = "in doubt: an actor may get stuck, and one such replica would outweigh the interval"
FEW = "in doubt: too few replicas to tell how skewed they are"
# These are of the mean's skewness, which is 1/√k if k replicas stand out from the rest.
_SLIGHT, _DOUBLING, _TOO_SKEWED = 0.1, 0.32, 0.6
# One replica's skewness toward the start, past which some actors may never leave it.
_LAGGING = 1.5
_FEWEST_REPLICAS, _FEWEST_MET = 10, 5
# Records are near each other if their counts are within this ratio.
_NEAR = 4


class Band(NamedTuple):
    """`doubt` is empty, or why the interval may hold the truth less often than it claims."""

    mean: Array
    low: Array
    high: Array
    doubt: Array


def band(
    values: Array, level: float, skew: Array, met: Array | float, limits: Array, stuck: Array
) -> Band:
    """Student's interval, lengthened toward a long tail. An infinite mean is its own bounds.

    Args:
        values: Indexed [replica, entry]. One replica has no interval.
        level: That of the interval.
        skew: One replica's skewness, from all that is known of it.
        met: How many rare outcomes one replica's value is expected to reflect.
        limits: The least and the most that a value is known to be able to take.
        stuck: The value of a replica that is stuck at its start, or NaN if none would be.
    """
    count = len(values)
    with np.errstate(all="ignore"):
        mean = values.sum(axis=0) / count
        squares = np.square(values - mean).sum(axis=0)
        half = stdtrit(count - 1, (1 + level) / 2) * np.sqrt(squares / (count - 1) / count)
        half = np.where(np.isinf(mean), 0, half)
        skews = np.array([skew, skewness(values)]) / np.sqrt(count)
        # Fitted to keep the level for gamma and lognormal values, up to where doubt begins.
        toward = np.array([-skews.min(axis=0), skews.max(axis=0)])
        excess = toward.clip(_SLIGHT, _TOO_SKEWED) - _SLIGHT
        down, up = 1 + (excess / (_DOUBLING - _SLIGHT)) ** 2.5
        ends = mean - down * half, mean + up * half
        low, high = np.clip(ends, np.fmin(limits[0], mean), np.fmax(limits[1], mean))
        few = (count < _FEWEST_REPLICAS) & (half > 1e-12 * np.abs(mean))
        with_one = mean + (stuck - mean) / count
        blind = np.where(stuck > mean, with_one > high, with_one < low)
        causes = count * met < _FEWEST_MET, np.abs(skews[0]) > _TOO_SKEWED, few, blind
    doubt = np.select(causes, [RARE, SKEWED, FEW, STUCK], "")
    return Band(mean, low, high, np.where(np.isfinite(low), doubt, "").astype(object))


def skewness(values: Array, at: Array | None = None) -> Array:
    """Of each column. If they are the records `at`, each is pooled with those near it.

    A column is scaled by its mean absolute deviation, which one wild value inflates far less than
    it does the variance. So that value tells on the columns around it too.
    """
    with np.errstate(all="ignore"):
        deviations = values - (mean := values.sum(axis=0) / len(values))
        size = np.abs(deviations).sum(axis=0) / len(values)
        scaled = np.where(size > 1e-12 * np.abs(mean), deviations / size, 0)
        squares, counts = scaled**2, np.full(len(mean), len(values))
        sums = np.array([counts, squares.sum(axis=0), np.sum(squares * scaled, axis=0)])
        if at is not None:
            totals = np.pad(np.cumsum(sums, axis=1), [(0, 0), (1, 0)])
            first, last = np.searchsorted(at, at / _NEAR), np.searchsorted(at, at * _NEAR, "right")
            sums = totals[:, last] - totals[:, first]
        return np.nan_to_num(sums[2] * np.sqrt(sums[0]) / sums[1] ** 1.5, posinf=0, neginf=0)


def stuck_value(values: Array, skew: Array) -> Array:
    """At each record: an actor's value at the start, if the replicas' tail points back to it."""
    with np.errstate(all="ignore"):
        first, second = values[:, :2].sum(axis=0) / len(values)
        # What is earned has no value at the start.
        start = second if np.isnan(first) else first
        toward = np.sign(start - values.sum(axis=0) / len(values))
        return np.where(toward * skew > _LAGGING, start, np.nan)


def limits_of(values: Array) -> Array:
    """The least and the most of those that are finite. Nothing beyond is known to be possible."""
    finite = values[np.isfinite(values)]
    return np.array([finite.min(), finite.max()] if finite.size else [-np.inf, np.inf])
