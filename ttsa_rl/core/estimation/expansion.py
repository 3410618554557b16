"""Where the observer evaluates the rule next, and how far it perturbs it.

The nearer the expansion point is to the solution, the less is left for one Newton step to do. A
recent average is safe but biased, and may be far behind. So the expansion point is the Newton
step's own target, once that is known better than its distance from the average.
"""

from collections.abc import Sequence

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.estimation.tallies import Tally
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.theory.matrices import as_matrix

# The sums of the iterates at recent snapshots.
Sums = Sequence[tuple[int, Array]]
# The last three quarters of the run.
EPOCHS = 6
_FEWEST_PERTURBATIONS = 15
_AGREEMENT = 0.5
_UNEXPLAINED = 4
# An epoch should find each diagonal entry of Q to a tenth, if a tenth of its perturbations suffice.
_RESPONSES, _RESPONDING = 100, 0.1


def next_point(recursion: Recursion, epochs: Sequence[Tally], sums: Sums, average: Array) -> Array:
    """A row for each replica."""
    if len(recent := epochs[-EPOCHS:]) < EPOCHS:
        return average
    alternate = recent[::2], recent[1::2]
    live = np.any([epoch.touched for epoch in recent], axis=0)
    trusted = live.any(axis=1)
    for half in alternate:
        perturbations = np.sum([epoch.perturbations for epoch in half], axis=0)
        trusted &= np.all(perturbations >= _FEWEST_PERTURBATIONS, axis=1, where=live)
    # A saturated policy looks like a root, but the run's own samples then say nothing of it.
    trusted &= ~recent[-1].far_from_policy
    if not (trusted.any() and np.all(sum(epoch.summed for epoch in recent))):
        return average
    # Only now, since adding up the matrices is most of the cost of a short epoch.
    whole = Tally.total(halves := [Tally.total(half) for half in alternate])
    shares = [epoch.summed[:, None] / whole.summed[:, None] for epoch in recent]
    expansion_point = sum(share * epoch.expansion_point for share, epoch in zip(shares, recent))
    probed = sum(share[:, 0] * _length(epoch.probe) ** 2 for share, epoch in zip(shares, recent))
    with np.errstate(all="ignore"):
        step, curvature = _solved(whole.Q(), live, whole.mean, whole.curvature)
        (first,), (second,) = (_solved(half.Q(), live, whole.mean) for half in halves)
        # Curvature grows as the square of the distance.
        bent = _length(curvature) * np.maximum(1, _length(step) ** 2 / probed)
        target = expansion_point - step
        trusted &= _length(first - second) + bent < _AGREEMENT * _length(target - average)
        root = np.where(trusted[:, None] & live, target, average)
        trusted &= ~is_another_root(recursion, whole, sums, root, slice(None))
    for replica in np.flatnonzero(trusted):
        trusted[replica] = recursion.spec.allows(target[replica])
    return np.where(trusted[:, None], root, average)


def is_another_root(
    recursion: Recursion, whole: Tally, sums: Sums, root: Array, rows: slice
) -> Array:
    """Whether the run is at rest where Q says that the rule should be driving it to `root`.

    Newton's method may find an unstable root, or one in another basin. `whole` and `root` are for
    these rows of the replicas.
    """
    sizes, times = recursion.step_sizes, np.array([n for n, _ in sums])
    totals, length = np.array([total[rows] for _, total in sums]), times[-1] - times[0]
    averages = np.diff(totals, axis=0) / np.diff(times)[:, None, None]
    average, Q, steps = (totals[-1] - totals[0]) / length, whole.Q(), np.zeros_like(root)
    for own in sizes.blocks:
        gain = np.abs(as_matrix(own.gain)).sum(axis=1)
        steps[:, own.part] = recursion.present_step(own, rows) * gain
    promised = np.einsum("rij,rj->ri", Q, average - root)
    # The run may be on its way, and its own noise biases the rule's mean.
    moving = np.ptp(averages, axis=0) / np.maximum(steps * length / 2, 1e-300)
    relaxation = np.abs(steps * np.einsum("rii->ri", Q)).max(axis=1, keepdims=True)
    spread = np.sqrt(np.einsum("rii->ri", whole.Gamma(False)) * (relaxation + 1 / length))
    spread += np.einsum("rij,rj->ri", np.abs(Q), np.abs(recursion.iterate(rows) - average))
    rounding = 1e-9 * np.einsum("rij,rj->ri", np.abs(Q), np.abs(root))
    return np.any(
        whole.touched & (np.abs(promised) > _UNEXPLAINED * (moving + spread) + rounding), 1
    )


def next_perturbation(
    perturbation: Array, epoch: Tally, error: Array, n: int, steered: bool
) -> Array:
    """For each replica and coordinate, given the expansion point's likely error.

    A tiny perturbation is best, since it steps over no kink. But a rule with a jump, such as a
    quantile's, would never feel it. So a perturbation shrinks while enough of them are felt, and
    otherwise grows, up to a limit that falls more slowly than the error. Noise that is `steered` by
    the iterates may jump while the rest of the rule responds to every perturbation, so it always
    gets that limit.
    """
    felt, longest = np.diagonal(epoch.responses(), axis1=1, axis2=2), error * n**0.2
    touching = epoch.tries() * epoch.touches / np.maximum(epoch.summed, 1)[:, None]
    wanted = np.minimum(_RESPONSES, _RESPONDING * touching)
    factor = np.clip(wanted / np.maximum(felt, 1e-9), 0.25, 2)
    return np.where((felt > 0) & (not steered), np.minimum(factor * perturbation, longest), longest)


def _length(rows: Array) -> Array:
    return np.linalg.norm(rows, axis=1)


def _solved(Q: Array, live: Array, *vectors: Array) -> Array:
    """Q⁻¹ times each vector, on the coordinates that move. NaN for a replica's singular Q."""
    Q = np.where(live[:, :, None] & live[:, None], Q, -np.eye(live.shape[1]))
    sides = np.dstack(vectors)
    regular = np.isfinite(np.linalg.slogdet(Q).logabsdet)
    solved = np.full_like(sides, np.nan)
    solved[regular] = np.linalg.solve(Q[regular], sides[regular])
    return np.moveaxis(solved, -1, 0)
