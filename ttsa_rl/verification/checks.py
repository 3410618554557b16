"""Each claim of the theorems, as a measurement with an interval and a tolerance."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.theory.matrices import sandwich
from ttsa_rl.verification import target
from ttsa_rl.verification.errors import Errors
from ttsa_rl.verification.inference import Measured, groups, jackknife, norm_of_mean

SYMBOLS = {"theta": "θ", "mu": "μ"}


@dataclass(frozen=True)
class Check:
    """One comparison. `low` to `high` is a 90% interval, so "inside" is a 5% equivalence test.

    `predicted` is the linearised recursion's value at this n, and `limit` the theorem's.
    """

    theorem: str
    name: str
    measured: float
    low: float
    high: float
    predicted: float | None
    limit: float
    tolerance: tuple[float, float]

    @property
    def status(self) -> str:
        """Where the interval lies: "inside" the tolerance, "outside" it, or "unsure"."""
        lowest, highest = self.tolerance
        if lowest <= self.low and self.high <= highest:
            return "inside"
        return "outside" if self.high < lowest or self.low > highest else "unsure"


def all_checks(errors: Errors, limit_errors: dict[tuple[int, str], float]) -> list[Check]:
    """`limit_errors` holds the relative standard errors of limits that were estimated."""
    checks: list[Check] = []
    for theorem in (0, 1):
        blocks = [(block, part) for t, block, part in errors.limits.defined() if t == theorem]
        for block, part in blocks:
            checks.append(
                _ratio(errors, theorem, block, part, limit_errors.get((theorem, block), 0))
            )
        checks += [_slope(errors, theorem, block, part) for block, part in blocks]
        if theorem == 0:
            checks += [
                _covariance(errors, 0, f"{SYMBOLS[b]} covariance", part) for b, part in blocks
            ]
            checks += [_correlation(errors)] if len(blocks) == 2 else []
        elif blocks:
            checks.append(_covariance(errors, 1, "joint covariance", slice(None)))
        zeros = [(block, part) for t, block, part in errors.limits.vanishing() if t == theorem]
        for block, part in zeros:
            band, name = (0, target.VANISHING_TOLERANCE), f"{SYMBOLS[block]} variance / predicted"
            checks.append(
                _check(theorem, name, leftover_variance(errors, theorem, part), 1.0, 0.0, band)
            )
        checks += _normality(errors, theorem) if blocks else []
    return checks + [_envelope(errors, b, part) for t, b, part in errors.limits.defined() if t == 0]


def _check(
    theorem: int,
    name: str,
    measured: Measured,
    predicted: float | None,
    limit: float,
    tolerance: tuple[float, float],
) -> Check:
    source = ("Theorem 1", "Theorem 2", "Proposition 1")[theorem]
    return Check(source, name, measured.value, *measured.interval(), predicted, limit, tolerance)


def _ratio(errors: Errors, theorem: int, block: str, part: slice, limit_error: float) -> Check:
    limit = np.trace(errors.limits.covariance(theorem)[part, part])
    measured = jackknife(errors.squares(theorem, part)[:, -1] / limit, np.log, _exp)
    measured = measured._replace(error=np.hypot(measured.error, limit_error))
    predicted = float(errors.predicted_squares(theorem, part)[-1] / limit)
    band = 1 / target.RATIO_TOLERANCE, target.RATIO_TOLERANCE
    return _check(theorem, f"{SYMBOLS[block]} error / limit", measured, predicted, 1.0, band)


def leftover_variance(errors: Errors, theorem: int, part: slice) -> Measured:
    """Of a block whose limit is zero, over what the linearised recursion leaves at this n."""
    sample = errors.scaled[theorem][-1][:, part]
    rounding = 1e-12 * np.trace(errors.limits.covariance(theorem))
    predicted = errors.predicted_variance(theorem, part)[-1] + rounding
    return jackknife(np.sum((sample - sample.mean(axis=0)) ** 2, axis=1) / predicted, float)


def _slope(errors: Errors, theorem: int, block: str, part: slice) -> Check:
    """Of log mean square error, against log(n + offset) or the log of the averaged length."""
    own = errors.schedules[block == "mu"]
    x = np.log(errors.lengths if theorem else errors.n + own.offset)[errors.late]
    weights = (x - x.mean()) / np.sum((x - x.mean()) ** 2)
    limit = -1.0 if theorem else -own.exponent

    def slope(rescaled: Array) -> float:
        return limit + float(weights @ np.log(rescaled))

    measured = jackknife(errors.squares(theorem, part)[:, errors.late], slope)
    predicted = slope(errors.predicted_squares(theorem, part)[errors.late])
    band = limit - target.SLOPE_TOLERANCE, limit + target.SLOPE_TOLERANCE
    return _check(theorem, f"{SYMBOLS[block]} slope", measured, predicted, limit, band)


def covariance_gap(sample: Array, claimed: Array) -> Measured:
    """`target.covariance_gap` between the sample's second moment and the claimed one."""
    scale = target.standardiser(claimed)
    expected = sandwich(scale, claimed)
    gaps = [group.T @ group / len(group) - expected for group in groups(sample @ scale.T)]
    return norm_of_mean(gaps, float(np.linalg.norm(expected)))


