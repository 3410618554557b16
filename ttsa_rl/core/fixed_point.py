"""The zero of a mean field, found the way the recursion would find it."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from scipy.integrate import BDF

from ttsa_rl._errors import AssumptionError, OutOfReach
from ttsa_rl._inputs import Array

Field = Callable[[Array], Array]

_MOST_ODE_STEPS = 600
_NEWTON_STEPS = 12


def perturbed_pairs(z: Array, scales: Array | float = 1.0) -> Iterator[tuple[Array, Array, float]]:
    """For each coordinate, the two points of a central difference and the width between them."""
    for j, size in enumerate(1e-5 * (scales + np.abs(z))):
        above, below = z.copy(), z.copy()
        above[j] += size
        below[j] -= size
        yield above, below, above[j] - below[j]


def jacobian(field: Field, z: Array) -> Array:
    return np.column_stack([(field(a) - field(b)) / width for a, b, width in perturbed_pairs(z)])


def fixed_point(flow: Field, start: Array, is_root: Callable[[Array], bool]) -> Array:
    """Follow dz/dt = flow(z), then polish by Newton's method. `is_root` has the last word.

    Newton's method alone is drawn to a saturated softmax, where the field vanishes too. It is
    tried from the start only if the flow fails, as it does at an unstable point.
    """
    with np.errstate(all="ignore"):
        end, runs_away = followed(flow, start)
        for guess in (end, start):
            found = None if guess is None else _polished(flow, guess)
            if found is not None and is_root(found):
                return found
    if runs_away:
        raise AssumptionError(
            "(A1) fails: the rule's mean drives the iterates away without slowing, and no fixed "
            "point was found. Check its signs, and that the mean of each output can be zero. It "
            "cannot without a discount on a task that never ends, nor for a price whose budget no "
            "policy meets."
        )
    raise OutOfReach(
        "The rule's fixed point could not be located, so there is no telling whether (A1) holds. "
        "It may well exist: a nearly deterministic softmax, for one, is too flat to solve in "
        "floating point. For an actor, raise the temperature or the exploration."
    )


def followed(flow: Field, start: Array) -> tuple[Array | None, bool]:
    """Where the flow ends, and whether it is far out and has not slowed."""
    z, pace, scale = start, 0.0, 1 + np.abs(start).max() + np.abs(flow(start)).max()
    with suppress(ValueError, np.linalg.LinAlgError):
        solver = BDF(
            lambda t, z: flow(z), 0, start, 1e9, rtol=1e-3, jac=lambda t, z: jacobian(flow, z)
        )
        for _ in range(_MOST_ODE_STEPS):
            if solver.status != "running" or not np.abs(z).max() < 1e12 * scale:
                break
            solver.step()
            z = solver.y
            pace = np.abs(z - start).max() / max(solver.t, 1e-300)
    # A steady drift has come as far as its present speed would take it, and a slowing one further.
    distance = np.abs(z - start).max()
    steady = not np.abs(flow(z)).max() < 0.9 * pace
    return z if distance < 1e12 * scale else None, steady and not distance < 1e4 * scale


def _polished(flow: Field, z: Array) -> Array | None:
    """None unless the corrections die out. Toward a zero at infinity they never do."""
    for _ in range(_NEWTON_STEPS):
        try:
            Q, residual = jacobian(flow, z), flow(z)
            if not np.isfinite(Q).all():
                return None
            sizes = np.maximum(np.abs(Q).max(axis=1), 1e-300)
            correction = np.linalg.lstsq(Q / sizes[:, None], -residual / sizes, rcond=1e-9)[0]
        except np.linalg.LinAlgError:
            return None
        z = z + correction
        scale = 1 + np.abs(z).max()
        if np.abs(correction).max() < 1e-10 * scale:
            return z if np.abs(residual / sizes).max() < 1e-7 * scale else None
    return None
