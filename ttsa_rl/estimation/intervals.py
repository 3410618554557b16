"""Confidence intervals for smooth functions of (θ*, μ*), from one replica's average."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize, special

from ttsa_rl import _inputs
from ttsa_rl._display import Displayable, Summary, brief
from ttsa_rl._errors import TooLittleData
from ttsa_rl._inputs import Array
from ttsa_rl.estimation.estimate import Fit
from ttsa_rl.theory.blocks import Block
from ttsa_rl.theory.matrices import decay_rate
from ttsa_rl.theory.reduction import vanishing

_FEWEST_MARKS = 12
_FEWEST_SPANS = 10
# An estimated variance this far below its natural size is taken for zero.
_CANCELLED = 1e-3


class Method(StrEnum):
    PLUG_IN = "plug-in"
    RANDOM_SCALING = "random-scaling"

    @classmethod
    def named(cls, typed: object, argument: str) -> "Method":
        return cls(_inputs.choice(typed, argument, map(str, cls)))


@dataclass(frozen=True, repr=False)
class Intervals(Displayable):
    """Two-sided intervals, an entry for each output of a function. See `Run.intervals`.

    Attributes:
        estimate: The function at the average.
        low, high: The bounds. They are NaN where the entry has a flag.
        flags: "" for a sound entry. Otherwise "unvisited" (it never moved), "degenerate" (its
            limiting variance is zero, so it converges faster than 1/√n) or "uncertain" (too little
            data).
        level, method: As they were asked for.
        settled: False if the run is too short, for its step sizes, for Theorem 2 to hold.
        caveats: What a reader should know before trusting the numbers.
        names: Of the entries, if they have any.
    """

    estimate: Array
    low: Array
    high: Array
    flags: Array
    level: float
    method: str
    settled: bool
    caveats: list[str]
    names: list[str] | None = None

    @property
    def half_width(self) -> Array:
        """Half the distance between the bounds."""
        return (self.high - self.low) / 2

    def _summary(self) -> Summary:
        names = self.names or map(str, range(len(self.flags)))
        entries = zip(names, self.estimate, self.low, self.high, self.flags)
        rows = [
            [name, brief(centre), flag or f"{brief(low)} to {brief(high)}"]
            for name, centre, low, high, flag in entries
        ]
        more = [f"... and {len(rows) - 30} more entries."] if len(rows) > 30 else []
        title = f"{100 * self.level:g}% intervals, {self.method}"
        return Summary(title, ["entry", "estimate", "interval"], rows[:30], more + self.caveats)


class Evidence(NamedTuple):
    """One replica since its burn-in. `sums[k]` adds its first `times[k]` iterates."""

    times: Array
    sums: Array
    fit: Fit | None
    step_matrix: Array | None
    smaller: Block


def intervals_from(
    evidence: Evidence, function: Callable[[Array], Array], method: Method, level: float
) -> Intervals:
    times, sums, fit = evidence[:3]
    centre = sums[-1] / times[-1]
    value = function(centre)
    bridge = _bridge(function, times, sums)
    spread = None
    if fit and (method is Method.PLUG_IN or not fit.near_singular):
        spread = _plug_in(function, centre, fit, evidence, level)
    if method is Method.RANDOM_SCALING or spread is None:
        own = _random_scaling(times / times[-1], bridge, level)
        # Q and Γ, where known, tell a degenerate limit far more surely than the path does.
        spread = own._replace(degenerate=spread.degenerate) if spread else own
    still = np.abs(bridge).max(axis=0) <= 1e-13 * np.abs(value)
    reasons = {"unvisited": still, "degenerate": spread.degenerate, "uncertain": spread.uncertain}
    flags = np.select(list(reasons.values()), list(reasons), "")
    half_width = np.where(flags == "", spread.half_width, np.nan)
    unsettled = _unsettled(evidence, bridge[:, flags == ""])
    caveats = unsettled + (fit.caveats if fit else [])
    bounds = value - half_width, value + half_width
    return Intervals(value, *bounds, flags, level, str(method), not unsettled, caveats)


def _unsettled(evidence: Evidence, bridge: Array) -> list[str]:
    """Whether the average spans enough of the recursion's memory."""
    times, _, fit, step_matrix, _ = evidence
    if fit and step_matrix is not None:
        spans = times[-1] * decay_rate(step_matrix @ fit.Q)
        if spans > _FEWEST_SPANS:
            return []
        cause = f"the average spans {max(spans, 0):.2g} relaxation times, of {_FEWEST_SPANS} needed"
    elif not bridge.size or np.median(_echo(times / times[-1], bridge)) < 0.6:
        return []
    else:
        cause = "the iterates still drift"
    return [f"Not settled: {cause}, so the intervals may miss. Run longer, or take larger steps."]