def _covariance(errors: Errors, theorem: int, name: str, part: slice) -> Check:
    limit = errors.limits.covariance(theorem)[part, part]
    measured = covariance_gap(errors.scaled[theorem][-1][:, part], limit)
    predicted = target.covariance_gap(errors.predicted_moment(theorem)[part, part], limit)
    band = 0, target.COVARIANCE_TOLERANCE
    return _check(theorem, f"{name} gap", measured, predicted, 0.0, band)


def _correlation(errors: Errors) -> Check:
    """`target.correlation` of the iterates. It vanishes only as √(smaller step / larger step)."""
    sample, split = errors.scaled[0][-1], errors.limits.theta_dim
    own = [
        side @ target.standardiser(side.T @ side / len(side)).T
        for side in np.hsplit(sample, [split])
    ]
    within = sum(norm_of_mean([g.T @ g / len(g) for g in groups(u)], 1).centre for u in own)
    crosses = [a.T @ b / len(a) for a, b in zip(*map(groups, own))]
    measured = norm_of_mean(crosses, np.sqrt(within / 2))
    predicted = target.correlation(errors.predicted_moment(0), split)
    return _check(0, "θ-μ correlation", measured, predicted, 0.0, (0, target.CORRELATION_TOLERANCE))


def _normality(errors: Errors, theorem: int) -> Iterator[Check]:
    """Root mean squares over the coordinates."""
    u = errors.scaled[theorem][-1] @ target.standardiser(errors.limits.covariance(theorem)).T
    u = (u - u.mean(axis=0)) / np.maximum(u.std(axis=0), 1e-300)
    for name, hermite, tolerance in [
        ("skewness", u**3 - 3 * u, target.SKEWNESS_TOLERANCE),
        ("excess kurtosis", u**4 - 6 * u**2 + 3, target.KURTOSIS_TOLERANCE),
    ]:
        measured = norm_of_mean([g.mean(axis=0) for g in groups(hermite)], np.sqrt(u.shape[1]))
        yield _check(theorem, name, measured, 0.0, 0.0, (0, tolerance))


def _envelope(errors: Errors, block: str, part: slice) -> Check:
    """A bounded path does not climb: compare its peaks in two successive stretches."""
    paths, half = errors.envelope_paths(part)[:, errors.late], len(errors.late) // 2
    peaks = np.column_stack([paths[:, :half].max(axis=1), paths[:, -half:].max(axis=1)])
    measured = jackknife(peaks, lambda mean: np.log(mean[1] / mean[0]), _exp)
    band = 0, np.sqrt(target.RATIO_TOLERANCE)
    return _check(2, f"{SYMBOLS[block]} envelope growth", measured, None, 1.0, band)


def _exp(x: float) -> float:
    return float(np.exp(min(x, 700)))
