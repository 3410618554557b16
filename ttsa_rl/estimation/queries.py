"""What can be asked of a monitored recursion: Q and Γ, intervals, and whether they are narrow."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ttsa_rl import _inputs
from ttsa_rl._errors import AssumptionError, InputError, TooLittleData
from ttsa_rl._inputs import Array
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.estimation.estimate import Fit
from ttsa_rl.estimation.intervals import Evidence, Intervals, Method, intervals_from
from ttsa_rl.estimation.monitors import Estimator, Marks
from ttsa_rl.estimation.tallies import Tally
from ttsa_rl.estimation.tuning import present_gains
from ttsa_rl.theory.matrices import as_matrix

# Of θ and μ.
Function = Callable[[Any, Any], ArrayLike]


def is_long_run(noise: str) -> bool:
    return _inputs.choice(noise, "noise", ("long-run", "one-step")) == "long-run"


def fit_of(recursion: Recursion, replica: int = 0, noise: str | None = None) -> Fit:
    if not (estimator := recursion.monitor(Estimator)):
        raise InputError("This run did not estimate Q and Γ. Start it with estimate=True.")
    spec, arrays = recursion.spec, recursion.arrays
    long_run = is_long_run(noise) if noise else spec.traits.markov
    epochs = [epoch.of(replica) for epoch in (*estimator.epochs, Tally.within(arrays))]
    return Fit(epochs, arrays["z"][replica] != spec.start, spec.layout.theta_dim, long_run)


def methods_of(recursion: Recursion) -> list[Method]:
    """Those that it can give intervals by, the best first."""
    return list(Method) if recursion.monitor(Estimator) else [Method.RANDOM_SCALING]


def require_averaging(recursion: Recursion) -> Marks:
    if not (marks := recursion.monitor(Marks)):
        raise InputError("This run kept nothing for intervals. Start it with estimate=True.")
    if not all(0.5 < own.schedule.exponent < 1 for own in recursion.step_sizes.present):
        raise AssumptionError(
            "Intervals rest on Theorem 2, whose (A'3) needs both exponents strictly between "
            "0.5 and 1. Set theta_steps and mu_steps accordingly; self-tuning's default is 1/n."
        )
    return marks


def intervals_of(
    recursion: Recursion,
    function: Function | None = None,
    method: str | None = None,
    level: float = 0.95,
    noise: str | None = None,
    replica: int = 0,
) -> Intervals:
    """As `Run.intervals` documents."""
    method = Method.named(method, "method") if method else methods_of(recursion)[0]
    level, replica = _inputs.number(level, "level", 0.01, 0.999999), recursion.surviving(replica)
    marks, fit, step_matrix = require_averaging(recursion), None, None
    if method is Method.PLUG_IN or recursion.monitor(Estimator):
        try:
            fit = fit_of(recursion, replica, noise)
            step_matrix = _step_matrix(recursion, replica)[np.ix_(fit.active, fit.active)]
        except TooLittleData:
            if method is Method.PLUG_IN:
                raise
    if not recursion.n:
        raise TooLittleData("Too little data: the run has not started. Advance it first.")

    def joint(z: Array) -> Array:
        if function is None:
            return z
        return _inputs.array(function(*recursion.spec.as_given(z)), "The function's value").ravel()

    path, smaller = marks.path(recursion, replica), recursion.step_sizes.smaller
    return intervals_from(Evidence(*path, fit, step_matrix, smaller), joint, method, level)


def is_precise(recursion: Recursion, half_width: float, ask: Callable[[int], Intervals]) -> bool:
    """Whether the intervals that `ask` gives for each replica are settled and this narrow."""
    require_averaging(recursion)
    for replica in np.flatnonzero(~recursion.diverged).tolist():
        try:
            found = ask(replica)
        except AssumptionError:
            return False
        sound = found.flags == ""
        if not found.settled or not sound.any() or "uncertain" in found.flags:
            return False
        if found.half_width[sound].max() > half_width:
            return False
    return True


def _step_matrix(recursion: Recursion, replica: int) -> Array:
    """The present step sizes times the gains."""
    sizes, visits, matrices = recursion.step_sizes, recursion.arrays["visits"][replica], []
    for own, gain in zip(sizes.blocks, present_gains(recursion)):
        clock = visits[own.part] + 1 if sizes.per_visit else recursion.n
        matrices.append(as_matrix(gain[replica] if gain.ndim == 3 else gain) * own.schedule(clock))
    return block_diag(*matrices)
