"""The run that users hold: the core recursion, with the estimators attached on request."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from ttsa_rl import _inputs
from ttsa_rl._errors import AssumptionError, InputError, RunWarning
from ttsa_rl._inputs import Array
from ttsa_rl.core import storage
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.core.rule import in_form
from ttsa_rl.core.steps import SNAPSHOTS
from ttsa_rl.estimation import observer
from ttsa_rl.estimation.estimate import Estimate
from ttsa_rl.estimation.intervals import (
    METHODS,
    PLUG_IN,
    RANDOM_SCALING,
    Evidence,
    Intervals,
    intervals_from,
)
from ttsa_rl.estimation.tallies import Tally
from ttsa_rl.estimation.tuning import retune
from ttsa_rl.theory.matrices import as_matrix
from ttsa_rl.theory.schedule import PowerSchedule

DENSE_LIMIT = 512
# An epoch runs from one snapshot to the next, so estimates use the last nine tenths of a run.
_EPOCHS = 10
_MOST_MARKS = 64
_NOISE_KINDS = ("long-run", "one-step")


class Run(Recursion):
    """Independent replicas of a problem's recursion.

    Args:
        problem: A `Problem` or an `Agent`.
        replicas, seed: Replica i's results depend on (seed, i) and on nothing else.
        estimate: True estimates Q and Γ as the run goes, for `estimate` and `intervals`.
            "random-scaling" keeps only what that kind of interval needs, in any dimension.
            Neither changes the iterates.
        probe: For a `BlackBox`, how far from the solution to call it when estimating Q.
        self_tune: Learn matrix gains toward -H⁻¹ or -G⁻¹. The smaller step then defaults to 1/n.
        theta_steps, mu_steps: A `PowerSchedule`, its fields as a tuple, or a constant step.
        theta_gain, mu_gain: A scalar, a diagonal or a matrix: A_θ and A_μ of (33)-(34).
        per_visit: Run each coordinate's schedule on the count of its own updates.
        burn_in: Steps left out of the averages: a number, or a share below 1 of the run so far.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        replicas: int = 1,
        seed: int = 0,
        estimate: bool | str = False,
        probe: float | None = None,
        self_tune: bool = False,
        **steps: Any,
    ) -> None:
        if isinstance(estimate, str):
            estimate = _inputs.choice(estimate, "estimate", METHODS) == PLUG_IN or RANDOM_SCALING
        self._options = {"estimate": estimate, "probe": probe, "self_tune": self_tune}
        self._probe = None if probe is None else _inputs.positive(probe, "probe")
        self._self_tune = bool(self_tune)
        self._dense = (
            self._self_tune or probe is not None or estimate not in (False, RANDOM_SCALING)
        )
        self._marking = self._dense or bool(estimate)
        if self._marking and isinstance(problem, Problem):
            steps = _defaults(problem, self_tune) | {
                k: v for k, v in steps.items() if v is not None
            }
        super().__init__(problem, replicas, seed, steps)
        self._epochs: list[Tally] = []
        self._marks: dict[int, Array] = {}
        self._recent: list[tuple[int, Array]] = [(0, np.zeros_like(self._state.arrays["z"]))]
        arrays = self._state.arrays
        if self._dense:
            arrays |= observer.new_arrays(arrays["z"], arrays["work"])
        if self_tune:
            arrays["trusted_since"] = np.zeros((self.replicas, 2))
            for block, gain in zip(("theta", "mu"), self._steps.gains):
                arrays[f"{block}_gain"] = np.tile(as_matrix(gain).T, (self.replicas, 1, 1)).copy()

    @property
    def gains(self) -> tuple[Array, Array]:
        """The present A_θ and A_μ. Under `self_tune`, a matrix for each replica."""
        if not self._self_tune:
            return self._steps.gains
        return self._state.arrays["theta_gain"].mT.copy(), self._state.arrays["mu_gain"].mT.copy()

    def estimate(self, *, noise: str | None = None, replica: int = 0) -> Estimate:
        """Q and Γ, from this replica's samples alone.

        `noise` is "long-run" or "one-step". The default is long-run for Markov noise, where the
        one-step Γ is the wrong one.
        """
        estimate = self._estimate(noise, self._replica(replica))
        if estimate.near_singular:
            warnings.warn(estimate.caveats[0], RunWarning, stacklevel=2)
        return estimate

    def intervals(
        self,
        function: Callable[[Any, Any], Any] | None = None,
        *,
        method: str | None = None,
        level: float = 0.95,
        noise: str | None = None,
        replica: int = 0,
    ) -> Intervals:
        """Intervals for `function(θ*, μ*)`, or for each coordinate of (θ*, μ*).

        `method` is "plug-in" (Theorem 2 with the estimated Q and Γ) or "random-scaling".
        """
        default = PLUG_IN if self._dense else RANDOM_SCALING
        method = _inputs.choice(method or default, "method", METHODS)
        level = _inputs.number(level, "level", 0.01, 0.999999)
        replica = self._replica(replica)
        self._require_averaging()
        estimate = None
        if method == PLUG_IN or self._dense:
            try:
                estimate = self._estimate(noise, replica)
            except AssumptionError:
                if method == PLUG_IN:
                    raise
        step_matrix = self._step_matrix(replica, estimate)
        evidence = Evidence(*self._path(replica), estimate, step_matrix, self._steps.smaller)
        return intervals_from(evidence, self._on_joint(function), method, level)

    def advance_until(
        self,
        half_width: float,
        function: Callable[[Any, Any], Any] | None = None,
        *,
        max_steps: int = 10**9,
        method: str | None = None,
        level: float = 0.95,
        **options: Any,
    ) -> Intervals:
        """Advance until every replica's sound intervals are this narrow, and return the first's.

        It warns if it stops at `max_steps` instead. `options` are those of `advance`.
        """
        precise = self._precision_test(half_width, function, method, level)
        remaining = max(_inputs.count(max_steps, "max_steps") - self.steps, 0)
        if not precise(self) and not precise(self.advance(remaining, callback=precise, **options)):
            warnings.warn(
                f"±{half_width:g} was not reached in {self.steps:,} steps. Raise max_steps.",
                RunWarning,
                stacklevel=2,
            )
        return self.intervals(function, method=method, level=level)

    def save(self, path: storage.PathLike, *, overwrite: bool = False) -> None:
        """Store the run's state in a folder. The problem's code is not stored."""
        storage.write(storage.claim(path, overwrite), "run", {"run": self._stored()})

    @classmethod
    def load(cls, path: storage.PathLike, problem: Problem) -> Self:
        """Continue a stored run of `problem`, exactly where it stopped."""
        with storage.read(path, "run") as (_, content):
            return cls._revived(content["run"], problem)

    @classmethod
    def _revived(cls, stored: dict[str, Any], problem: Problem) -> Self:
        if stored["problem"] != problem._name:
            raise InputError(
                f"The stored run is of {stored['problem']}, not {problem._name}. Pass that problem."
            )
        settings = stored["options"] | stored["step_settings"]
        run = cls(problem, replicas=stored["replicas"], seed=stored["seed"], **settings)
        run._restore(stored)
        run._epochs = [Tally(*epoch) for epoch in stored["epochs"]]
        run._marks, run._recent = dict(stored["marks"]), list(map(tuple, stored["recent"]))
        return run

    def _stored(self) -> dict[str, Any]:
        return super()._stored() | {
            "options": self._options,
            "epochs": self._epochs,
            "marks": list(self._marks.items()),
            "recent": self._recent,
        }

    def _described(self) -> dict[str, str]:
        tuned = {"self-tuning": "the gains above are only the first"} if self._self_tune else {}
        return super()._described() | tuned

    def _require_averaging(self) -> None:
        schedules = self._steps.schedules[: 1 + bool(self._layout.mu_dim)]
        if not self._marking:
            raise InputError("This run kept nothing for intervals. Start it with estimate=True.")
        if not all(0.5 < steps.exponent < 1 for steps in schedules):
            raise AssumptionError(
                "Intervals rest on Theorem 2, whose (A'3) needs both exponents strictly between "
                "0.5 and 1. Set theta_steps and mu_steps accordingly; self-tuning's default is 1/n."
            )

    def _precision_test(
        self, half_width: float, function: Any, method: str | None, level: float
    ) -> Callable[["Run"], bool]:
        half_width = _inputs.positive(half_width, "half_width")
        self._require_averaging()

        def precise(run: Run) -> bool:
            for replica in np.flatnonzero(~run.diverged).tolist():
                try:
                    found = run.intervals(function, method=method, level=level, replica=replica)
                except AssumptionError:
                    return False
                sound = found.flags == ""
                if not found.settled or not sound.any() or "uncertain" in found.flags:
                    return False
                if found.half_width[sound].max() > half_width:
                    return False
            return True

        return precise

    def _floats_per_replica(self, size: int, work: int) -> float:
        if self._dense and size > DENSE_LIMIT:
            raise InputError(
                f"Estimating Q and Γ takes dense matrices, and {size:,} coordinates are past the "
                f'limit of {DENSE_LIMIT}. Use random scaling: estimate="random-scaling", or '
                "--intervals random-scaling."
            )
        if self._dense and not self.problem._repeatable and self._probe is None:
            raise InputError(
                "A black box cannot be asked twice about one sample, so estimating Q takes extra "
                "calls near the solution. Allow them with probe=0.1, or another distance."
            )
        extra = self._dense * 5 * (_EPOCHS + 3) * size**2 + self._marking * _MOST_MARKS * size
        return super()._floats_per_replica(size, work) + extra

    def _observer(self) -> Any:
        if not self._dense:
            return None
        traced = bool(getattr(self.problem, "trace_decay", 0))
        thin = not (traced or self._probe or self._self_tune)
        return partial(observer.observer_on, self._probe or 0.0, traced, thin)

    def _mark_spacing(self) -> int:
        return max(32, 1 << (self.steps // _MOST_MARKS).bit_length())

    def _next_stop(self) -> int:
        if not self._marking:
            return super()._next_stop()
        spacing = self._mark_spacing()
        return min(super()._next_stop(), (self.steps // spacing + 1) * spacing)

    def _record(self) -> None:
        super()._record()
        spacing = self._mark_spacing()
        if self._marking and self.steps % spacing == 0:
            self._marks = {n: total for n, total in self._marks.items() if n % spacing == 0}
            self._marks[self.steps] = self._sum()
        if self._dense and self.steps in SNAPSHOTS:
            self._begin_epoch()

    def _begin_epoch(self) -> None:
        arrays = self._state.arrays
        self._epochs = [*self._epochs[1 - _EPOCHS :], Tally(*map(np.copy, self._open_epoch()))]
        for field in self._open_epoch():
            field[:] = 0
        # Three epochs make up the last half of the run.
        self._recent = [*self._recent[-3:], (self.steps, self._sum())]
        (first, before), (last, total) = self._recent[0], self._recent[-1]
        touched = np.any([epoch.touched for epoch in self._epochs], axis=0)
        observer.set_anchor(arrays, (total - before) / (last - first), touched | self._moved())
        if self._self_tune:
            gains = arrays["theta_gain"], arrays["mu_gain"]
            retune(gains, arrays["trusted_since"], self._epochs, self._steps, last)

    def _open_epoch(self) -> Tally:
        return Tally(*(self._state.arrays[name] for name in Tally._fields))

    def _moved(self) -> Array:
        return self._state.arrays["z"] != self.problem._start()[0]

    def _replica(self, replica: int) -> int:
        replica = _inputs.count(replica, "replica", 0, self.replicas - 1)
        if self.diverged[replica]:
            raise AssumptionError(f"Replica {replica} diverged. Choose another.")
        return replica

    def _estimate(self, noise: str | None, replica: int) -> Estimate:
        if not self._dense:
            raise InputError("This run did not estimate Q and Γ. Start it with estimate=True.")
        default = _NOISE_KINDS[not self.problem._markov]
        long_run = _inputs.choice(noise or default, "noise", _NOISE_KINDS) == "long-run"
        epochs = [epoch.of(replica) for epoch in (*self._epochs, self._open_epoch())]
        moved = self._state.arrays["z"][replica] != self.problem._start()[0]
        return Estimate(epochs, moved, self._layout.theta_dim, long_run)

    def _path(self, replica: int) -> tuple[Array, Array]:
        """Times since the burn-in, and the sums of the iterates up to them."""
        if not self.steps:
            raise AssumptionError("Too little data: the run has not started. Advance it first.")
        start, now = self._steps.window_start(self.steps), self._sum(replica)
        points = {start: self._sums[start][replica] if start else np.zeros_like(now)}
        points |= {n: total[replica] for n, total in self._marks.items() if n > start}
        points[self.steps] = now
        return np.array(list(points)) - start, np.array(list(points.values())) - points[start]

    def _step_matrix(self, replica: int, estimate: Estimate | None) -> Array | None:
        """The present step sizes times the gains, on the estimate's coordinates."""
        if estimate is None:
            return None
        visits = self._blocks(self._state.arrays["visits"][replica])
        matrices = []
        for schedule, gain, clock in zip(self._steps.schedules, self.gains, visits):
            gain = as_matrix(gain[replica] if self._self_tune else gain)
            matrices.append(gain * schedule(clock + 1 if self._steps.per_visit else self.steps))
        return block_diag(*matrices)[np.ix_(estimate.active, estimate.active)]

    def _on_joint(self, function: Callable[[Any, Any], Any] | None) -> Callable[[Array], Array]:
        def joint(z: Array) -> Array:
            if function is None:
                return z
            theta, mu = map(in_form, self._blocks(z), self._layout[2:])
            return _inputs.array(function(theta, mu), "The function's value").ravel()

        return joint


def _defaults(problem: Problem, self_tune: bool) -> dict[str, Any]:
    """Defaults that estimation changes, where the problem has no choice of its own."""
    defaults: dict[str, Any] = {"burn_in": 0.25}
    if self_tune:
        theta_smaller = problem.exponents[0] > problem.exponents[1] or not problem._start()[1][1]
        smaller, larger = PowerSchedule(1, 1, 100), PowerSchedule(1, 0.6, 100)
        steps = (smaller, larger) if theta_smaller else (larger, smaller)
        defaults |= dict(zip(("theta_steps", "mu_steps"), steps)) | {"per_visit": False}
    return {name: value for name, value in defaults.items() if getattr(problem, name) is None}
