"""The monitor that keeps a run's path, coarsely."""

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.recursion import Monitor, Recursion
from ttsa_rl.core.storage.records import Estimation, RunRecord

MOST_MARKS = 64


class Marks(Monitor):
    """The sum of the iterates at evenly spaced steps. Every run that estimates anything has it."""

    def __init__(self, options: Estimation) -> None:
        self.options = options
        self._sums: dict[int, Array] = {}

    def floats_per_replica(self, size: int) -> float:
        return MOST_MARKS * size

    def next_stop(self, n: int) -> int:
        return (n // mark_spacing(n) + 1) * mark_spacing(n)

    def on_stop(self, recursion: Recursion) -> None:
        spacing = mark_spacing(recursion.n)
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


def mark_spacing(n: int) -> int:
    return max(32, 1 << (n // MOST_MARKS).bit_length())
