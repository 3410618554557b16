"""A verification before its run: the model, the premises, and the steps that suit them."""

from dataclasses import fields, replace
from itertools import product

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._display import CALL
from ttsa_rl._errors import (
    AssumptionError,
    InputError,
    NoPrediction,
    OutOfReach,
    TooLittleData,
    TooRare,
)
from ttsa_rl.agent.calls import call_of
from ttsa_rl.core.run import compose
from ttsa_rl.core.spec import Spec
from ttsa_rl.core.steps import StepSizes
from ttsa_rl.core.storage.records import ModelRecord
from ttsa_rl.theory.blocks import SYMBOLS, Regime
from ttsa_rl.theory.linearization import Linearization
from ttsa_rl.workflows.targets.estimated import measured_from
from ttsa_rl.workflows.targets.premises import is_the_rules_fault, kink_note, violations
from ttsa_rl.workflows.targets.reference import reference_of
from ttsa_rl.workflows.targets.request import Request
from ttsa_rl.workflows.targets.targets import Target, target_of
from ttsa_rl.workflows.verification import verdict
from ttsa_rl.workflows.verification.as_trained import what_it_is_worth
from ttsa_rl.workflows.verification.claims import (
    BEYOND_THE_PAPER,
    STEADY_STATE,
    claims_of,
    limits_of,
    standing,
    verdict_keys,
)
from ttsa_rl.workflows.verification.drawings import Drawings, Matrices
from ttsa_rl.workflows.verification.experiment import Design, Experiment
from ttsa_rl.workflows.verification.limits import Doubts, Limits
from ttsa_rl.workflows.verification.modelling import Source, doubts_of, find_model, supplied
from ttsa_rl.workflows.verification.plan import Plan, Planner
from ttsa_rl.workflows.verification.result import Verification, drawings_of, verdicts_of
from ttsa_rl.workflows.verification.statements import ALWAYS
from ttsa_rl.workflows.verification.steady import predicted_bias
from ttsa_rl.workflows.verification.ties import Ties, ties_of


def prepare(
    request: Request, wanted: Linearization | str | None = None, run_anyway: bool = False
) -> Experiment:
    """Find the model, check the premises, and choose the steps."""
    experiment, exponents = _prepared(request, wanted, run_anyway), request.given_exponents
    given = {"steps": request.n, "replicas": request.replicas, "seed": request.seed}
    if run_anyway:
        call = call_of("compare", request.spec.rule, **given)
    else:
        given |= dict(zip(("theta_exponent", "mu_exponent"), exponents))  # type: ignore[arg-type]
        more = {"as_trained": request.as_trained or None, "target": request.target}
        call = call_of("verify", request.spec.rule, **given, **more, linearization=wanted)
    draft = experiment.draft
    draft.settings[CALL] = call
    if not experiment.design:
        keys = verdict_keys(Regime.of(request.exponents, request.spec.blocks))
        experiment.draft = replace(draft, _each=dict.fromkeys(keys, verdicts_of(draft)[ALWAYS[0]]))
    return experiment


def _prepared(request: Request, wanted: Linearization | str | None, run_anyway: bool) -> Experiment:
    spec = request.spec
    if spec.chosen_steps.get("per_visit") and not request.as_trained:
        raise InputError("To verify per-visit steps, add --as-trained. Or leave per_visit unset.")
    floats = (request.replicas or 1) * len(spec.start) * 100
    _inputs.require_memory(floats, "That many replicas", "Use fewer.")
    target = target_of(spec, request.target)
    try:
        source = find_model(request, wanted)
    except AssumptionError as error:
        unknown = isinstance(error, TooLittleData | OutOfReach)
        word = verdict.INCONCLUSIVE if unknown else verdict.ASSUMPTIONS_FAIL
        word = verdict.NOT_YET if isinstance(error, TooRare) else word
        notes = [] if request.as_trained else what_it_is_worth(spec.rule, None)
        draft = Verification(spec.title, word, str(error), spec.described(), notes=notes)
        return Experiment(_without_a_model(draft, request, target))
    draft, model, doubts, ties = _draft(spec, source), source.model, Doubts(), None
    if not request.as_trained:
        draft.notes += what_it_is_worth(spec.rule, model.solution)
    failed, solved = violations(request, model), source.solution_known and not spec.traits.declared
    origin = measured_from(spec, source.solution_known)
    draft.reference = reference_of(request, target, origin, model.solution if solved else None)
    draft.notes.insert(0, draft.reference["note"])
    if request.target is not None and any(is_the_rules_fault(own, model) for own in failed):
        draft.reference["met"] = False
    elif draft.reference["met"] is False:
        return Experiment(_off_target(draft))
    draft.notes += [kink_note(model, spec)] if model.kinks else []
    regime = Regime.of(request.exponents, model.blocks)
    if claims := standing(regime, failed):
        draft.notes += [BEYOND_THE_PAPER[regime]] if regime in BEYOND_THE_PAPER else []
        for claim, found in product(claims_of(regime), failed):
            if found.assumption in claim.premises:
                draft.notes.append(f"{claim.title} is not checked. {found}")
        planner = Planner(request, model, request.exponents, claims)
        plan, sizes = planner.plan(request.n, request.replicas, pilot=source.solution_known)
        if plan.hopeless:
            draft.verdict, draft.reason, draft.steps_needed = verdict.too_slow(plan)
            return Experiment(draft)
        if ties := ties_of(model, sizes, plan.n):
            plan.spill = ties.spill
            if not _set_apart(draft, ties):
                return Experiment(draft)
        plan.spill += bool(model.kinks)
        limits = planner.forecaster.limits(sizes.schedules)
        if STEADY_STATE in claims:
            limits = _with_bias(limits, draft, spec, source, sizes)
        doubts = doubts_of(source.fit, planner, sizes.schedules) if source.fit else []
        draft.notes += [
            f"{claim.title}'s limit for {SYMBOLS[block.name]} is exactly zero, so it has no ratio. "
            "Its variance is held to the finite-n prediction instead."
            for claim in {claim.about: claim for claim in reversed(claims)}.values()
            for block in model.blocks.present
            if limits.of(claim.about).any() and (claim.about, block) not in limits.defined()
        ]
    else:
        draft.verdict, draft.reason = verdict.ASSUMPTIONS_FAIL, " ".join(map(str, failed))
        if not run_anyway:
            return Experiment(draft)
        plan = Plan(request.n or 10**5, request.replicas or 128, 0, None, False)
        sizes = spec.step_sizes(per_visit=False)
        limits = limits_of([], model.linearization, sizes.schedules)
    draft.replicas, draft.settings = plan.replicas, draft.settings | spec.described(sizes)
    record = ModelRecord(**{own.name: getattr(model, own.name) for own in fields(ModelRecord)})
    recursion = compose(spec, plan.replicas, request.seed, **sizes.settings())
    skipped = [claim.title for claim in claims_of(regime) if claim not in claims]
    design = Design(
        record, plan, limits, source.solution_known, doubts, skipped, supplied(spec, wanted, source)
    )
    design.as_trained, design.measured = request.as_trained, ties.measured if ties else None
    design.kinks = list(model.kinks) or None
    design.has_target = request.target is not None
    experiment = Experiment(draft, design, recursion)
    experiment.set_length(plan.n)
    return experiment