def _bridge(function: Callable[[Array], Array], times: Array, sums: Array) -> Array:
    """The running sum's departure from a straight line, as the function feels it."""
    centre = sums[-1] / times[-1]
    departures = (sums - np.outer(times, centre)) / times[-1]
    return np.array([function(centre + departure) for departure in departures]) - function(centre)


def _echo(share: Array, bridge: Array) -> Array:
    """The correlation of successive increments: 0 in the limit, negative if it is degenerate."""
    increments = np.diff(bridge, axis=0) / np.sqrt(np.diff(share))[:, None]
    products = np.sum(increments[1:] * increments[:-1], axis=0)
    return products / np.maximum(np.sum(increments**2, axis=0), 1e-300)


class _Spread(NamedTuple):
    """What a method finds: half-widths, and which of them not to trust."""

    half_width: Array
    degenerate: Array
    uncertain: Array


def _plug_in(
    function: Callable[[Array], Array],
    centre: Array,
    fit: Fit,
    evidence: Evidence,
    level: float,
) -> _Spread:
    """Theorem 2 and the delta method: the variance is ∇F Q⁻¹ Γ Q⁻ᵀ ∇Fᵀ / n."""
    fit.require_invertible()
    gradient = np.empty((len(function(centre)), len(fit.active)))
    for column, j in enumerate(fit.active):
        nudge = np.zeros_like(centre)
        nudge[j] = 1e-6 * (1 + abs(centre[j]))
        gradient[:, column] = (function(centre + nudge) - function(centre - nudge)) / (2 * nudge[j])

    def variance(Q: Array, Gamma: Array) -> Array:
        weights = gradient @ np.linalg.pinv(Q, rcond=1e-14)
        return np.sum(weights @ Gamma * weights, axis=1)

    limit = np.maximum(variance(fit.Q, fit.Gamma), 0)
    return _Spread(
        special.ndtri((1 + level) / 2) * np.sqrt(limit / evidence.times[-1]),
        vanishing(fit.linearization, gradient, evidence.smaller, _CANCELLED),
        fit.standard_error(variance) > limit / 2,
    )


def _random_scaling(share: Array, bridge: Array, level: float) -> _Spread:
    """The bridge has the same covariance as the average's error, so Q and Γ cancel in the ratio."""
    if len(share) < _FEWEST_MARKS:
        raise TooLittleData("Too little data for random scaling. Run longer.")
    # Dividing by the grid's own mean of t(1 - t), for 1/6, removes the grid's bias.
    area = np.trapezoid(bridge**2, share, axis=0) / (6 * np.trapezoid(share * (1 - share), share))
    degenerate = _echo(share, bridge) < -2.5 / np.sqrt(len(share))
    half_width = random_scaling_quantile(level) * np.sqrt(area)
    return _Spread(half_width, degenerate, np.zeros_like(degenerate))


@cache
def random_scaling_quantile(level: float) -> float:
    """The c with P(|W(1)| ≤ c √V) = level, where V is the integral of a squared bridge.

    Craig's formula for the normal tail and V's Laplace transform give the tail probability as
    (2/π) ∫ √(u / sinh u) dφ over (0, π/2), with u = c / sin φ.
    """

    def excess(c: float) -> float:
        def integrand(angle: float) -> float:
            u = c / np.sin(angle)
            return np.sqrt(2 * u * np.exp(-u) / -np.expm1(-2 * u))

        return 2 / np.pi * integrate.quad(integrand, 0, np.pi / 2)[0] - (1 - level)

    return optimize.brentq(excess, 1e-6, 200)
