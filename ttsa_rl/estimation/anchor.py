"""Where the observer evaluates the rule next, and how far it nudges.

The nearer the anchor is to the solution, the less is left for one Newton step to do. A recent
average is safe but biased, and may be far behind. So the anchor is the Newton step's own target,
once that is known better than its distance from the average.
"""

from collections.abc import Sequence

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.spec import Spec
from ttsa_rl.estimation.tallies import Tally

# The last three quarters of the run.
_EPOCHS = 6
_FEWEST_NUDGES = 15
_AGREEMENT = 0.5
# An epoch should find each diagonal entry of Q to a tenth, if a tenth of its nudges suffice.
_RESPONSES, _RESPONDING = 100, 0.1


def next_anchor(spec: Spec, epochs: Sequence[Tally], average: Array) -> Array:
    """A row for each replica."""
    whole = Tally.total(recent := epochs[-_EPOCHS:])
    if len(recent) < _EPOCHS or not whole.summed.all():
        return average
    live, shares = (
        whole.touched,
        [epoch.summed[:, None] / whole.summed[:, None] for epoch in recent],
    )
    anchor = sum(share * epoch.anchor for share, epoch in zip(shares, recent))
    probed = sum(share[:, 0] * _length(epoch.probe) ** 2 for share, epoch in zip(shares, recent))
    halves = Tally.total(recent[::2]), Tally.total(recent[1::2])
    with np.errstate(all="ignore"):
        step, bend = _solved(whole.Q(), live, whole.mean, whole.bend)
        (first,), (second,) = (_solved(half.Q(), live, whole.mean) for half in halves)
        # A bend grows as the square of the distance.
        bent = _length(bend) * np.maximum(1, _length(step) ** 2 / probed)
        target = anchor - step
        trusted = _length(first - second) + bent < _AGREEMENT * _length(target - average)
    nudges = np.where(live, np.minimum(*(half.nudges for half in halves)), np.inf).min(axis=1)
    # A saturated policy looks like a root, but the run's own samples then say nothing of it.
    trusted &= (nudges >= _FEWEST_NUDGES) & ~recent[-1].far_from_policy
    for replica in np.flatnonzero(trusted):
        trusted[replica] = spec.allows(target[replica])
    return np.where(trusted[:, None] & live, target, average)


def next_nudge(nudge: Array, epoch: Tally, error: Array, n: int) -> Array:
    """For each replica and coordinate, given the anchor's likely error.

    A tiny nudge is best, since it steps over no kink. But a rule with a jump, such as a quantile's,
    would never feel it. So a nudge shrinks while enough of them are felt, and otherwise grows, up
    to a limit that falls more slowly than the error.
    """
    felt, longest = np.diagonal(epoch.responses(), axis1=1, axis2=2), error * n**0.2
    touching = epoch.tries() * epoch.touches / np.maximum(epoch.summed, 1)[:, None]
    wanted = np.minimum(_RESPONSES, _RESPONDING * touching)
    factor = np.clip(wanted / np.maximum(felt, 1e-9), 0.25, 2)
    return np.where(felt > 0, np.minimum(factor * nudge, longest), longest)


def _length(rows: Array) -> Array:
    return np.linalg.norm(rows, axis=1)


def _solved(Q: Array, live: Array, *vectors: Array) -> Array:
    """Q⁻¹ times each vector, on the coordinates that move. NaN for a replica's singular Q."""
    Q, sides = (
        np.where(live[:, :, None] & live[:, None], Q, -np.eye(live.shape[1])),
        np.dstack(vectors),
    )
    regular = np.isfinite(np.linalg.slogdet(Q).logabsdet)
    solved = np.full_like(sides, np.nan)
    solved[regular] = np.linalg.solve(Q[regular], sides[regular])
    return np.moveaxis(solved, -1, 0)
