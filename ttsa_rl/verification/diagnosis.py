"""Find the usual mistakes in a user's algorithm."""

import copy
import traceback
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttsa_rl._display import Displayable, Summary
from ttsa_rl._errors import AssumptionError, DivergenceError, InputError, RunWarning
from ttsa_rl.agents import catalogue
from ttsa_rl.core.jit.kernel import DENSE, INTERPRETED
from ttsa_rl.core.loop import Replicas
from ttsa_rl.core.model import Model
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.rule import Rule
from ttsa_rl.core.terms import to_array
from ttsa_rl.estimation.run import DENSE_LIMIT, Run
from ttsa_rl.verification.modelling import model_of
from ttsa_rl.verification.plan import step_cost
from ttsa_rl.verification.premises import ONLY_AVERAGING, chosen_exponents, violations

_TRIALS = 25
_RENAMED = {"gamma": "self.discount", "done": "step.terminated", "obs": "step.state"}


@dataclass(repr=False)
class Diagnosis(Displayable):
    """`faults` maps "shape", "error", "hidden state", "non-finite" or "fixed point" to a message.

    It is true if there are none. Not compiling is no fault; `compilation` says what is to blame.
    """

    name: str
    faults: dict[str, str]
    compiled: bool
    compilation: str
    notes: list[str]

    def __bool__(self) -> bool:
        return not self.faults

    def _summary(self) -> Summary:
        title = f"{self.name}: {'no fault found' if self else 'faulty'}"
        faults = [f"{kind}: {message}" for kind, message in self.faults.items()]
        return Summary(title, notes=[*faults, self.compilation, *self.notes])


def check_algorithm(problem: Any) -> Diagnosis:
    """Try a `Problem` or an `Agent` out, and warn of each fault found.

    It looks for wrong shapes, hidden state, non-finite output and a missing or unstable fixed
    point, and says whether the rule compiles. It works on a copy.
    """
    subject = copy.deepcopy(catalogue.as_problem(problem)._for_analysis())
    found = Diagnosis(subject._name, {}, False, "Compilation was not tried.", [])
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RunWarning)
        try:
            found.faults = dict(_behaviour(subject))
            if "non-finite" not in found.faults:
                _note_compilation(subject, found)
            if not found.faults:
                _note_fixed_point(subject, found)
        except InputError as error:
            found.faults["shape"] = str(error)
        # The user's rule may raise anything.
        except Exception as error:
            found.faults[_kind(error)] = located(error)
    for kind, message in found.faults.items():
        warnings.warn(f"{found.name}, {kind}: {message}", RunWarning, stacklevel=2)
    return found


def located(error: BaseException) -> str:
    """An exception, with the last line of the user's code that it passed through."""
    libraries = ("site-packages", "ttsa_rl/", "ttsa_rl\\", "<frozen", "lib/python")
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not any(name in frame.filename for name in libraries)]
    where = f" at {own[-1].filename}:{own[-1].lineno} `{own[-1].line}`" if own else ""
    hint = (
        _RENAMED.get(getattr(error, "name", None) or "")
        if isinstance(error, AttributeError)
        else None
    )
    return f"{type(error).__name__}{where}: {error}" + (f". Use {hint}." if hint else "")


def _kind(error: Exception) -> str:
    if "read-only" in str(error):
        return "hidden state"
    about_shapes = any(word in str(error) for word in ("shape", "dimension", "out of bounds"))
    return "shape" if about_shapes else "error"


def _behaviour(problem: Problem) -> Iterator[tuple[str, str]]:
    """Put each of a few samples to the rule twice, at the start and at points near it."""
    run = Run(problem, per_visit=False)
    arrays, start = run._state.arrays, problem._start()[0]
    state, rng = Replicas(*(arrays[k] for k in Replicas._fields)), np.random.default_rng(0)
    before = _attributes(problem)
    with problem._sampler(run._state.worlds, state.work) as sampler:
        rule = Rule(problem, sampler, run._layout, True)
        for trial in range(_TRIALS):
            z = state.z[0] = start + (trial > 0) * 0.1 * rng.standard_normal(len(start))
            sampler.prepare(run._layout, state, 0, 1)
            sample = sampler.draw(problem, state.stream[0], state.work[0], 0, 0)
            first, again = (to_array(rule.observe(z, sample, np.zeros_like(z))) for _ in range(2))
            if not np.isfinite(first).all():
                block = "X" if not np.isfinite(first[: run._layout.theta_dim]).all() else "Y"
                where = "within 0.1 or so of the start" if trial else "at the start"
                yield "non-finite", f"{block} is NaN or infinite {where}. Guard logs and divisions."
                return
            if problem._repeatable and not np.array_equal(first, again):
                yield "hidden state", _TWO_ANSWERS
                return
    if changed := [k for k, v in _attributes(problem).items() if not _same(v, before.get(k))]:
        yield "hidden state", f"The rule changes self.{changed[0]}. Keep what evolves in θ or μ."
    elif problem._repeatable:
        first, again = (run._program().rehearse(run._trial(), steps=5) for _ in range(2))
        if not np.array_equal(first, again, equal_nan=True):
            yield "hidden state", "One seed gave two different runs. Draw noise from `rng` only."


