"""A run's recipe, apart from its state: all that a worker needs to advance some replicas."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core import gains
from ttsa_rl.core.jit.kernel import INTERPRETED, Kernel
from ttsa_rl.core.jit.native import apart
from ttsa_rl.core.loop import RULE_METHODS, Replicas, advance
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.steps import Steps

# The step sizes of this many steps fit in the cache, and are shared by all replicas.
_STRETCH = 2**14
_SMALL = 2**16


@dataclass
class Shard:
    """Some replicas: arrays with a row for each, and their live environments, if any."""

    arrays: dict[str, Array]
    worlds: list[Any]

    def __len__(self) -> int:
        return len(self.arrays["z"])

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
    """`observer`, if given, builds from a shard's arrays a part that watches every sample."""

    def __init__(self, problem: Problem, steps: Steps, observer: Any = None) -> None:
        self.problem, self.steps, self.observer = problem, steps, observer
        self.layout = problem._start()[1]
        self.kernel = Kernel(advance, problem, RULE_METHODS)

    def __call__(self, shard: Shard, start: int, stop: int) -> Shard:
        """Advance the shard, in place, from step `start` to step `stop`."""
        with self.problem._sampler(shard.worlds, shard.arrays["work"]) as sampler:
            for first in range(start, stop, _STRETCH):
                self.kernel(*self._arguments(shard, sampler, first, min(_STRETCH, stop - first)))
        return shard

    def rehearse(self, shard: Shard, steps: int = 1, compiled: bool = False) -> Array:
        """Where a copy of the shard gets to."""
        trial = copy.deepcopy(shard)
        call = self.kernel if compiled else self.kernel.interpret
        with self.problem._sampler(trial.worlds, trial.arrays["work"]) as sampler:
            call(*self._arguments(trial, sampler, 1, steps))
        return trial.arrays["z"]

    def compile_checked(self, trial: Shard) -> None:
        """Take a step interpreted, where a mistake gets Python's own error, and then compiled."""
        expected = self.rehearse(trial)
        self.compile(trial)
        if self.kernel.mode == INTERPRETED:
            return
        start, found = trial.arrays["z"], self.rehearse(trial, compiled=True)
        slack = 1e-5 * np.abs(expected - start).max() + 1e-12
        if np.isfinite(slack) and not np.abs(found - expected).max() <= slack:
            self.kernel.give_up(
                "its compiled form gives other numbers (an integer to a negative power is 0 there, "
                "and integers can overflow: use floats)"
            )

    def compile(self, shard: Shard) -> None:
        with self.problem._sampler(shard.worlds, shard.arrays["work"]) as sampler:
            self.kernel.prepare(*self._arguments(shard, sampler, 0, 1))

    def _arguments(self, shard: Shard, sampler: Any, first: int, count: int) -> tuple[Any, ...]:
        arrays = shard.arrays
        n = np.arange(first + 1, first + count + 1, dtype=float)
        movers: list[Any] = []
        for block, schedule, gain in zip(("theta", "mu"), self.steps.schedules, self.steps.gains):
            if f"{block}_gain" in arrays:
                movers.append(gains.Matrix(arrays[f"{block}_gain"], schedule(n)))
            elif gain.ndim == 2:
                movers.append(gains.Matrix(gain.T[None].copy(), schedule(n)))
            elif self.steps.per_visit:
                movers.append(
                    gains.PerVisit(gain, gains.per_visit_steps(schedule), apart(len(gain)))
                )
            else:
                movers.append(gains.Diagonal(gain, schedule(n)))
        observer = self.observer(arrays) if self.observer else None
        state = Replicas(*(arrays[name] for name in Replicas._fields))
        buffer = apart(2, state.z.shape[1])
        return self.layout, sampler, *movers, observer, state, buffer, first, count