def _with_bias(
    limits: Limits, draft: Verification, spec: Spec, source: Source, sizes: StepSizes
) -> Limits:
    try:
        if not source.solution_known:
            raise NoPrediction("the solution is unknown")
        return replace(limits, bias=predicted_bias(spec, source.model, sizes, limits.iterate))
    except NoPrediction as error:
        draft.notes.append(f"Only the covariance is judged. The bias has no prediction: {error}.")
        return limits


def _without_a_model(draft: Verification, request: Request, target: Target | None) -> Verification:
    """A fixed point may be known even so. If there is none, no target can be met."""
    failed = draft.verdict == verdict.ASSUMPTIONS_FAIL
    origin = measured_from(request.spec, True)
    draft.reference = reference_of(request, target, origin) if not failed or target else None
    if not draft.reference:
        return draft
    draft.notes.insert(0, draft.reference["note"])
    if failed and request.target is not None and draft.reference["met"] is None:
        draft.reference["met"] = False
    return _off_target(draft) if draft.reference["met"] is False and not failed else draft


def _off_target(draft: Verification) -> Verification:
    reason = f"The rule does not learn its target. {draft.notes.pop(0)} Check its update."
    skipped = dict.fromkeys(ALWAYS, (verdict.INCONCLUSIVE, "Nothing was run."))
    return replace(draft, verdict=verdict.DISAGREES, reason=reason, _each=skipped)


def _set_apart(draft: Verification, ties: Ties) -> bool:
    """Returns whether any value is left to judge."""
    drawings = drawings_of(draft)
    assert drawings.matrices
    drawings.theta_dim = int(np.sum(ties.measured < drawings.matrices.theta_dim))
    drawings.coordinates = [drawings.coordinates[i] for i in ties.measured]
    draft.notes.append(ties.note)
    if not drawings.theta_dim:
        draft.verdict = verdict.NOT_YET
        draft.reason = "At this length every state is tied, so nothing was run. Give more steps."
    return bool(drawings.theta_dim)


def _draft(spec: Spec, source: Source) -> Verification:
    active, known = source.model.active, source.model.linearization
    size = spec.history_size or len(spec.start)
    idle = f"; {count} more never move" if (count := size - len(active)) else ""
    settings = spec.described() | {"Q and Γ": source.description}
    settings["coordinates"] = f"{known.theta_dim} of θ and {known.mu_dim} of μ{idle}"
    notes = list(source.notes)
    if spec.history_size:
        settings["coordinates"] = f"{known.theta_dim} values{idle}"
        notes.append("At this size, only the values θ are judged. The actor runs as in training.")
    if source.model.units is not None and known.mu_dim:
        notes.append("μ is shown times the temperature, which puts it on the scale of the values.")
    if spec.traits.markov:
        notes.append("The noise is Markov, which (A4) excludes, so Γ is the long-run covariance.")
    names = list(map(spec.name_of or spec.blocks.symbol, active.tolist()))
    matrices = Matrices(known.Q, known.Gamma, known.theta_dim)
    drawings = Drawings(
        coordinates=names,
        matrices=matrices,
        estimation=source.trace,
        solution_known=source.solution_known,
    )
    return Verification(spec.title, "", "", settings, notes=notes, _drawings=drawings)