_TWO_ANSWERS = (
    "update() gave two answers for the same arguments. Keep what evolves in θ or μ, and draw noise "
    "in sample()."
)


def _attributes(problem: Problem) -> dict[str, Any]:
    kinds = int | float | list | dict | np.ndarray
    names = {*vars(problem), *problem._setting_names()} - {"_built", "_defaulted", "_given"}
    values = {name: getattr(problem, name) for name in names}
    return {name: copy.deepcopy(v) for name, v in values.items() if isinstance(v, kinds)}


def _same(a: Any, b: Any) -> bool:
    return np.array_equal(a, b) if isinstance(a, np.ndarray) else repr(a) == repr(b)


def _note_compilation(problem: Problem, found: Diagnosis) -> None:
    kernel = Run(problem, per_visit=False)._compiled().kernel
    found.compiled = kernel.mode != INTERPRETED
    if not found.compiled:
        found.compilation = (
            f"It runs interpreted, far slower, because {kernel.reason or 'it is a black box'}."
        )
    elif kernel.mode == DENSE:
        why = f" ({kernel.reason})" if kernel.reason else ""
        found.compilation = (
            f"It compiles, but with dense vectors, so a step costs the dimension{why}."
        )
    else:
        found.compilation = "It compiles."


def _note_fixed_point(problem: Problem, found: Diagnosis) -> None:
    try:
        model = _some_model(problem, found)
    except (AssumptionError, DivergenceError) as error:
        found.faults["fixed point"] = str(error).replace("; check_algorithm tells", "")
        return
    failed = violations(problem, model, chosen_exponents(problem, (None, None))) if model else []
    for violation in failed:
        if violation.assumption in ("(A1)", "(A2)(ii)"):
            found.faults["fixed point"] = str(violation)
        elif violation.assumption not in ONLY_AVERAGING:
            found.notes.append(str(violation))


def _some_model(problem: Problem, found: Diagnosis) -> Model | None:
    try:
        if exact := problem._model():
            found.notes.append("The fixed point was checked with the exact Q.")
            return exact
    except InputError as error:
        if "too large" not in str(error):
            raise
    steps = int(np.clip(1e7 / step_cost(problem), 2e4, 1e6))
    if len(problem._start()[0]) > DENSE_LIMIT:
        Run(problem).advance(steps)
        found.notes.append(f"{steps:,} steps did not diverge. It is too large to estimate Q for.")
        return None
    run = Run(problem, estimate=True, probe=None if problem._repeatable else 0.1).advance(steps)
    found.notes.append(f"The fixed point was checked with Q estimated from {steps:,} steps.")
    estimate = run._estimate(None, 0)
    estimate._require_invertible()
    _require_arrival(run, estimate)
    _require_claimed_solution(run)
    return model_of(run)


def _require_claimed_solution(run: Run) -> None:
    claimed = run.problem._known_solution()
    try:
        reached = run.intervals()
    except AssumptionError:
        return
    if claimed is not None and reached.settled:
        for i in np.flatnonzero(np.abs(claimed - reached.estimate) > 10 * reached.half_width):
            raise AssumptionError(
                f"solution() gives {claimed[i]:.4g} for coordinate {i} of (θ, μ), but the run "
                f"settles at {reached.estimate[i]:.4g}."
            )


def _require_arrival(run: Run, estimate: Any) -> None:
    """A run that chases a zero at infinity keeps moving by far more than its noise."""
    history = run._trajectory()[1][:, 0, estimate.active]
    moves = np.abs(np.diff(history[-21::10], axis=0))
    noise = np.sqrt(np.diag(estimate.Gamma)) * np.abs(np.linalg.inv(estimate.Q)).sum(axis=1)
    if ((moves[1] > 0.7 * moves[0]) & (moves[1] > 0.3 * noise + 0.1)).any():
        raise AssumptionError(
            "The iterates drift on without slowing, so there may be no finite fixed point. "
            "Regularise, or check that the mean of X and Y can be zero."
        )
