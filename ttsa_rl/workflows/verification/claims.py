"""What is claimed of a run: on which premises, with what prediction, and how each is checked."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.theory.assumptions import A1_TO_A4, Violation
from ttsa_rl.theory.blocks import Regime
from ttsa_rl.theory.linearization import Linearization, require_theorem_1
from ttsa_rl.theory.matrices import inverse, sandwich
from ttsa_rl.theory.one_scale import briefest_average, one_scale_covariance
from ttsa_rl.theory.reduction import blocks_of, iterate_limit, vanishing
from ttsa_rl.theory.schedule import Schedules
from ttsa_rl.workflows.verification import checks
from ttsa_rl.workflows.verification.checks import Check, Finding
from ttsa_rl.workflows.verification.limits import Limits, Quantity
from ttsa_rl.workflows.verification.residuals import Residuals
from ttsa_rl.workflows.verification.statements import ALWAYS, STATEMENTS

# A limit below this share of its yardstick is zero, but for rounding or an estimate's noise.
_NEGLIGIBLE = 1e-4


class Claim(NamedTuple):
    """`prediction` gives the limiting covariance of the quantity that the claim is `about`.

    Its key is one of `STATEMENTS`. It is made only of step sizes in one of its `regimes`.
    """

    key: str
    about: Quantity
    regimes: tuple[Regime, ...]
    premises: tuple[str, ...]
    prediction: Callable[[Linearization, Schedules], Array]
    findings: Callable[[Residuals], Iterator[Finding]]

    @property
    def title(self) -> str:
        return STATEMENTS[self.key].title

    def check(self, residuals: Residuals, tail: float) -> list[Check]:
        return [finding.of(self.title, tail) for finding in self.findings(residuals)]


Claims = Sequence[Claim]


def _iterate_limit(gained: Linearization, schedules: Schedules) -> Array:
    require_theorem_1(gained, schedules)
    return iterate_limit(gained, schedules)


def _average_limit(gained: Linearization, schedules: Schedules) -> Array:
    # Any stable steps give this limit, and the premises have seen to that.
    limit = sandwich(inverse(gained.Q, "Q", "the averages have no limit"), gained.Gamma)
    order = blocks_of(gained).order([own.exponent for own in schedules])
    alive = ~vanishing(gained, np.eye(len(limit)), order, _NEGLIGIBLE)
    if Regime.of([own.exponent for own in schedules], blocks_of(gained)) is Regime.ONE_SCALE:
        alive &= np.diag(limit) > _NEGLIGIBLE * briefest_average(gained, schedules)
    return limit * np.outer(alive, alive)


def _theorem_1(residuals: Residuals) -> Iterator[Finding]:
    yield from map(checks.ratio, residuals.defined)
    yield from map(checks.slope, residuals.defined)
    yield from (checks.covariance(own, own.symbol) for own in residuals.defined)
    if residuals.are_apart:
        yield checks.correlation(residuals)
    yield from map(checks.vanishing, residuals.vanishing)
    yield from checks.normality(residuals)


def _jointly_normal(residuals: Residuals) -> Iterator[Finding]:
    yield from map(checks.ratio, residuals.defined)
    yield from map(checks.slope, residuals.defined)
    yield checks.covariance(residuals, "joint")
    yield from map(checks.vanishing, residuals.vanishing)
    yield from checks.normality(residuals)


def _proposition_1(residuals: Residuals) -> Iterator[Finding]:
    yield from map(checks.envelope, residuals.defined)


def _steady_state(residuals: Residuals) -> Iterator[Finding]:
    yield from map(checks.steady_variance, residuals.defined)
    yield checks.steady_covariance(residuals)
    yield from map(checks.vanishing, residuals.vanishing)
    if (bias := residuals.limits.bias) is not None:
        yield from (checks.steady_bias(own, bias) for own in residuals.defined)


_ITERATE, _AVERAGE = Quantity
_TWO, _ONE, _CONSTANT = Regime
_AVERAGING = (*A1_TO_A4, "(A'3)", "(A'4)")

CLAIMS = THEOREM_1, ONE_TIME_SCALE, STEADY_STATE, THEOREM_2, PROPOSITION_1 = (
    Claim("theorem1", _ITERATE, (_TWO,), A1_TO_A4, _iterate_limit, _theorem_1),
    Claim("one_time_scale", _ITERATE, (_ONE,), A1_TO_A4, one_scale_covariance, _jointly_normal),
    Claim("steady_state", _ITERATE, (_CONSTANT,), A1_TO_A4, one_scale_covariance, _steady_state),
    Claim("theorem2", _AVERAGE, (_TWO, _ONE), _AVERAGING, _average_limit, _jointly_normal),
    Claim("proposition1", _ITERATE, (_TWO,), A1_TO_A4, _iterate_limit, _proposition_1),
)
BEYOND_THE_PAPER = {
    _ONE: "Equal exponents are one time scale, which lies beyond the paper. So the iterates are "
    "held to the classical central limit theorem, with one Lyapunov equation for the whole of Q. "
    "The averages have Theorem 2's limit, as Polyak and Juditsky (1992) showed.",
    _CONSTANT: "Constant steps lie beyond the paper, since the errors never vanish. So the run is "
    "held to the steady state of first-order theory: with A the step sizes, its covariance solves "
    "AQΣ + ΣQᵀA + AΓA = 0, and curvature and Markov noise bias its mean in proportion to them.",
}
MORE_BLOCKS = (
    "More than two blocks lie beyond the paper, which proves nothing of them. Its theorems are "
    "nested: each time scale sees those with larger steps as settled, and the others as frozen, "
    "and blocks with equal exponents count as one. The averages keep Theorem 2's limit."
)


def claims_of(regime: Regime) -> list[Claim]:
    return [claim for claim in CLAIMS if regime in claim.regimes]


def standing(regime: Regime, failed: Sequence[Violation]) -> list[Claim]:
    """The claims whose premises all hold."""
    broken = {violation.assumption for violation in failed}
    return [claim for claim in claims_of(regime) if broken.isdisjoint(claim.premises)]


def verdict_keys(regime: Regime) -> list[str]:
    own = [claim.key for claim in claims_of(regime)]
    return [key for key in STATEMENTS if key in own or key in ALWAYS]


def limits_of(claims: Claims, gained: Linearization, schedules: Schedules) -> Limits:
    """A quantity has one limit, so the first claim about it gives it."""
    first = {claim.about: claim for claim in reversed(claims)}
    predicted = {about: claim.prediction(gained, schedules) for about, claim in first.items()}
    iterate, average = (predicted.get(quantity, np.zeros_like(gained.Q)) for quantity in Quantity)
    return Limits.over(blocks_of(gained), iterate, average)
