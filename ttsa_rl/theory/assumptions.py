"""Assumptions (A2), (A3) and (A'3): what fails, and what would mend it."""

from typing import NamedTuple

from ttsa_rl._inputs import Array
from ttsa_rl.theory.matrices import decay_rate
from ttsa_rl.theory.schedule import PowerSchedule

# The premises of Theorem 1.
A1_TO_A4 = ("(A1)", "(A2)(ii)", "(A3)(i)", "(A3)(ii)", "(A4)(ii)", "(A4)(iv)")


class Violation(NamedTuple):
    """A failed assumption, under its name in the paper."""

    assumption: str
    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.assumption} fails: {self.cause}. {self.remedy}"


def check_exponents(schedules: dict[str, PowerSchedule]) -> list[Violation]:
    """(A3)(i), and the strict upper bound of (A'3)."""
    found = []
    for block, schedule in schedules.items():
        if not schedule.within_theorems:
            cause = f"{block}'s exponent {schedule.exponent:g} is not above 1/2"
            remedy = "Choose an exponent in (0.5, 1], or make every step size constant."
            found.append(Violation("(A3)(i)", cause, remedy))
        if schedule.exponent == 1:
            cause = f"{block}'s exponent is 1, and Theorem 2 needs all below 1"
            found.append(Violation("(A'3)", cause, "Lower it, to 0.8 say, before averaging."))
    if len({schedule.exponent for schedule in schedules.values()}) == 1 < len(schedules):
        cause = "the exponents are equal, so there is a single time scale"
        found.append(Violation("(A3)(i)", cause, "Make them differ, as 0.6 and 0.8 do."))
    return found


def check_attractive(matrix: Array, name: str, remedy: str) -> list[Violation]:
    """One half of (A2)(ii)."""
    rate = decay_rate(matrix)
    if rate > 0:
        return []
    defect = "is singular or only rotates" if rate == 0 else f"repels at rate {-rate:.3g}"
    return [Violation("(A2)(ii)", f"{name} is not attractive: it {defect}", remedy)]


def check_scale(schur: Array, name: str, block: str, schedule: PowerSchedule) -> list[Violation]:
    """(A3)(ii): a 1/n step must outpull its own shrinking."""
    needed = 1 / (2 * decay_rate(schur))
    if schedule.exponent < 1 or schedule.scale > needed:
        return []
    cause = f"{block}'s 1/n step has scale {schedule.scale:.4g}, not above 1/(2Λ({name}))"
    remedy = f"Raise the scale above {needed:.4g}, or use an exponent below 1."
    return [Violation("(A3)(ii)", cause, remedy)]
