"""Replicas that are no cloud around one point: split, hopping, thrown out, or heavy-tailed.

Each of these spoils a variance, and none shows that the model of the solution is wrong.
"""

from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.workflows.verification.residuals import Residuals

# No gap of this many standard deviations opens by chance among replicas around one point.
_GAP = 8
# In standard deviations: a replica that stays this far out is lost.
_LOST = 30
# One normal error in ten billion has a square this many times its mean.
_OUTLIER = 42


class Split(NamedTuple):
    away: int
    reason: str


def between_solutions(iterates: Residuals) -> Split | None:
    """Replicas that are far from the thickest crowd, with next to none in between."""
    paths = iterates.scaled[iterates.late] * np.sqrt(iterates.unit[iterates.late])[:, None]
    wandering = np.median(np.abs(paths[-1] - paths[0]), axis=0)
    predicted = np.sqrt(np.diag(iterates.covariance[-1]) * iterates.unit[-1])
    for j in range(paths.shape[2]):
        offsets = paths[..., j] - _mode(paths[-1, :, j])
        ends = np.abs(offsets[-1])
        stays = np.all(np.abs(offsets - offsets[-1]) < 0.4 * ends, axis=0)
        reach = _GAP * max(wandering[j], predicted[j])
        # A few may still be crossing over.
        if reach and (gap := _gap(ends, stays & (ends > reach), 0.05)):
            return Split(
                int(np.sum(ends > gap / 2)),
                f"the replicas split between solutions. {_how_many(ends, gap)} The theorems are "
                "about one solution: start nearer to it, take smaller first steps, or project onto "
                "its basin.",
            )
        far = ends > 0.75 * _GAP * predicted[j]
        crowd = far & (np.abs(ends - np.median(ends[far] if far.any() else 0)) < 0.1 * ends)
        if predicted[j] and crowd.sum() >= 20 and (gap := _gap(ends, crowd, 0.25)):
            return Split(
                int(np.sum(ends > gap / 2)),
                f"the replicas hop between solutions. {_how_many(ends, gap)} The theorems are "
                "about one solution: take smaller steps, or project onto its basin.",
            )
    return None


def lost(iterates: Residuals, trusts_model: bool) -> int:
    """How many were far from the median replica half way, and have come no nearer since.

    Far goes by the predicted spread or, where the model may be wrong, by the replicas' own.
    """
    halfway = max(np.searchsorted(iterates.n, iterates.n[-1] / 2, "right") - 1, 0)
    found = np.zeros(iterates.scaled.shape[1], dtype=bool)
    for own in iterates.defined:
        errors = own.scaled[[halfway, -1]] * np.sqrt(own.unit[[halfway, -1], None, None])
        before, now = np.linalg.norm(errors - np.median(errors, axis=1, keepdims=True), axis=-1)
        spread = np.sqrt(own.predicted_variance[halfway] * own.unit[halfway])
        spread = spread if trusts_model else max(spread, np.median(before))
        found |= (before > _LOST * spread) & (now > 0.7 * before)
    return int(found.sum())


def heavy_tails(whole: Residuals) -> str | None:
    """Late in the run, some replica was further out than a normal error ever is."""
    for own in whole.defined:
        errors = own.scaled[whole.late]
        squares = np.sum((errors - np.median(errors, axis=1, keepdims=True)) ** 2, axis=-1)
        # Its own square is left out of the mean, which it could otherwise never be far above.
        rest = (squares.sum(axis=1, keepdims=True) - squares) / (squares.shape[1] - 1)
        if (largest := np.max(squares / rest.clip(1e-300))) > _OUTLIER * (1 + 50 / len(squares.T)):
            return (
                f"The errors have heavy tails: one replica's {own.symbol} was "
                f"{np.sqrt(largest):.0f} standard deviations out. Rare large samples then carry "
                "much of the variance, so a measured one may be far off with the model right. "
                "Where the noise is bounded, a longer run thins the tails. Otherwise clip it."
            )
    return None


def _mode(values: Array) -> float:
    """The middle of the tightest quarter. The median of two equal crowds lies between them."""
    ordered, count = np.sort(values), len(values) // 4
    first = np.argmin(ordered[count:] - ordered[: len(values) - count])
    return float(ordered[first + count // 2])


def _gap(ends: Array, apart: Array, share: float) -> float:
    """How far those `apart` are, if at most this share of their number is half way. Else 0."""
    gap = float(np.median(ends[apart])) if apart.any() else 0.0
    return gap * (np.sum((ends > 0.4 * gap) & (ends < 0.6 * gap)) <= share * apart.sum())


def _how_many(ends: Array, gap: float) -> str:
    away = f"ended about {gap:.2g} away from the others"
    return f"Of {len(ends):,}, {np.sum(ends > gap / 2):,} {away}."
