"""What the paper claims: on which premises, with what prediction, and how each is checked."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ttsa_rl._inputs import Array
from ttsa_rl.theory.assumptions import A1_TO_A4, Violation
from ttsa_rl.theory.blocks import takes_smaller_steps
from ttsa_rl.theory.linearization import Linearization
from ttsa_rl.theory.reduction import vanishing
from ttsa_rl.theory.schedule import Schedules
from ttsa_rl.verification import checks
from ttsa_rl.verification.checks import Check, Finding
from ttsa_rl.verification.limits import Limits, Quantity
from ttsa_rl.verification.residuals import Residuals


class Claim(NamedTuple):
    """`prediction` gives the limiting covariance of the quantity that the claim is `about`."""

    title: str
    about: Quantity
    premises: tuple[str, ...]
    prediction: Callable[[Linearization, Schedules], Array]
    findings: Callable[[Residuals], Iterator[Finding]]

    def check(self, residuals: Residuals) -> list[Check]:
        return [finding.of(self.title) for finding in self.findings(residuals)]


Claims = Sequence[Claim]


def _iterate_limit(gained: Linearization, schedules: Schedules) -> Array:
    return block_diag(*(own for own in gained.iterate_covariance(*schedules) if own.size))


def _average_limit(gained: Linearization, schedules: Schedules) -> Array:
    limit = gained.averaged_covariance()
    smaller = takes_smaller_steps([own.exponent for own in schedules], gained.mu_dim)
    alive = ~vanishing(gained, np.eye(len(limit)), smaller, 1e-4)
    return limit * np.outer(alive, alive)


def _theorem_1(residuals: Residuals) -> Iterator[Finding]:
    yield from map(checks.ratio, residuals.defined)
    yield from map(checks.slope, residuals.defined)
    yield from (checks.covariance(own, own.symbol) for own in residuals.defined)
    if len(residuals.defined) == 2:
        yield checks.correlation(residuals)
    yield from map(checks.vanishing, residuals.vanishing)
    yield from checks.normality(residuals)


def _theorem_2(residuals: Residuals) -> Iterator[Finding]:
    yield from map(checks.ratio, residuals.defined)
    yield from map(checks.slope, residuals.defined)
    yield checks.covariance(residuals, "joint")
    yield from map(checks.vanishing, residuals.vanishing)
    yield from checks.normality(residuals)


def _proposition_1(residuals: Residuals) -> Iterator[Finding]:
    yield from map(checks.envelope, residuals.defined)


_AVERAGING = (*A1_TO_A4, "(A'3)", "(A'4)")

THEOREM_1 = Claim("Theorem 1", Quantity.ITERATE, A1_TO_A4, _iterate_limit, _theorem_1)
THEOREM_2 = Claim("Theorem 2", Quantity.AVERAGE, _AVERAGING, _average_limit, _theorem_2)
PROPOSITION_1 = Claim("Proposition 1", Quantity.ITERATE, A1_TO_A4, _iterate_limit, _proposition_1)
CLAIMS = (THEOREM_1, THEOREM_2, PROPOSITION_1)


def standing(failed: Sequence[Violation]) -> list[Claim]:
    """The claims whose premises all hold."""
    return [claim for claim in CLAIMS if all(v.assumption not in claim.premises for v in failed)]


def limits_of(claims: Claims, gained: Linearization, schedules: Schedules) -> Limits:
    """A quantity has one limit, so the first claim about it gives it."""
    first = {claim.about: claim for claim in reversed(claims)}
    predicted = {about: claim.prediction(gained, schedules) for about, claim in first.items()}
    iterate, average = (predicted.get(quantity, np.zeros_like(gained.Q)) for quantity in Quantity)
    return Limits(iterate, average, gained.theta_dim)
