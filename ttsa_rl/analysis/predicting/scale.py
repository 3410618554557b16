"""The size against which a prediction's error is judged. No shift of the metric changes it.

It is the mean's distance from the nearer end of the metric's range: an error's distance from zero,
or a return's from the best that there is. The ends are found by descent.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array

# From rows of z to a number for each.
Measure = Callable[[Array], Array]
_ROUNDS, _LENGTHS = 12, 2.0 ** np.arange(-10, 6)


def scale_of(measure: Measure, points: Array, values: Array) -> Array:
    """For each record. The clouds' points, and their values, are indexed [record, point]."""
    mean, deviation = values.mean(axis=1), values.std(axis=1)
    if not (finite := np.isfinite(values).all(axis=1)).any():
        return np.zeros(len(mean))
    rows, seen = points[finite].reshape(-1, points.shape[2]), values[finite].ravel()
    reach, moved = float(np.linalg.norm(rows.std(axis=0))), np.ptp(mean[finite])
    low = _least(measure, rows[seen.argmin()], reach, np.ptp(seen))
    high = -_least(lambda z: -measure(z), rows[seen.argmax()], reach, np.ptp(seen))
    room = np.minimum(mean - low, high - mean)
    # With no end to its range, a metric has only its spread and its movement to go by.
    scale = np.where(np.isfinite(room), room, np.maximum(2 * deviation, moved / 5))
    # Where nothing moves, errors as small as rounding in z or in the metric must still pass.
    last = rows[-1]
    speck = 1e-8 * (1e-2 + np.abs(last)) * np.cos(np.arange(len(last)))
    rounding = np.ptp(measure(last + np.outer([-1, 0, 1], speck))) + 1e-12 * np.abs(mean)
    return scale.clip(0) + 1e-7 * moved + np.nan_to_num(rounding)


def _least(measure: Measure, z: Array, reach: float, span: float) -> float:
    """By steepest descent with parallel tangents. It is -inf if that does not come to rest."""

    def along(start: Array, direction: Array) -> tuple[Array, float]:
        tried = start + np.outer([0, *_LENGTHS], direction)
        found = np.nan_to_num(measure(tried), nan=np.inf, posinf=np.inf, neginf=-np.inf)
        return tried[found.argmin()], found.min()

    before, axes = z, np.eye(len(z))
    first = least = measure(z[None])[0]
    # A metric may fail where no run goes. Its range then ends there.
    with suppress(InputError):
        for _ in range(_ROUNDS):
            up, down = np.split(measure(z + 1e-3 * reach * np.vstack([axes, -axes])), 2)
            if not (steepness := np.linalg.norm(slope := np.nan_to_num(down - up))):
                return least
            lower = along(z, slope * reach / steepness)[0]
            before, (z, found) = z, along(lower, lower - before)
            gain, least = least - found, found
            if not first - least < 1e6 * span:
                break
            if gain <= 0.01 * (first - least):
                return least
            reach = float(np.linalg.norm(z - before))
        return -np.inf
    return least
