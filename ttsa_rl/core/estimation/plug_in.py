"""Theorem 2's intervals, around the average as one Newton step corrects it.

An average is biased by about one step size, through curvature, kinks or Markov noise. The rule's
mean at a fixed expansion point is not: it is Q (expansion point - solution) plus the very noise
that Theorem 2 is about. So expansion point - Q⁻¹ mean has the theorem's covariance and no bias,
whatever the steps, as long as the rule is nearly linear between the expansion point and the
solution.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import special

from ttsa_rl._inputs import Array
from ttsa_rl.core.estimation.estimate import Fit
from ttsa_rl.core.estimation.intervals import Doubt, Draft, Flag
from ttsa_rl.core.estimation.tallies import Tally
from ttsa_rl.core.spec import Spec
from ttsa_rl.theory.blocks import Order
from ttsa_rl.theory.matrices import sandwich
from ttsa_rl.theory.reduction import vanishing

# A bias of this many standard errors takes a 95% interval's coverage to 92%.
_HARMLESS_BIAS = 0.5
# The expansion points may be this many times farther from the solution than the rule was probed.
_LONGEST_REACH = 5
# A kink could hide anywhere along a long step, so the latest expansion points must be nearly roots.
_LARGEST_RESIDUAL = 7
_POOREST_INVERSE = 0.35
# With fewer, Q's error is itself too uncertain, and a lucky Q would pass for a good one.
_FEWEST_RESPONSES = 80
_LARGEST_CORRELATION = 0.25
# That of a count of 45 rare events.
_LARGEST_SKEWNESS = 0.15
_DISAGREEMENT = 1e-3


class NewtonStep:
    """From the mean expansion point to the `root`. Other vectors cover the active coordinates."""

    def __init__(self, fit: Fit, average: Array) -> None:
        self.fit, active = fit, fit.active
        epochs = [epoch for epoch in fit.epochs if epoch.summed]
        self.whole = whole = Tally.total(epochs)
        self.shares = np.array([epoch.summed for epoch in epochs]) / whole.summed
        self.inverse, self.mean = np.linalg.inv(fit.Q), whole.mean[active]
        expansion_points = np.array([epoch.expansion_point[active] for epoch in epochs])
        # Noise keeps a held coordinate a little off its bound, so it is put there first.
        means = np.array(
            [
                e.mean[active] + fit.Q_held @ (fit.bounds - e.expansion_point)[fit.held]
                for e in epochs
            ]
        )
        roots = expansion_points - means @ self.inverse.T
        self.average, self.root = average, np.where(fit.held, fit.bounds, average)
        self.root[active] = self.shares @ roots
        # Each epoch's own root, scaled to be a draw of the pooled root's error.
        self.draws = (roots - self.root[active]) * np.sqrt(self.shares)[:, None]
        self._misses, self._recent = expansion_points - self.root[active], Tally.total(epochs[-4:])
        self._probes = np.array([epoch.probe[active] for epoch in epochs])
        # The noise in each entry of the mean. A row that has none borrows from what it depends on,
        # or else has its rounding.
        variance = np.sum(self.inverse @ fit.Gamma * self.inverse, axis=1)
        self._noise = np.sqrt(np.maximum(np.diag(fit.Gamma) + 1e-3 * fit.Q**2 @ variance, 1e-300))
        self._noise += 1e-12 * np.sqrt(whole.summed) * np.abs(fit.Q) @ np.abs(self.root[active])

    @staticmethod
    def is_possible(fit: Fit) -> bool:
        whole = Tally.total(fit.epochs)
        return bool(3 * whole.summed >= 2 * whole.steps)

    def residual(self) -> float:
        """How far the last few expansion points were from roots, in standard errors at most."""
        mean = np.abs(self._recent.mean[self.fit.active])
        return float(np.max(mean / self._noise) * np.sqrt(self._recent.summed))

    def reach(self) -> float:
        """How far the step had to go, or the noise could, over how far the rule was probed.

        Distances are those that the rule's mean would move, in units of its noise.
        """
        missed, probed = (
            self.shares @ np.mean((moves @ self.fit.Q.T / self._noise) ** 2, axis=1)
            for moves in (self._misses, self._probes)
        )
        return float(np.sqrt((missed + 1 / self.whole.summed) / max(probed, 1e-300)))


def plug_in(
    step: NewtonStep,
    spec: Spec,
    function: Callable[[Array], Array],
    order: Order,
    level: float,
    strays: bool,
) -> Draft:
    """By the delta method, the variance is ∇F Q⁻¹ Γ Q⁻ᵀ ∇Fᵀ / n.

    `strays` says that the run is not going to this root.
    """
    fit, whole, value = step.fit, step.whole, function(step.root)

    def moved(change: Array) -> Array:
        point = step.root.copy()
        point[fit.active] += change
        return function(point) - value

    gradient = fit.gradient(function, step.root)

    def limit_and_correction(Q: Array, Gamma: Array) -> Array:
        weights = gradient @ np.linalg.pinv(Q, rcond=1e-14)
        return np.array([np.sum(weights @ Gamma * weights, axis=1), weights @ step.mean])

    limit = np.maximum(limit_and_correction(fit.Q, fit.Gamma)[0], 1e-300)
    limit_error, correction_error = fit.standard_error(limit_and_correction)
    weights = gradient @ step.inverse
    # Batches that are cut short lose the covariance across each cut.
    correlation = np.sum(weights @ fit.lagged * weights, axis=1) / limit
    inflation = (1 + 2 * np.maximum(correlation, 0)) * max(whole.mean_square_weight, 1)
    noise = inflation * limit / whole.summed
    reach = step.reach() if spec.repeatable else 1
    curvature = np.abs(weights @ whole.curvature[fit.active]) * max(reach, reach**2)
    curvature += np.abs(np.mean([moved(u) + moved(-u) for u in step.draws], axis=0)) / 2
    # Satterthwaite's degrees of freedom allow for the variance being an estimate.
    freedom = 2 / np.clip(limit_error / limit, 1e-6, 1e6) ** 2
    error = np.sqrt(noise + correction_error**2 + np.minimum(curvature**2, noise))
    half_width = special.stdtrit(freedom, (1 + level) / 2) * error

    # That of the estimate, as if the rule's entries were independent.
    squares, cubes = (sums[fit.active] for sums in Tally.total(fit.epochs).cycle_powers())
    skewness = weights**3 @ cubes / np.maximum((weights**2 @ squares) ** 1.5, 1e-300)
    scatter = np.sum((step.draws @ gradient.T) ** 2, axis=0) / noise
    usual_scatter = special.chdtri(max(len(step.draws) - 1, 1), _DISAGREEMENT)
    vanishes = degenerate(fit, gradient, order)
    slow = np.any(correlation > _LARGEST_CORRELATION, where=~np.asarray(vanishes.entries))
    poor = fit.inverse_error > _POOREST_INVERSE or fit.responses < _FEWEST_RESPONSES
    far = reach > _LONGEST_REACH or step.residual() > _LARGEST_RESIDUAL
    doubts = [
        vanishes,
        Doubt(Flag.BIASED, not spec.allows(step.root), _CONSTRAINED),
        Doubt(Flag.BIASED, poor, _POOR_Q),
        Doubt(Flag.BIASED, strays, _OTHER_ROOT),
        Doubt(Flag.BIASED, far, _FAR_EXPANSION_POINT),
        Doubt(Flag.BIASED, whole.far_from_policy, _WANDERING),
        Doubt(Flag.BIASED, ~(curvature <= _HARMLESS_BIAS * np.sqrt(noise)), _BENT),
        Doubt(Flag.UNCERTAIN, (limit_error > limit / 2) | (correction_error**2 > noise)),
        Doubt(Flag.UNCERTAIN, bool(slow), _SLOW_NOISE),
        Doubt(Flag.UNCERTAIN, np.abs(skewness) > _LARGEST_SKEWNESS, _SKEWED),
        Doubt(Flag.UNCERTAIN, scatter > usual_scatter, _SCATTERED),
    ]
    # A correction that cannot be trusted is not made.
    biased = reduce(np.logical_or, (d.entries for d in doubts if d.flag is Flag.BIASED))
    return Draft(np.where(biased, function(step.average), value), half_width, doubts)


def uncorrected(
    fit: Fit, gradient: Array, value: Array, length: int, order: Order, level: float
) -> Draft:
    """Around the plain average of so many iterates, for a run that has too few of the sums."""
    variance = np.diag(sandwich(gradient @ np.linalg.inv(fit.Q), fit.Gamma)).clip(0) / length
    doubts = [degenerate(fit, gradient, order), Doubt(None, True, _TOO_OLD)]
    return Draft(value, special.ndtri((1 + level) / 2) * np.sqrt(variance), doubts)


def degenerate(fit: Fit, gradient: Array, order: Order) -> Doubt:
    """The expansion point's own error leaves a little variance even where the limit has none."""
    tolerance = min(1e-3, 10 / float(fit.steps))
    return Doubt(Flag.DEGENERATE, vanishing(fit.linearization, gradient, order, tolerance))


_CONSTRAINED = (
    "the rule's root lies outside the set that project() allows, where Theorem 2 does not hold. "
    "A coordinate that surely stays on a bound of its own is left out, so run longer"
)
_OTHER_ROOT = (
    "the root that was found is not where the run is going. There may be several. Run longer"
)
_POOR_Q = "Q is too poorly known to remove the average's bias. Run longer"
_FAR_EXPANSION_POINT = (
    "the run has been too far from the solution for its bias to be removed. Run longer"
)
_WANDERING = "the policy wanders too far from its average to be corrected for. Take smaller steps"
_BENT = (
    "a kink or sharp curvature lies between the estimate and where the run has been, or within the "
    "noise. Run longer; at an exact tie no length helps"
)
_TOO_OLD = (
    "this run was stored in format 1, which kept nothing to measure the average's bias by. Go on "
    "to three times as many steps"
)
_SLOW_NOISE = "the noise mixes too slowly for Γ to be known yet. Run longer"
_SKEWED = "a few rare or huge samples decide the estimate, so it is far from normal. Run longer"
_SCATTERED = "stretches of the run disagree by more than their noise. Run longer"
