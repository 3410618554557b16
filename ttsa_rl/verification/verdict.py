"""From the checks to one word, and the reason for it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.verification import target
from ttsa_rl.verification.checks import SYMBOLS, Check, covariance_gap, leftover_variance
from ttsa_rl.verification.errors import Errors
from ttsa_rl.verification.inference import jackknife
from ttsa_rl.verification.plan import Plan

AGREES, NOT_YET, INCONCLUSIVE, DISAGREES, ASSUMPTIONS_FAIL = (
    "agrees",
    "not-yet-asymptotic",
    "inconclusive",
    "disagrees",
    "assumptions-fail",
)
FEWEST_REPLICAS = 16
# Each of at most a dozen tests for `disagrees` has this one-sided error rate.
_ALARM = 0.001
# Beyond this share of nonlinear effects, the linearised prediction is not held to account.
_NEARLY_LINEAR = 0.25


class Verdict(NamedTuple):
    word: str
    reason: str
    steps_needed: float | None = None


def decide(
    errors: Errors, checks: list[Check], plan: Plan, limit_errors: dict[tuple[int, str], float]
) -> Verdict:
    replicas = errors.scaled[0].shape[1]
    if replicas < FEWEST_REPLICAS:
        return too_few(replicas)
    if all(check.status == "inside" for check in checks):
        return Verdict(AGREES, f"All {len(checks)} intervals lie inside their tolerances.")
    found = list(_contradictions(errors, plan, limit_errors))
    if found:
        cause = "Check whichever of solution(), Q and the long-run Γ you supplied."
        return Verdict(DISAGREES, f"{found[0]}. A longer run will not mend that. {cause}")
    far = [c for c in checks if c.status == "outside" and _beyond_doubt(c)] or [
        c for c in checks if c.status != "inside" and not _tolerated(c, c.predicted)
    ]
    if far:
        return _not_yet(errors, far, plan)
    unsure = [check for check in checks if check.status != "inside"]
    more = replicas * min(max(map(_shortfall, unsure)), 100)
    return Verdict(
        INCONCLUSIVE,
        f"{len(unsure)} of {len(checks)} intervals are not inside their tolerance, first "
        f"{_named(unsure[0])}. About {float(f'{more:.1g}'):,.0f} replicas should decide.",
    )


def too_few(replicas: int) -> Verdict:
    return Verdict(
        INCONCLUSIVE, f"{replicas} replicas are too few to judge a covariance. Use some hundreds."
    )


def _contradictions(
    errors: Errors, plan: Plan, limit_errors: dict[tuple[int, str], float]
) -> Iterator[str]:
    """Departures from the finite-n prediction that are certain, large, and not closing."""
    if plan.inflation > _NEARLY_LINEAR:
        return
    ends, accountable = errors.late[[0, -1]], []
    for theorem, block, part in errors.limits.defined():
        what = f"{SYMBOLS[block]}'s {('iterate', 'average')[theorem]}"
        sample = errors.scaled[theorem][ends][..., part]
        predicted = errors.predicted_variance(theorem, part)[ends]
        if np.sum(errors.mean[theorem][ends[0], part] ** 2) > _NEARLY_LINEAR * predicted[0]:
            continue
        spreads = np.sum(_centred(sample) ** 2, axis=-1).T
        bias = np.linalg.norm(sample.mean(axis=1), axis=-1)
        early, late = bias * np.sqrt(errors.unit[theorem][ends, part.start])
        large = bias[1] ** 2 > (0.25 + 30 / len(spreads)) * spreads[:, 1].mean()
        if large and 0.7 * early < late:
            yield f"The mean of {what} stays {late:.3g} away from the solution that was claimed"
        if large or _closing(spreads / predicted):
            continue
        accountable.append(theorem)
        doubt = limit_errors.get((theorem, block), 0)
        gap = jackknife(spreads[:, 1] / predicted[1], np.log)
        low, high = gap._replace(error=np.hypot(gap.error, doubt)).interval(_ALARM)
        if max(low, -high) > np.log(target.RATIO_TOLERANCE):
            yield f"The variance of {what} is {np.exp(gap.value):.2f} times its prediction"
        yield from _wrong_shape(errors, theorem, np.r_[part], what, doubt)
    for theorem, block, part in errors.limits.vanishing():
        # Nonlinear terms may well outweigh a vanishing prediction, but they vanish too.
        variances = np.sum(_centred(errors.scaled[theorem][ends][..., part]) ** 2, axis=-1).T
        lasting = jackknife(variances, lambda v: v[1] / v[0]).interval(_ALARM)[1] > 0.95
        excess = leftover_variance(errors, theorem, part).interval(_ALARM)[0]
        if lasting and excess > 2 * target.VANISHING_TOLERANCE:
            yield f"The model gives {SYMBOLS[block]} no variance in the limit, but it keeps one"
    if accountable.count(1) == 2:
        alive = np.flatnonzero(np.diag(errors.limits.theorem2))
        yield from _wrong_shape(
            errors, 1, alive, "both averages", max(limit_errors.values(), default=0)
        )


def _wrong_shape(
    errors: Errors, theorem: int, coordinates: Array, what: str, doubt: float
) -> Iterator[str]:
    predicted = errors.covariance[theorem][-1][np.ix_(coordinates, coordinates)]
    gap = covariance_gap(_centred(errors.scaled[theorem][-1][:, coordinates]), predicted)
    if gap.interval(_ALARM)[0] > target.COVARIANCE_TOLERANCE + 3 * doubt:
        yield f"The covariance of {what} is {gap.value:.0%} off its prediction"


def _centred(sample: Array) -> Array:
    """Replicas lie along the second last axis. The result's mean square is unbiased."""
    count = sample.shape[-2]
    return (sample - sample.mean(axis=-2, keepdims=True)) * np.sqrt(count / (count - 1))


