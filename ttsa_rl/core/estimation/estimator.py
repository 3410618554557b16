"""The monitor that estimates Q, Γ and the bias. It does not change the iterates."""

from functools import partial

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError, TooLarge
from ttsa_rl._inputs import Array
from ttsa_rl.core.estimation import expansion, observer
from ttsa_rl.core.estimation.tallies import Tally
from ttsa_rl.core.recursion import Monitor, Recursion
from ttsa_rl.core.spec import Spec
from ttsa_rl.core.stepping.loop import WatcherFactory
from ttsa_rl.core.stepping.state import Arrays
from ttsa_rl.core.steps import SNAPSHOTS
from ttsa_rl.core.storage.records import Estimation, RunRecord

DENSE_LIMIT = 512
# An epoch runs from one snapshot to the next, so estimates use the last nine tenths of a run.
_EPOCHS = 10


class Estimator(Monitor):
    """Keeps the observer's tallies epoch by epoch, and moves its expansion point between epochs."""

    calls_the_rule, cost = True, 10
    optional_arrays = ("echo",)

    def __init__(self, spec: Spec, options: Estimation) -> None:
        self._perturbation = (
            0.0 if options.probe is None else _inputs.positive(options.probe, "probe")
        )
        # Self-tuned gains are made from the tallies. There the expansion point is always the
        # average, or the correction would move the iterates.
        self._tunes = options.self_tune
        self.epochs: list[Tally] = []
        # The sums of the iterates at the last few snapshots.
        self._recent: list[tuple[int, Array]] = []
        if (size := len(spec.start)) > DENSE_LIMIT:
            raise TooLarge(
                f"Estimating Q and Γ takes dense matrices, and {size:,} coordinates are past the "
                f'limit of {DENSE_LIMIT}. Use random scaling: estimate="random-scaling", or '
                "--intervals random-scaling."
            )
        if not spec.repeatable and not self._perturbation:
            raise InputError(
                "A black box cannot be asked twice about one sample, so estimating Q takes extra "
                "calls near the solution. Allow them with probe=0.1, or another distance."
            )

    def floats_per_replica(self, size: int) -> float:
        return 6 * (_EPOCHS + 3) * size**2

    def new_arrays(self, recursion: Recursion) -> Arrays:
        self._recent = [(0, np.zeros_like(recursion.arrays["z"]))]
        return observer.new_arrays(recursion.arrays["z"], recursion.arrays["work"])

    def watcher(self, spec: Spec) -> WatcherFactory:
        thin = not (self._perturbation or self._tunes or spec.remembers)
        least = 1e-6 if self._tunes else 0.0
        settings = self._perturbation, least, spec.remembers, thin, spec.repeatable
        return partial(observer.observer_on, settings)

    def on_stop(self, recursion: Recursion) -> None:
        if recursion.n not in SNAPSHOTS:
            return
        ended = Tally.within(recursion.arrays)
        self.epochs = [*self.epochs[1 - _EPOCHS :], Tally(*map(np.copy, ended))]
        for field in ended:
            field[:] = 0
        # Three epochs make up the last half of the run.
        self._recent = [*self._recent[-3:], (recursion.n, recursion.sum())]
        (first, before), (last, total) = self._recent[0], self._recent[-1]
        self._aim(recursion, (total - before) / (last - first))

    def strays(self, recursion: Recursion, root: Array, rows: slice) -> Array:
        """For these replicas, whether `root` is not the one that the run is near or heading for."""
        if self._tunes or len(self._recent) < 4:
            return np.zeros(len(root), dtype=bool)
        whole = Tally.total([epoch.of(rows) for epoch in self.epochs[-expansion.EPOCHS :]])
        with np.errstate(all="ignore"):
            return expansion.is_another_root(recursion, whole, self._recent, root, rows)

    def _aim(self, recursion: Recursion, average: Array) -> None:
        """Set the observer up for the next epoch."""
        arrays, epochs, n = recursion.arrays, self.epochs, recursion.n
        expansion_point = average
        if not self._tunes:
            expansion_point = expansion.next_point(recursion, epochs, self._recent, average)
        # The expansion point's move since the run was half as long is about as large as its error.
        moves = [expansion_point - epoch.expansion_point for epoch in epochs[-4:]]
        touched = np.any([epoch.touched for epoch in epochs], axis=0)
        moved = arrays["z"] != recursion.spec.start
        observer.set_expansion_point(arrays, expansion_point, moves[-3:][0], touched | moved)
        perturbation = arrays["scratch"][:, observer.PERTURBATION]
        if self._tunes:
            perturbation[:] = 0.7 * perturbation + 0.15 * np.abs(arrays["z"] - expansion_point)
            return
        error = np.sqrt(np.mean(np.square(moves), axis=0))
        # Above rounding, even where the solution is known to be exactly 0, as for TDC's μ.
        least = 1e-9 * np.abs(expansion_point) + 1e-6 * (
            error + np.abs(arrays["z"] - expansion_point)
        )
        steered = recursion.spec.steered
        wanted = expansion.next_perturbation(perturbation, epochs[-1], error, n, steered)
        perturbation[:] = np.maximum(wanted, least)
        touches = np.sum([epoch.touches for epoch in epochs], axis=0)
        observer.set_rarity(arrays, touches, np.sum([epoch.summed for epoch in epochs], axis=0))
        correlation = epochs[-1].cycle_correlation().max(axis=1)
        observer.fit_batches(arrays, correlation, epochs[-1].cycles, n)

    def save(self, record: RunRecord) -> None:
        record.epochs, record.recent = list(self.epochs), self._recent

    def restore(self, record: RunRecord) -> None:
        self.epochs, self._recent = [Tally(*epoch) for epoch in record.epochs], record.recent
