"""The zero of a mean field, found the way the recursion would find it."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.integrate import BDF

from ttsa_rl._errors import AssumptionError
from ttsa_rl._inputs import Array

Field = Callable[[Array], Array]

_MOST_ODE_STEPS = 600
_NEWTON_STEPS = 12


def nudged_pairs(z: Array) -> Iterator[tuple[Array, Array, float]]:
    """For each coordinate, the two points of a central difference and the width between them."""
    for j, size in enumerate(1e-5 * (1 + np.abs(z))):
        above, below = z.copy(), z.copy()
        above[j] += size
        below[j] -= size
        yield above, below, above[j] - below[j]


def jacobian(field: Field, z: Array) -> Array:
    return np.column_stack([(field(a) - field(b)) / width for a, b, width in nudged_pairs(z)])


def fixed_point(field: Field, start: Array, speeds: Array) -> Array:
    """Follow dz/dt = speeds · field(z), then polish by Newton's method.

    Newton's method alone is drawn to a saturated softmax, where the field vanishes too. It is
    tried from the start only if the flow fails, as it does at an unstable point.
    """

    def flow(z: Array) -> Array:
        return speeds * field(z)

    with np.errstate(all="ignore"):
        for guess in (_followed(flow, start), start):
            if guess is not None and (found := _polished(flow, guess)) is not None:
                return found
    raise AssumptionError(
        "(A1) fails: the rule has no finite fixed point that could be found. A softmax actor's "
        "is infinite at temperature 0, and out of reach at a tiny one: raise the temperature, to "
        "0.5 say."
    )


def _followed(flow: Field, start: Array) -> Array | None:
    try:
        solver = BDF(
            lambda t, z: flow(z), 0, start, 1e9, rtol=1e-3, jac=lambda t, z: jacobian(flow, z)
        )
        for _ in range(_MOST_ODE_STEPS):
            if solver.status != "running" or not np.abs(solver.y).max() < 1e12:
                break
            solver.step()
    except (ValueError, np.linalg.LinAlgError):
        return None
    return solver.y if np.abs(solver.y).max() < 1e12 else None


def _polished(flow: Field, z: Array) -> Array | None:
    """None unless the corrections die out. Toward a zero at infinity they never do."""
    for _ in range(_NEWTON_STEPS):
        try:
            Q, residual = jacobian(flow, z), flow(z)
            sizes = np.maximum(np.abs(Q).max(axis=1), 1e-300)
            correction = np.linalg.lstsq(Q / sizes[:, None], -residual / sizes, rcond=1e-9)[0]
        except np.linalg.LinAlgError:
            return None
        z = z + correction
        scale = 1 + np.abs(z).max()
        if np.abs(correction).max() < 1e-10 * scale:
            return z if np.abs(residual / sizes).max() < 1e-7 * scale else None
    return None