def _closing(spreads: Array) -> bool:
    """Whether the gap to the prediction has surely shrunk by a quarter since the window began."""
    change = jackknife(spreads, lambda r: abs(np.log(r[1])) - 0.75 * abs(np.log(r[0])))
    return change.interval(0.01)[1] < 0


def _tolerated(check: Check, value: float | None) -> bool:
    return value is None or check.tolerance[0] <= value <= check.tolerance[1]


def _beyond_doubt(check: Check) -> bool:
    """Among many checks, one 90% interval may stray by chance. Double its reach."""
    low, high = (2 * end - check.measured for end in (check.low, check.high))
    return high < check.tolerance[0] or low > check.tolerance[1]


def _shortfall(check: Check) -> float:
    """By how much the replicas must multiply for the interval to fit, with room to spare."""
    expected = check.limit if check.predicted is None else check.predicted
    one_sided = check.tolerance[0] == 0
    room = min(
        check.tolerance[1] - expected, np.inf if one_sided else expected - check.tolerance[0]
    )
    return max(2.0, (2 * (check.high - check.measured) / max(room, 1e-9)) ** 2)


def _named(check: Check) -> str:
    return f"{check.theorem}'s {check.name}"


def _not_yet(errors: Errors, far: list[Check], plan: Plan) -> Verdict:
    # An error's size says more than its slope or its shape.
    worst = max([check for check in far if check.name.endswith("/ limit")] or far, key=_excess)
    reason = f"{_named(worst)} is {worst.measured:.3g}, where the limit is {worst.limit:g}"
    if plan.inflation > _NEARLY_LINEAR or errors.n[-1] < max(s.offset for s in errors.schedules):
        reason += ". The run is far too short to take small steps and still forget its cold start"
    elif worst.predicted is not None and not _tolerated(worst, worst.predicted):
        reason += f". The linearised recursion expects {worst.predicted:.3g} at this n"
    else:
        reason += ". The linearised recursion does not explain that; effects of second order may"
    # Without a forecast: second-order effects fade about as fast as the larger step's root.
    rate = min(own.exponent for own in errors.schedules) / 2
    guess = errors.n[-1] * min(2 * max(_excess(worst), 1), 1e3) ** (1 / rate)
    needed = plan.needed or float(f"{guess:.1g}")
    return Verdict(NOT_YET, f"{reason}. {steps_advice(needed)}", needed)


def steps_advice(needed: float) -> str:
    if not np.isfinite(needed):
        return "No run of fewer than 10^15 steps would get there."
    return f"It needs about {needed:.0e} steps.".replace("e+0", "e").replace("e+", "e")


def _excess(check: Check) -> float:
    """The distance from the limit, in tolerances."""
    edge = check.tolerance[check.measured > check.limit]
    return abs(check.measured - check.limit) / max(abs(edge - check.limit), 1e-9)
