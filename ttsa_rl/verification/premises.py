"""Whether the theorems apply, before any step is taken."""

from typing import Any

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.model import Model
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.rule import in_form
from ttsa_rl.theory.assumptions import Violation
from ttsa_rl.theory.linearization import BLOCKS
from ttsa_rl.theory.schedule import PowerSchedule
from ttsa_rl.verification.plan import own_gains, pinned_schedule

ONLY_AVERAGING = ("(A'3)", "(A'4)")


def chosen_exponents(problem: Problem, given: tuple[Any, Any]) -> tuple[float, ...]:
    """Those given, else those of the problem's schedules, else its defaults."""
    chosen, fixed = list(problem.exponents), [False, False]
    for index, (block, exponent) in enumerate(zip(BLOCKS, given)):
        pinned = pinned_schedule(problem, block)
        if exponent is not None:
            chosen[index] = _inputs.number(exponent, f"{block}'s exponent", 0, 1)
            if pinned and pinned.exponent != chosen[index]:
                raise InputError(
                    f"{problem._name} fixes {block}_steps at {pinned}. Change that setting, or "
                    "leave the exponent out."
                )
        elif pinned:
            chosen[index] = pinned.exponent
        fixed[index] = exponent is not None or pinned is not None
    if chosen[0] == chosen[1] and sum(fixed) == 1:
        # The open exponent steps aside, to keep two time scales.
        chosen[fixed.index(False)] = 0.6 if chosen[0] > 0.7 else 0.8
    return tuple(chosen)


def violations(problem: Problem, model: Model, exponents: tuple[float, ...]) -> list[Violation]:
    linearization = model.linearization.with_gains(*own_gains(problem, model))
    # A scale that is left open will be chosen large enough.
    steps = [
        pinned_schedule(problem, block) or PowerSchedule(1e300, exponent)
        for block, exponent in zip(BLOCKS, exponents)
    ]
    found = linearization.check(*steps)
    if not linearization.Gamma.any():
        cause = "the noise vanishes at the solution, so Γ = 0 and every limit is degenerate"
        remedy = "The error falls faster than the theorems say; `compare` draws it."
        found.append(Violation("(A4)(ii)", cause, remedy))
    blocks = _blocks(problem, model.solution)
    projected = problem.project(*blocks)
    if projected is not None and not np.allclose(_joined(projected), model.solution):
        cause = "the projection excludes the solution"
        found.append(Violation("(A1)", cause, "Enlarge the allowed set."))
    return found + _check_bias(problem, blocks, max(exponents[: 1 + bool(linearization.mu_dim)]))


def _check_bias(problem: Problem, solution: list[Any], exponent: float) -> list[Violation]:
    early, late = (problem.bias(solution[0], solution[1], n) for n in (1e9, 1e15))
    if late is None or not _joined(late).any():
        return []
    decay = np.log(np.linalg.norm(_joined(early)) / np.linalg.norm(_joined(late))) / np.log(1e6)
    for name, needed in (("(A4)(iv)", exponent / 2), ("(A'4)", 0.5)):
        if decay <= needed + 1e-3:
            cause = f"the bias term falls as n^-{max(decay, 0):.2g}"
            return [Violation(name, cause, f"It must fall faster than n^-{needed:g}.")]
    return []


def _blocks(problem: Problem, z: Array) -> list[Any]:
    layout = problem._start()[1]
    return list(map(in_form, np.split(z, [layout.theta_dim]), layout[2:]))


def _joined(pair: Any) -> Array:
    return np.hstack([np.zeros(0), *(block for block in pair if block is not None)])
