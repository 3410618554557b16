"""Choose the gains, step sizes, offset, length and replicas of a verification.

This reads the model, which learning may never do. The choices depend on the problem and the seed
alone, never on a clock.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from ttsa_rl._errors import DivergenceError
from ttsa_rl._inputs import Array
from ttsa_rl.core.jit.kernel import INTERPRETED
from ttsa_rl.core.model import Model
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.steps import SNAPSHOTS, Steps
from ttsa_rl.core.streams import side_seed
from ttsa_rl.estimation.run import Run
from ttsa_rl.theory.linearization import BLOCKS
from ttsa_rl.theory.matrices import decay_rate, radius
from ttsa_rl.theory.schedule import PowerSchedule, schedule
from ttsa_rl.verification.forecast import UNSTABLE, Forecaster
from ttsa_rl.verification.target import RATIO_TOLERANCE

# The default work, in steps of a compiled tabular rule: about half a minute on two cores.
BUDGET = 1.2e9
_FEWEST_REPLICAS, _MOST_REPLICAS = 128, 6144
_RATIO_ERROR = 0.018
# Forecast distances from the limits, in tolerances.
_NEAR_ENOUGH, _REACHABLE, _HOPELESS = 0.12, 0.6, 3
# Where the search may begin: the smaller and the larger last step, in relaxation times a run.
_STARTS = [(c, c * ratio) for c in (6, 20, 70) for ratio in (2, 10, 50, 250)]


@dataclass(frozen=True)
class Plan:
    steps: Steps
    n: int
    replicas: int
    # The forecast share of the variance that the linearised recursion cannot account for.
    inflation: float
    # If the forecast falls short of the tolerance: the steps at which it would not.
    needed: float | None
    hopeless: bool


class _Trial(NamedTuple):
    distance: float
    schedules: tuple[PowerSchedule, ...]
    n: int


def step_cost(problem: Problem) -> float:
    """Roughly, in steps of a compiled tabular rule."""
    if Run(problem, per_visit=False)._compiled().kernel.mode == INTERPRETED:
        return 4000
    return 300 if problem._live else 5 if getattr(problem, "trace_decay", 0) else 1


class Planner:
    """A block whose schedule the problem fixes keeps it, and its gain."""

    def __init__(self, problem: Problem, model: Model, exponents: Any, averaging: bool) -> None:
        self.problem, self.model, self.exponents = problem, model, exponents
        self._start, layout = problem._start()
        self._sizes = layout.theta_dim, layout.mu_dim
        self._pinned = [pinned_schedule(problem, block) for block in BLOCKS]
        nominal = [PowerSchedule(1, exponent) for exponent in exponents]
        self._smaller = model.linearization._smaller(nominal)
        felt = model.linearization._felt(self._smaller)
        self.gains = [
            _preconditioner(drift, model.jitter[part, part]) if gain is None else gain
            for gain, (drift, _), part in zip(
                own_gains(problem, model), felt, model.linearization._parts
            )
        ]
        self.forecaster = Forecaster(model, self.gains, self._start, averaging)
        self._stiffness = self.forecaster.stiffness(self._smaller)
        self._rates = [
            decay_rate(drift) for drift, _ in self.forecaster.gained._felt(self._smaller)
        ]
        present = (0, 1) if model.linearization.mu_dim else (0,)
        self._free = [block for block in present if self._pinned[block] is None]

    def plan(self, n: int | None, replicas: int | None, pilot: dict[str, Any] | None) -> Plan:
        """`pilot` holds the seed and the options of the runs that measure the bias."""
        budget = BUDGET / step_cost(self.problem) / (1 + self._matrix_cost())
        # With fewer steps, one small enough for a block's noise could not move its slowest part.
        floor = 20 * max(self._stiffness[b] / self._rates[b] for b in self._free or [0])
        if n is None and self._free and floor > budget / _FEWEST_REPLICAS:
            allowed = int(budget / _FEWEST_REPLICAS)
            steps = self._steps(self._schedules(allowed, self._in_order(_STARTS[0])))
            return Plan(steps, allowed, _FEWEST_REPLICAS, 0, float(f"{100 * floor:.1g}"), True)
        self.forecaster.decorrelate = False
        trial, count = self._sized(n, replicas, budget)
        if pilot and self._free and trial.distance < _HOPELESS:
            self._measure_bias(trial, count, **pilot)
            trial, count = self._sized(n, replicas, budget)
        # The correlation is pursued too, unless that would spoil everything else.
        self.forecaster.decorrelate = True
        thorough = self._sized(n, replicas, budget) if trial.distance < 1 else (trial, count)
        needed = None
        if thorough[0].distance < _REACHABLE:
            trial, count = thorough
        elif self.forecaster.distance(trial.schedules, trial.n) > 1:
            needed = self.needed(trial.n)
        inflation = self.forecaster.inflation(trial.schedules, trial.n)
        hopeless = n is None and trial.distance > _HOPELESS and bool(self._free)
        steps = self._steps(trial.schedules)
        return Plan(steps, trial.n, count, inflation, needed, hopeless)

    def needed(self, n: float) -> float:
        """The length at which the forecast comes well inside the tolerance."""
        while n < 1e15:
            n *= 30 if len(self.model.active) > 100 else 3.2
            if self._tuned(int(n)).distance < _REACHABLE:
                return float(f"{n:.1g}")
        return np.inf

    def _sized(self, n: int | None, replicas: int | None, budget: float) -> tuple[_Trial, int]:
        """Share the budget between longer runs, for less bias, and more, for less noise."""
        longest = budget / min(replicas or _FEWEST_REPLICAS, _FEWEST_REPLICAS * 4)
        lengths = [int(m) for m in SNAPSHOTS[::-3] if 1e4 <= m <= longest] or [
            max(int(longest), 1000)
        ]
        best: tuple[float, _Trial, int] | None = None
        for length in [n] if n else lengths:
            trial = self._tuned(length)
            spread = self._spread(trial)
            wanted = min(_MOST_REPLICAS, spread / _RATIO_ERROR**2, budget / length)
            count = replicas or max(_FEWEST_REPLICAS, 32 * int(wanted / 32))
            noise = np.sqrt(spread / count) / np.log(RATIO_TOLERANCE)
            # A slight taste for less work ends the search once the limits are near enough.
            loss = max(trial.distance, _NEAR_ENOUGH) + noise + 0.02 * length * count / budget
            if best and loss > best[0]:
                break
            best = loss, trial, count
        assert best
        return best[1:]

    def _spread(self, trial: _Trial) -> float:
        """The largest relative variance of one replica's squared error, if it is Gaussian."""
        if trial.distance >= UNSTABLE:
            return 2.0
        limits = self.forecaster.limits(trial.schedules)
        blocks = [limits.covariance(theorem)[part, part] for theorem, _, part in limits.defined()]
        return max(2 * np.sum(block**2) / np.trace(block) ** 2 for block in blocks)

    def _tuned(self, n: int) -> _Trial:
        """Search over each free block's last step, in relaxation times a run."""

        def distance(logs: Array) -> float:
            return np.log(self.forecaster.distance(self._schedules(n, logs), n))

        logs = np.zeros(0)
        if self._free:
            large = len(self.model.active) > 100
            starts = _STARTS[::4] if large else _STARTS
            logs = min((self._in_order(start) for start in starts), key=distance)
            simplex = logs + 0.6 * np.vstack([np.zeros(len(logs)), np.eye(len(logs))])
            options = {"initial_simplex": simplex, "maxfev": 15 if large else 40, "xatol": 0.1}
            logs = minimize(
                distance, logs, method="Nelder-Mead", options=options | {"fatol": 0.02}
            ).x
        return _Trial(float(np.exp(distance(logs))), self._schedules(n, logs), n)

    def _in_order(self, start: tuple[float, float]) -> Array:
        return np.log([start[block != self._smaller] for block in self._free])

    def _schedules(self, n: int, logs: Array) -> tuple[PowerSchedule, ...]:
        last = {b: np.exp(log) / (n * self._rates[b]) for b, log in zip(self._free, logs)}
        # The first steps stay well short of overshooting.
        safe = [
            (4 * last[b] * self._stiffness[b]) ** (1 / max(self.exponents[b], 0.5)) for b in last
        ]
        offset = float(f"{n * min(max([0.01, *safe]), 1e3):.2g}")
        chosen = [pinned or PowerSchedule(1, e) for pinned, e in zip(self._pinned, self.exponents)]
        for b, size in last.items():
            scale = float(f"{size * (n + offset) ** self.exponents[b]:.3g}")
            chosen[b] = PowerSchedule(scale, self.exponents[b], offset)
        return tuple(chosen)

    def _measure_bias(self, trial: _Trial, replicas: int, seed: int, **options: Any) -> None:
        """Two short runs from the solution, with enlarged constant steps, magnify the bias."""
        last = np.array([own(trial.n) for own in trial.schedules])
        zoom = min(6.0, 0.25 / np.max(last * self._stiffness))
        sizes = np.array([zoom * last, zoom * last])
        sizes[1, 1 - self._smaller] /= 3
        length = int(min(30 / (sizes[0, self._smaller] * self._rates[self._smaller]), trial.n / 3))
        shifts = []
        for pair in sizes:
            steps = replace(self._steps(tuple(PowerSchedule(s, 0) for s in pair)), burn_in=0.25)
            run = Run(
                self.problem,
                replicas=max(replicas // 8, 16),
                seed=side_seed(seed, "bias"),
                **vars(steps),
            )
            run._state.arrays["z"][:] = self.model.solution
            try:
                run._advance(max(length, 100), quiet=True, **options)
            except DivergenceError:
                return
            shifts.append((np.nanmean(run._average(), 0) - self.model.solution)[self.model.active])
        self.forecaster.bias = np.linalg.solve(sizes, np.array(shifts))

    def _matrix_cost(self) -> float:
        return sum(len(gain) / 16 for gain in self.gains if gain.ndim == 2)

    def _steps(self, schedules: tuple[PowerSchedule, ...]) -> Steps:
        gains = []
        for gain, size, moving in zip(self.gains, self._sizes, _moving(self.model, self._sizes[0])):
            whole = np.ones(size) if gain.ndim == 1 else np.eye(size)
            whole[np.ix_(*[moving] * gain.ndim)] = gain
            gains.append(whole)
        burn_in = 0.5 if self.problem.burn_in is None else self.problem.burn_in
        chosen = dict(
            zip(("theta_steps", "mu_steps", "theta_gain", "mu_gain"), (*schedules, *gains))
        )
        return self.problem._steps(**chosen, per_visit=False, burn_in=burn_in)


def pinned_schedule(problem: Problem, block: str) -> PowerSchedule | None:
    given = getattr(problem, f"{block}_steps")
    return None if given is None else schedule(given, f"{block}_steps")


def own_gains(problem: Problem, model: Model) -> list[Array | None]:
    """Each block's gain on its active coordinates, if the problem fixes that or its schedule."""
    return [
        gain
        if pinned_schedule(problem, block) or getattr(problem, f"{block}_gain") is not None
        else None
        for block, gain in zip(BLOCKS, active_gains(problem._steps(per_visit=False), model))
    ]


def active_gains(steps: Steps, model: Model) -> list[Array]:
    """Each block's gain, on the coordinates that move."""
    pairs = zip(steps.gains, _moving(model, len(steps.theta_gain)))
    return [gain[np.ix_(*[moving] * gain.ndim)] for gain, moving in pairs]


def _moving(model: Model, theta_dim: int) -> tuple[Array, Array]:
    active = model.active
    return active[active < theta_dim], active[active >= theta_dim] - theta_dim


def _preconditioner(drift: Array, jitter: Array) -> Array:
    """The gain, diagonal or full, that leaves the widest range of usable steps.

    A diagonal keeps a sparse step cheap, so the full inverse has to earn its cost.
    """
    diagonal = -np.diag(drift)
    if len(drift) < 2:
        return 1 / diagonal
    full = -np.linalg.inv(drift)
    if (diagonal <= 0).any():
        return full

    def span(gain: Array) -> float:
        """A step about to overshoot, over one that barely moves the slowest direction."""
        fastest = radius(gain @ drift) + radius(gain**2 @ jitter)
        return fastest / max(decay_rate(gain @ drift), 1e-300)

    worth_it = (1 + len(drift) / 4) * span(full) < span(np.diag(1 / diagonal))
    return full if worth_it else 1 / diagonal
