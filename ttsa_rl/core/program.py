"""A run's recipe, apart from its state: all that a worker needs to advance some replicas."""

import copy
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core import gains
from ttsa_rl.core.loop import RULE_METHODS, BothWatchers, WatcherFactory, advance
from ttsa_rl.core.protocols import LANES, Arrays, Gain, Replicas, Sampler, World
from ttsa_rl.core.spec import Spec
from ttsa_rl.core.steps import BlockSteps, StepSizes
from ttsa_rl.jit.kernel import Kernel, Mode
from ttsa_rl.jit.native import apart

_SMALL = 2**16
# Fewer replicas are quicker one by one than in a group whose other lanes are idle.
_WORTH_GROUPING = 4


@dataclass
class Shard:
    """Some replicas: arrays with a row for each, and their live environments, if any."""

    arrays: Arrays
    worlds: list[World]

    def __len__(self) -> int:
        return len(self.arrays["z"])

    def replicas(self) -> Replicas:
        return Replicas(*(self.arrays[name] for name in Replicas._fields))

    def take(self, rows: slice) -> "Shard":
        """Large arrays are shared. Small ones are copied, to keep threads' writes apart."""

        def own(values: Array) -> Array:
            if values.nbytes > _SMALL:
                return values
            copied = apart(*values.shape, dtype=values.dtype)
            copied[...] = values
            return copied

        return Shard({k: own(v[rows]) for k, v in self.arrays.items()}, self.worlds[rows])

    def put(self, rows: slice, shard: "Shard") -> None:
        for name, values in shard.arrays.items():
            if not np.may_share_memory(values, self.arrays[name]):
                self.arrays[name][rows] = values
        self.worlds[rows] = shard.worlds


class Program:
    def __init__(
        self, spec: Spec, step_sizes: StepSizes, watchers: list[WatcherFactory], replicas: int = 1
    ) -> None:
        self._width = LANES if replicas >= _WORTH_GROUPING else 1
        self.spec, self._step_sizes, self._watchers = spec, step_sizes, watchers
        self.kernel = Kernel(advance, spec.rule, RULE_METHODS)
        if not spec.traits.repeatable:
            self.kernel.give_up("")

    def __call__(self, shard: Shard, start: int, stop: int) -> Shard:
        """Advance the shard, in place, from step `start` to step `stop`."""
        if len(shard) > 1 and shard.worlds and shard.worlds[0].takes_turns():
            for rows in (slice(r, r + 1) for r in range(len(shard))):
                shard.put(rows, self(shard.take(rows), start, stop))
            return shard
        with self._sampler(shard) as sampler:
            self.kernel(*self._arguments(shard, sampler, start, stop - start))
        return shard

    def rehearse(self, arrays: Arrays, steps: int = 1, compiled: bool = False) -> Array:
        """Where a new replica with a copy of these arrays gets to."""
        trial = self._begun(arrays)
        call = self.kernel if compiled else self.kernel.interpret
        with self._sampler(trial) as sampler:
            call(*self._arguments(trial, sampler, 1, steps))
        return trial.arrays["z"]

    def compile_checked(self, arrays: Arrays) -> None:
        """Take a step interpreted, where a mistake gets Python's own error, and then compiled."""
        expected, trial = self.rehearse(arrays), self._begun(arrays)
        with self._sampler(trial) as sampler:
            self.kernel.prepare(*self._arguments(trial, sampler, 0, 1))
        if self.kernel.mode is Mode.INTERPRETED or not self.spec.traits.seeded:
            return
        start, found = arrays["z"], self.rehearse(arrays, compiled=True)
        slack = 1e-5 * np.abs(expected - start).max() + 1e-12
        differs = np.isfinite(slack) and not np.abs(found - expected).max() <= slack
        # Features with noise of their own differ between two interpreted steps too.
        if differs and np.array_equal(expected, self.rehearse(arrays)):
            self.kernel.give_up(
                "its compiled form gives other numbers (there an integer to a negative power is 0, "
                "integers can overflow, and a list is an array)"
            )

    def _sampler(self, shard: Shard) -> AbstractContextManager[Sampler]:
        return self.spec.sampling.sampler(shard.worlds, shard.arrays["work"], self._width)

    def _begun(self, arrays: Arrays) -> Shard:
        own = copy.deepcopy(arrays)
        return Shard(own, self.spec.sampling.worlds(own["stream"], own["work"]))

    def _arguments(self, shard: Shard, sampler: Sampler, first: int, count: int) -> list[object]:
        movers = [self._gain(own, shard.arrays) for own in self._step_sizes.blocks]
        watchers = [build(shard.arrays) for build in self._watchers]
        watcher = reduce(BothWatchers, watchers) if watchers else None
        buffer = apart(2, len(self.spec.start))
        return [self.spec.layout, sampler, *movers, watcher, shard.replicas(), buffer, first, count]

    def _gain(self, own: BlockSteps, arrays: Arrays) -> Gain:
        clock = gains.Clock.of(own.schedule)
        if (name := f"{own.block.key}_gain") in arrays:
            return gains.Matrix(arrays[name], clock)
        if own.gain.ndim == 2:
            return gains.Matrix(own.gain.T[None].copy(), clock)
        gain: Array | None = own.gain
        schedule = own.schedule
        if len(own.gain) and own.gain.min() == own.gain.max() > 0:
            gain, schedule = None, replace(schedule, scale=schedule.scale * own.gain[0])
        if self._step_sizes.per_visit:
            return gains.PerVisit(gain, gains.per_visit_sizes(schedule), apart(len(own.gain)))
        return gains.Diagonal(gain, gains.Clock.of(schedule))
