"""Replicas of one recursion: their state, their snapshots, and how they advance."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple, Self

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._display import Displayable, Summary, brief
from ttsa_rl._errors import DivergenceError, InputError, RunWarning
from ttsa_rl._inputs import Array
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.program import Program, Shard
from ttsa_rl.core.progress import deferred_interrupt, progress_bar
from ttsa_rl.core.steps import SNAPSHOTS
from ttsa_rl.core.streams import new_streams
from ttsa_rl.core.workers import workforce

# Work is handed out in pieces of about this length, which bounds the wait after Ctrl-C.
_PIECE_SECONDS = 0.4
# Snapshots are thinned, down to one a decade, so that those of 10⁶ steps fit in this many numbers.
_HISTORY_BUDGET = 1e7

RUN_OPTIONS = ("progress", "workers", "client")


def check_run_options(options: dict[str, Any]) -> None:
    for name in options:
        _inputs.choice(name, "argument", RUN_OPTIONS)


class History(NamedTuple):
    """Snapshots at log-spaced steps. Arrays are indexed [snapshot, replica, coordinate]."""

    steps: Array
    theta: Array
    mu: Array
    theta_average: Array
    mu_average: Array


class Recursion(Displayable):
    """The engine behind `ttsa_rl.Run`, which documents the arguments."""

    def __init__(self, problem: Problem, replicas: int, seed: int, steps: dict[str, Any]) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"Expected an instance of a Problem or an Agent, not {problem!r}.")
        self.problem = problem
        self.replicas = _inputs.count(replicas, "replicas")
        self.seed = _inputs.count(seed, "seed", 0, 2.0**128)
        self.steps = 0
        self.seconds = 0.0
        self._steps = problem._steps(**steps)
        start, self._layout = problem._start()
        work = problem._first_work()
        self._thinning = int(min(10, 1 + 120 * self.replicas * len(start) // _HISTORY_BUDGET))
        _inputs.require_memory(
            self.replicas * self._floats_per_replica(len(start), len(work)),
            f"{self.replicas:,} replicas of {len(start):,} coordinates",
            "Use fewer replicas or fewer features.",
        )
        arrays = {
            "z": np.tile(start, (self.replicas, 1)),
            "moment": np.zeros((self.replicas, len(start))),
            "visits": np.zeros((self.replicas, len(start) * self._steps.per_visit)),
            "stream": new_streams(self.seed, self.replicas),
            "work": np.tile(work, (self.replicas, 1)),
            "failure": np.zeros((self.replicas, 2), dtype=np.int64),
        }
        self._state = Shard(arrays, problem._worlds(arrays["stream"], arrays["work"]))
        # The sum of the iterates up to each step at which an average may yet begin.
        self._sums: dict[int, Array] = {}
        self._snapshots: dict[int, Array] = {}
        self._pace = 64
        self._torn = False

    @property
    def theta(self) -> Array:
        """θ_n, a row for each replica. A diverged replica's row is NaN."""
        return self._blocks(self._iterate())[0]

    @property
    def mu(self) -> Array:
        return self._blocks(self._iterate())[1]

    @property
    def theta_average(self) -> Array:
        """The average (40) of θ after the burn-in, a row for each replica."""
        return self._blocks(self._average())[0]

    @property
    def mu_average(self) -> Array:
        return self._blocks(self._average())[1]

    @property
    def diverged(self) -> Array:
        """For each replica, whether it diverged."""
        return self._state.arrays["failure"][:, 0] > 0

    @property
    def history(self) -> History:
        steps, iterates, averages = self._trajectory()
        return History(steps, *self._blocks(iterates), *self._blocks(averages))

    def advance(
        self,
        steps: int,
        *,
        callback: Callable[[Self], bool | None] | None = None,
        progress: bool | str = False,
        workers: int | None = None,
        client: Any = None,
    ) -> Self:
        """Take `steps` more steps in every replica.

        Args:
            callback: Called with the run at each snapshot, and at the end. Return True to stop.
                Change a problem's attributes between calls to `advance`, not from here.
            progress: Show a progress bar.
            workers: The number of threads or processes. The default is one for each core.
            client: A `distributed.Client`, to run on its cluster.
        """
        end = self.steps + _inputs.count(steps, "steps", 0)
        return self._advance(end, callback, progress, workers, client)

    def _advance(
        self,
        end: int,
        callback: Callable[[Self], bool | None] | None = None,
        progress: bool | str = False,
        workers: int | None = None,
        client: Any = None,
        heartbeat: Callable[[], None] | None = None,
        quiet: bool = False,
    ) -> Self:
        """`heartbeat` is called whenever the state is fit to save.

        With `quiet`, the caller reports replicas that diverge.
        """
        self._require_whole()
        program, begun, already = self._compiled(), self.steps, self.diverged.sum()
        with (
            deferred_interrupt() as interrupted,
            workforce(program, self._state, workers, client) as work,
            progress_bar(progress, end - begun) as show,
        ):
            while self.steps < end and not interrupted.is_set() and not self.diverged.all():
                stop = min(end, self._next_stop(), self.steps + self._pace)
                clock = time.perf_counter()
                self._torn = True
                work(self.steps, stop)
                elapsed = time.perf_counter() - clock
                self._keep_pace(stop - self.steps, elapsed / (3 if client else 1))
                self.steps = stop
                self._record()
                self._torn = False
                self.seconds += time.perf_counter() - clock
                show(stop - begun)
                if heartbeat:
                    heartbeat()
                if callback and (stop == end or stop in SNAPSHOTS) and callback(self):
                    break
        if self.diverged.all():
            raise DivergenceError(self._divergence())
        if self.diverged.sum() > already and not quiet:
            warnings.warn(self._divergence(), RunWarning, stacklevel=3)
        return self

    def _program(self) -> Program:
        """Built afresh, so that a changed attribute or an edited rule takes effect."""
        return Program(self.problem, self._steps, self._observer())

    def _compiled(self) -> Program:
        program = self._program()
        if self.problem._repeatable:
            program.compile_checked(self._trial())
        program.kernel.warn_if_interpreted()
        return program

    def _trial(self) -> Shard:
        """A throwaway replica, a little off the start so that no term of the rule is zero."""
        arrays = {name: values[:1].copy() for name, values in self._state.arrays.items()}
        start = self.problem._start()[0]
        arrays["z"][0] = start + 1e-3 * (1 + np.cos(np.arange(len(start))) / 2)
        arrays["work"][0], arrays["failure"][0] = self.problem._first_work(), 0
        return Shard(arrays, self.problem._worlds(arrays["stream"], arrays["work"]))

    def _require_whole(self) -> None:
        if self._torn:
            raise InputError(
                "This run was broken off in the middle of its work, so it can neither go on nor "
                "be saved. Start again, or from its last checkpoint."
            )

    def _keep_pace(self, steps: int, seconds: float) -> None:
        affordable = int(steps * _PIECE_SECONDS / max(seconds, 1e-6))
        if steps == self._pace or seconds > _PIECE_SECONDS:
            # A piece must stay long enough to repay sending its state to a worker.
            shortest = 16 + self._state.arrays["work"].shape[1] // 2000
            self._pace = max(shortest, min(affordable, 16 * steps))

    def _floats_per_replica(self, size: int, work: int) -> float:
        return (20 + 200 / self._thinning) * size + 2 * work + 20

    def _observer(self) -> Any:
        return None

    def _next_stop(self) -> int:
        snapshot = int(SNAPSHOTS[np.searchsorted(SNAPSHOTS, self.steps, side="right")])
        burn_in = int(self._steps.burn_in)
        return min(snapshot, burn_in) if burn_in > self.steps else snapshot

    def _record(self) -> None:
        n, burn_in = self.steps, self._steps.burn_in
        if n == burn_in or (0 < burn_in < 1 and n in SNAPSHOTS):
            needed = self._steps.window_start(n)
            self._sums = {m: total for m, total in self._sums.items() if m >= needed}
            self._sums[n] = self._sum()
        if n in SNAPSHOTS[:: self._thinning]:
            self._snapshots[n] = np.stack([self._iterate(), self._average()])

    def _iterate(self, rows: Any = slice(None)) -> Array:
        return np.where(self.diverged[rows, None], np.nan, self._state.arrays["z"][rows])

    def _sum(self, rows: Any = slice(None)) -> Array:
        return self.steps * self._iterate(rows) - self._state.arrays["moment"][rows]

    def _average(self, rows: Any = slice(None)) -> Array:
        if not self.steps:
            return self._iterate(rows)
        start = self._steps.window_start(self.steps)
        return (self._sum(rows) - (self._sums[start][rows] if start else 0)) / (self.steps - start)

    def _trajectory(self) -> tuple[Array, Array, Array]:
        """The snapshots' steps, iterates and averages, ending with the present."""
        shots = self._snapshots | {self.steps: np.stack([self._iterate(), self._average()])}
        iterates, averages = np.stack(list(shots.values()), axis=1)
        return np.array(list(shots)), iterates, averages

    def _blocks(self, z: Array) -> tuple[Array, Array]:
        return z[..., : self._layout.theta_dim], z[..., self._layout.theta_dim :]

    def _stored(self) -> dict[str, Any]:
        """Everything needed to continue, apart from the problem."""
        self._require_whole()
        return {
            "problem": self.problem._name,
            "seed": self.seed,
            "replicas": self.replicas,
            "steps": self.steps,
            "seconds": self.seconds,
            "theta_dim": self._layout.theta_dim,
            "step_settings": asdict(self._steps),
            "state": self._state.arrays,
            "sums": list(self._sums.items()),
            "snapshots": list(self._snapshots.items()),
        }

    def _restore(self, stored: dict[str, Any]) -> None:
        shapes = ({k: v.shape for k, v in a.items()} for a in (stored["state"], self._state.arrays))
        if stored["theta_dim"] != self._layout.theta_dim or next(shapes) != next(shapes):
            raise InputError(
                f"The stored run, of {stored['problem']}, has other dimensions than this "
                f"{self.problem._name}. Build it with the settings it was run with."
            )
        self.steps, self.seconds = stored["steps"], stored["seconds"]
        self._sums, self._snapshots = dict(stored["sums"]), dict(stored["snapshots"])
        arrays = {k: np.array(v, self._state.arrays[k].dtype) for k, v in stored["state"].items()}
        self._state = Shard(arrays, self.problem._worlds(arrays["stream"], arrays["work"]))

    def _divergence(self) -> str:
        failures = self._state.arrays["failure"][self.diverged]
        first = failures[:, 0].argmin()
        step, index = failures[first]
        block, other = ("theta", "mu")[index], ("mu", "theta")[index]
        sizes = self._blocks(np.abs(self._state.arrays["z"][self.diverged][first]))
        too = f", or {other}_steps, since {other} is huge too" * bool(
            (sizes[1 - index] > 1e6).any()
        )
        some = f" in {len(failures)} of {self.replicas} replicas, first" * (self.replicas > 1)
        return (
            f"{block} diverged{some} at step {step:,}. Lower {block}_steps{too}; or raise the "
            "offset, scale the features down, or project. If small steps diverge too, the rule is "
            "unstable here; check_algorithm tells."
        )

    def _described(self) -> dict[str, str]:
        return self.problem._described() | self._steps.described()

    def _summary(self) -> Summary:
        rows = [list(row) for row in self._described().items()]
        for name, values in zip(("theta", "mu"), self._blocks(self._average()[0])):
            rows += [[f"{name} average, first replica", brief(values)]] * bool(values.size)
        title = f"{self.problem._name}: {self.steps:,} steps, {self.replicas:,} replicas"
        return Summary(title, (), rows, [self._divergence()] if self.diverged.any() else [])
