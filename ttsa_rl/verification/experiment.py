"""One verification, from its model through its run to its result."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._errors import AssumptionError, DivergenceError, InputError
from ttsa_rl.core.model import Model
from ttsa_rl.core.problem import Problem
from ttsa_rl.estimation.run import Run
from ttsa_rl.theory.linearization import Linearization
from ttsa_rl.verification import verdict
from ttsa_rl.verification.checks import SYMBOLS, all_checks
from ttsa_rl.verification.errors import Errors
from ttsa_rl.verification.modelling import find_model, limit_errors
from ttsa_rl.verification.plan import Plan, Planner
from ttsa_rl.verification.premises import ONLY_AVERAGING, chosen_exponents, violations
from ttsa_rl.verification.result import Verification
from ttsa_rl.verification.target import Limits

_FEWEST_STEPS = 10


@dataclass
class Experiment:
    """`draft` holds what is known before the run. Without a `run`, it is the result."""

    draft: Verification
    model: Model | None = None
    plan: Plan | None = None
    limits: Limits | None = None
    run: Run | None = None
    solution_known: bool = True
    limit_errors: dict[tuple[int, str], float] = field(default_factory=dict)

    def advance(self, heartbeat: Any = None, **options: Any) -> None:
        if self.run and self.plan:
            try:
                self.run._advance(self.plan.n, heartbeat=heartbeat, quiet=True, **options)
            except DivergenceError:
                # The result reports it.
                return

    def result(self) -> Verification:
        run, draft = self.run, self.draft
        if not (run and self.model and self.plan and self.limits):
            return draft
        found = Verification(**vars(draft))
        found.steps, found.diverged = run.steps, int(run.diverged.sum())
        survivors = run.replicas - found.diverged
        decision = verdict.too_few(survivors)
        if survivors > 2 and run.steps >= _FEWEST_STEPS:
            with np.errstate(all="ignore"):
                errors = Errors(run, self.model, self.limits, self.solution_known)
                found.curves, found._details = errors.curves(), draft._details | errors.clouds()
                if not draft.verdict:
                    found.checks = all_checks(errors, self.limit_errors)
                    decision = verdict.decide(errors, found.checks, self.plan, self.limit_errors)
        if found.diverged:
            reason = f"(A1) fails: {run._divergence()} Any figures are of the other replicas."
            found.verdict, found.reason = verdict.ASSUMPTIONS_FAIL, reason
        elif not draft.verdict:
            found.verdict, found.reason, found.steps_needed = decision
        return found

    def stored(self) -> dict[str, Any]:
        content: dict[str, Any] = {"draft": asdict(self.draft), "run": None}
        if not (self.run and self.model and self.plan and self.limits):
            return content
        model = self.model
        return content | {
            "run": self.run._stored(),
            "model": {"solution": model.solution, "active": model.active, "jitter": model.jitter},
            "plan": {name: value for name, value in vars(self.plan).items() if name != "steps"},
            "limits": self.limits._asdict(),
            "solution_known": self.solution_known,
            "limit_errors": [[*key, error] for key, error in self.limit_errors.items()],
        }

    @classmethod
    def revived(cls, stored: dict[str, Any], problem: Problem) -> "Experiment":
        draft = Verification._revived(stored["draft"])
        if not stored["run"]:
            return cls(draft)
        run = Run._revived(stored["run"], problem)
        return cls(
            draft,
            Model(linearization=Linearization(**draft._details["matrices"]), **stored["model"]),
            Plan(steps=run._steps, **stored["plan"]),
            Limits(**stored["limits"]),
            run,
            stored["solution_known"],
            {(theorem, block): error for theorem, block, error in stored["limit_errors"]},
        )


def prepare(
    problem: Problem,
    name: str,
    steps: Any,
    replicas: Any,
    seed: Any,
    exponents: tuple[Any, Any],
    linearization: Any,
    options: dict[str, Any],
    run_anyway: bool = False,
) -> Experiment:
    """Find the model, check the assumptions, and choose the steps."""
    n = None if steps is None else _inputs.count(steps, "steps", _FEWEST_STEPS)
    count = None if replicas is None else _inputs.count(replicas, "replicas")
    seed = _inputs.count(seed, "seed", 0, 2.0**128)
    if problem.per_visit:
        raise InputError("The theorems are for steps fixed in advance. Leave per_visit unset.")
    chosen = chosen_exponents(problem, exponents)
    draft = Verification(name, "", "", problem._described())
    _inputs.require_memory(
        (count or 1) * len(problem._start()[0]) * 100, "That many replicas", "Use fewer."
    )
    try:
        source = find_model(problem, linearization, chosen, seed, options)
    except AssumptionError as error:
        too_little = "Too little data" in str(error)
        draft.verdict = verdict.INCONCLUSIVE if too_little else verdict.ASSUMPTIONS_FAIL
        draft.reason = str(error)
        return Experiment(draft)
    model, matrices = source.model, source.model.linearization
    size, split = len(model.solution), problem._start()[1].theta_dim
    draft.settings["Q and Γ"] = source.description
    draft.settings["coordinates"] = f"{matrices.theta_dim} of θ and {matrices.mu_dim} of μ" + (
        f"; {size - len(model.active)} more never move" * (size > len(model.active))
    )
    draft.notes = list(source.notes)
    draft._details = {
        "matrices": {"Q": matrices.Q, "Gamma": matrices.Gamma, "theta_dim": matrices.theta_dim},
        "estimation": source.errors,
        "coordinates": [f"θ[{i}]" if i < split else f"μ[{i - split}]" for i in model.active],
    }
    if problem._markov:
        draft.notes.append(
            "The noise is Markov, which (A4) excludes, so Γ is the long-run covariance."
        )

    failed = violations(problem, model, chosen)
    if any(found.assumption not in ONLY_AVERAGING for found in failed):
        draft.verdict, draft.reason = verdict.ASSUMPTIONS_FAIL, " ".join(map(str, failed))
        if not run_anyway:
            return Experiment(draft)
        plan = Plan(problem._steps(per_visit=False), n or 10**5, count or 128, 0, None, False)
        nothing = np.zeros_like(matrices.Q)
        limits, doubts = Limits(nothing, nothing, matrices.theta_dim), {}
    else:
        draft.notes += [f"Theorem 2 is not checked. {found}" for found in failed]
        planner = Planner(problem, model, chosen, averaging=not failed)
        plan = planner.plan(n, count, options | {"seed": seed} if source.solution_known else None)
        if plan.hopeless:
            return Experiment(_too_slow(draft, plan))
        limits = planner.forecaster.limits(plan.steps.schedules)
        doubts = limit_errors(source, planner.gains, plan.steps.schedules, limits)
        draft.notes += _degenerate(limits)
    draft.replicas = plan.replicas
    draft.settings |= plan.steps.described()
    draft.settings["run"] = f"{plan.replicas:,} replicas of {plan.n:,} steps, seed {seed}"
    run = Run(problem, replicas=plan.replicas, seed=seed, **vars(plan.steps))
    return Experiment(draft, model, plan, limits, run, source.solution_known, doubts)


def _too_slow(draft: Verification, plan: Plan) -> Verification:
    draft.verdict, draft.steps_needed = verdict.NOT_YET, plan.needed
    draft.reason = (
        "This problem is too slow to verify, so nothing was run: its slowest directions (rare "
        "states or unlikely actions, for an agent) cannot settle while the steps are small enough "
        f"for its noise. {verdict.steps_advice(plan.needed or np.inf)} The default allows "
        f"{plan.n:,}. Try a higher temperature, a lower discount, independent sampling or a "
        "smaller problem, or give the steps yourself."
    )
    return draft


def _degenerate(limits: Limits) -> list[str]:
    return [
        f"Theorem {theorem + 1}'s limit for {SYMBOLS[block]} is exactly zero, so it has no ratio. "
        "Its variance is held to the finite-n prediction instead."
        for theorem, block, _ in limits.vanishing()
    ]
