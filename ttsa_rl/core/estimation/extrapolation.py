"""A second recursion on the same samples, with half the steps. It measures the average's bias.

The two averages share their noise to first order, and a bias is about proportional to the steps.
So twice their difference is the bias (Richardson's extrapolation), and it needs no Q. The half-step
run also remembers twice as long, so the two paths part if the run is short beside that memory.
"""

from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.estimation import weights
from ttsa_rl.core.estimation.marks import MOST_MARKS, mark_spacing
from ttsa_rl.core.recursion import Monitor, Recursion
from ttsa_rl.core.spec import Spec
from ttsa_rl.core.stepping.loop import Stepper, WatcherFactory
from ttsa_rl.core.stepping.protocols import RESTATED_LANES
from ttsa_rl.core.stepping.state import ENDED, Arrays, Replicas
from ttsa_rl.core.storage.records import RunRecord
from ttsa_rl.jit.parts import borrows

# A larger weight would throw the half-step run out of its stable range of steps.
_LARGEST_WEIGHT = 4.0
# The observer has the others.
_LANE = RESTATED_LANES - 1
_OWN = ("z", "moment", "visits", "work", "failure")


class RichardsonRomberg(Monitor):
    calls_the_rule = True

    def __init__(self) -> None:
        # The step at which it split off, and how far the run's sums have drawn ahead of its own.
        self._since = 0
        self._gaps: dict[int, Array] = {}

    def floats_per_replica(self, size: int) -> float:
        return (MOST_MARKS + 10) * size

    def new_arrays(self, recursion: Recursion) -> Arrays:
        arrays = {f"twin_{name}": recursion.arrays[name].copy() for name in _OWN}
        return arrays | {"twin_weight": np.zeros((recursion.replicas, weights.ROW_SIZE))}

    def watcher(self, spec: Spec) -> WatcherFactory | None:
        """A black box has no sample to share."""
        return _twin_on if spec.repeatable else None

    def on_stop(self, recursion: Recursion) -> None:
        def needed(n: int) -> bool:
            return n in recursion.sums or n % mark_spacing(recursion.n) == 0

        if needed(recursion.n):
            self._gaps = {n: gap for n, gap in self._gaps.items() if needed(n)}
            self._gaps[recursion.n] = _gap(recursion, slice(None))

    def save(self, record: RunRecord) -> None:
        record.twin_since, record.twin_gaps = self._since, list(self._gaps.items())

    def restore(self, record: RunRecord) -> None:
        self._since, self._gaps = record.twin_since, dict(record.twin_gaps)

    def gaps(self, recursion: Recursion, replica: int, times: Array) -> Array | None:
        """The run's sums less the half-step run's, on `Marks.path`. None if there is none."""
        start = recursion.n - times[-1]
        diverged = recursion.arrays["twin_failure"][replica, ENDED]
        if diverged or start < self._since or not recursion.spec.repeatable:
            return None
        now = _gap(recursion, replica)
        gaps = [self._gaps[n][replica] if n > self._since else 0 * now for n in start + times[:-1]]
        return np.array([*gaps, now]) - gaps[0]


def _gap(recursion: Recursion, rows: int | slice) -> Array:
    own = recursion.n * recursion.arrays["twin_z"][rows] - recursion.arrays["twin_moment"][rows]
    return recursion.sum(rows) - own


@borrows
class _TwinWatcher(NamedTuple):
    state: Replicas
    weight: Array

    def watch(self, stepper: Stepper, sample: object, r: int, n: int) -> None:
        state, sampler, layout = self.state, stepper.rule.sampler, stepper.rule.layout
        if not state.failure[r, ENDED]:
            own = sampler.restate(layout, state.z[r], sample, state.work[r], _LANE)
            ratio = sampler.likelihood_ratio(own, sample)
            weight = weights.reweigh(self.weight[r], sampler.regeneration_state(sample), ratio, n)
            stepper.step(state, own, min(weight, _LARGEST_WEIGHT) / 2, r, n)


def _twin_on(arrays: Arrays) -> _TwinWatcher:
    own = {name: arrays[f"twin_{name}"] for name in _OWN}
    return _TwinWatcher(Replicas(stream=arrays["stream"], **own), arrays["twin_weight"])
