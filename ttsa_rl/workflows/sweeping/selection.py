"""The best of several settings without selection bias.

The best of many noisy means is better than its own true mean. So even-numbered replicas choose the
setting, and odd-numbered ones, which had no say, measure it.
"""

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._inputs import Array

CHOOSERS, JUDGES, ALL = slice(0, None, 2), slice(1, None, 2), slice(None)


def score(values: Array, at: Array, by: str) -> Array:
    """Of each curve along the last axis."""
    final = _inputs.choice(by, "by", ("area", "final")) == "final"
    return values[..., -1] if final else area(values, at)


def area(values: Array, at: Array) -> Array:
    """The mean height of each curve, by trapezoids.

    A curve with no value at the start holds means over the stretches between its records.
    """
    weights = np.diff(at)
    if np.isnan(values[..., 0]).all():
        values = values[..., 1:]
    else:
        weights = np.append(weights, 0) + np.append(0, weights)
    with np.errstate(invalid="ignore"):
        return np.sum(values * (weights / weights.sum()), axis=-1)


def chosen(scores: Array, diverged: Array, infinite: Array, maximise: bool) -> int:
    """`scores` is indexed [setting, replica]. The fewest diverged replicas come first.

    Among equal means, such as infinite ones, it is the fewest values that are not finite.
    """
    with np.errstate(invalid="ignore"):
        means = scores[:, CHOOSERS].mean(axis=1)
    return int(np.lexsort([infinite, -means if maximise else means, diverged])[0])
