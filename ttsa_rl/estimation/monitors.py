"""The monitors behind intervals and estimates. Neither changes the iterates."""

from functools import partial

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError, TooLarge
from ttsa_rl._inputs import Array
from ttsa_rl.core.protocols import Arrays, Monitor, WatcherFactory
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.core.spec import Spec
from ttsa_rl.core.steps import SNAPSHOTS
from ttsa_rl.estimation import observer
from ttsa_rl.estimation.tallies import Tally
from ttsa_rl.storage.records import Estimation, RunRecord

DENSE_LIMIT = 512
# An epoch runs from one snapshot to the next, so estimates use the last nine tenths of a run.
_EPOCHS = 10
_MOST_MARKS = 64


class Marks(Monitor):
    """The sum of the iterates at evenly spaced steps. Every run that estimates anything has it."""

    def __init__(self, options: Estimation) -> None:
        self.options = options
        self._sums: dict[int, Array] = {}

    def floats_per_replica(self, size: int) -> float:
        return _MOST_MARKS * size

    def next_stop(self, n: int) -> int:
        return (n // _spacing(n) + 1) * _spacing(n)

    def on_stop(self, recursion: Recursion) -> None:
        spacing = _spacing(recursion.n)
        if recursion.n % spacing == 0:
            self._sums = {n: total for n, total in self._sums.items() if n % spacing == 0}
            self._sums[recursion.n] = recursion.sum()

    def save(self, record: RunRecord) -> None:
        record.estimation, record.marks = self.options, list(self._sums.items())

    def restore(self, record: RunRecord) -> None:
        self._sums = dict(record.marks)

    def path(self, recursion: Recursion, replica: int) -> tuple[Array, Array]:
        """Times since the burn-in, and the sums of the iterates up to them."""
        start, now = recursion.step_sizes.window_start(recursion.n), recursion.sum(replica)
        points = {start: recursion.sums[start][replica] if start else np.zeros_like(now)}
        points |= {n: total[replica] for n, total in self._sums.items() if n > start}
        points[recursion.n] = now
        return np.array(list(points)) - start, np.array(list(points.values())) - points[start]


def _spacing(n: int) -> int:
    return max(32, 1 << (n // _MOST_MARKS).bit_length())


class Estimator(Monitor):
    """Keeps the observer's tallies epoch by epoch, and moves its anchor between epochs."""

    def __init__(self, spec: Spec, options: Estimation) -> None:
        self._probe = 0.0 if options.probe is None else _inputs.positive(options.probe, "probe")
        self._thin = not (self._probe or options.self_tune)
        self.epochs: list[Tally] = []
        # The sums of the iterates at the last few snapshots.
        self._recent: list[tuple[int, Array]] = []
        if (size := len(spec.start)) > DENSE_LIMIT:
            raise TooLarge(
                f"Estimating Q and Γ takes dense matrices, and {size:,} coordinates are past the "
                f'limit of {DENSE_LIMIT}. Use random scaling: estimate="random-scaling", or '
                "--intervals random-scaling."
            )
        if not spec.traits.repeatable and not self._probe:
            raise InputError(
                "A black box cannot be asked twice about one sample, so estimating Q takes extra "
                "calls near the solution. Allow them with probe=0.1, or another distance."
            )

    def floats_per_replica(self, size: int) -> float:
        return 5 * (_EPOCHS + 3) * size**2

    def new_arrays(self, recursion: Recursion) -> Arrays:
        self._recent = [(0, np.zeros_like(recursion.arrays["z"]))]
        return observer.new_arrays(recursion.arrays["z"], recursion.arrays["work"])

    def watcher(self, spec: Spec) -> WatcherFactory:
        remembers = spec.traits.remembers
        return partial(observer.observer_on, self._probe, remembers, self._thin and not remembers)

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
        touched = np.any([epoch.touched for epoch in self.epochs], axis=0)
        moved = recursion.arrays["z"] != recursion.spec.start
        observer.set_anchor(recursion.arrays, (total - before) / (last - first), touched | moved)

    def save(self, record: RunRecord) -> None:
        record.epochs, record.recent = list(self.epochs), self._recent

    def restore(self, record: RunRecord) -> None:
        self.epochs, self._recent = [Tally(*epoch) for epoch in record.epochs], record.recent
