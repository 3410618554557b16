"""The model that a verification is held to: exact, given by the user, or estimated."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._errors import AssumptionError, InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.model import Model
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.streams import side_seed
from ttsa_rl.estimation.estimate import Estimate
from ttsa_rl.estimation.run import Run
from ttsa_rl.theory.linearization import Linearization
from ttsa_rl.theory.schedule import PowerSchedule
from ttsa_rl.verification.plan import Planner, step_cost
from ttsa_rl.verification.premises import ONLY_AVERAGING, violations
from ttsa_rl.verification.target import Limits

_ESTIMATION_STEPS = 10**7
_MOST_COORDINATES = 400


@dataclass
class Source:
    """`errors` traces each block's estimation error against n, if the model was estimated."""

    model: Model
    description: str
    solution_known: bool = True
    estimate: Estimate | None = None
    errors: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def find_model(
    problem: Problem, wanted: Any, exponents: Any, seed: int, options: dict[str, Any]
) -> Source:
    if wanted is not None and not isinstance(wanted, Linearization):
        _inputs.choice(wanted, "linearization", ("exact", "estimated"))
    exact = problem._model()
    if isinstance(wanted, Linearization):
        return _given(problem, exact, wanted)
    if exact and wanted != "estimated":
        _require_size(len(exact.active))
        return Source(exact, "exact; the choice of steps reads it")
    if wanted == "exact":
        raise InputError(
            f"{problem._name} has no exact model here: that takes a table and no traces, or "
            "solution() and linearization(). Use the estimated linearization."
        )
    _require_size(len(exact.active) if exact else len(problem._start()[0]))
    return _estimated(problem, exact, exponents, seed, options)


def _require_size(coordinates: int) -> None:
    if coordinates > _MOST_COORDINATES:
        raise InputError(
            f"This problem is too large to verify: it has {coordinates:,} coordinates, and Q and Γ "
            f"are dense, so the limit is {_MOST_COORDINATES}. Use fewer features. For error bars "
            "at this size, use random scaling."
        )


def _given(problem: Problem, exact: Model | None, claimed: Linearization) -> Source:
    solution = exact.solution if exact else problem._known_solution()
    start, layout = problem._start()
    model = exact or Model.whole(start if solution is None else solution, claimed)
    size = len(model.active), int(np.sum(model.active < layout.theta_dim))
    if (len(claimed.Q), claimed.theta_dim) != size:
        raise InputError(
            f"The linearization must have {size[0]} coordinates, {size[1]} of them θ's, but has "
            f"{len(claimed.Q)} and {claimed.theta_dim}. Leave out those that never move."
        )
    return Source(replace(model, linearization=claimed), "given", solution is not None)


def _estimated(
    problem: Problem, exact: Model | None, exponents: Any, seed: int, options: dict[str, Any]
) -> Source:
    """A rough run finds steps that converge, and a long one with them gives the estimate."""
    length = int(np.clip(50 * _ESTIMATION_STEPS / step_cost(problem), 10**5, _ESTIMATION_STEPS))
    solution = exact.solution if exact else problem._known_solution()
    probe = None if problem._repeatable else 0.1
    settings = {"seed": side_seed(seed, "estimate"), "estimate": True, "probe": probe}
    run = Run(problem, **settings)._advance(length // 5, **options)  # type: ignore[arg-type]
    rough, steps = model_of(run), run._steps
    if all(found.assumption in ONLY_AVERAGING for found in violations(problem, rough, exponents)):
        # Exponents that Theorem 2 covers, since the estimate is made at the average.
        order = (0.8, 0.6) if exponents[0] > exponents[1] else (0.6, 0.8)
        pinned = problem.theta_steps is not None or problem.mu_steps is not None
        planner = Planner(problem, rough, exponents if pinned else order, not pinned)
        steps = planner.plan(length, 1, None).steps

    trace: list[tuple[int, Estimate]] = []

    def note(run: Run) -> None:
        try:
            trace.append((run.steps, run._estimate(None, 0)))
        except AssumptionError:
            return

    run = Run(problem, **settings, **vars(steps))  # type: ignore[arg-type]
    model = model_of(run._advance(length, note, **options))
    estimate = trace[-1][1]
    estimate._require_invertible()
    if solution is not None:
        model = replace(model, solution=solution)
    notes = list(estimate.caveats)
    if solution is None:
        notes.append(
            "The solution is unknown, so errors are from the replicas' mean, and a bias "
            "common to them all would go unseen."
        )
    description = f"estimated from one separate run of {length:,} steps"
    return Source(
        model, description, solution is not None, estimate, _trace(trace, exact, run), notes
    )


def model_of(run: Run) -> Model:
    estimate = run._estimate(None, 0)
    plain = Linearization(estimate.Q, estimate.Gamma, estimate.theta_dim)
    return Model(run._average(0), estimate.active, plain, estimate._jitter)


def _trace(estimates: list[tuple[int, Estimate]], exact: Model | None, run: Run) -> dict[str, Any]:
    """Errors against the exact matrices if there are any, and otherwise standard errors.

    Each block's is relative to the whole matrix, since a block may be zero.
    """
    size, split = len(run._average(0)), run._layout.theta_dim
    halves = {"1": slice(0, split), "2": slice(split, size)}
    trace: dict[str, Any] = {"steps": np.array([n for n, _ in estimates]), "exact": bool(exact)}

    def whole(matrix: Array, active: Array) -> Array:
        padded = np.zeros((size, size))
        padded[np.ix_(active, active)] = matrix
        return padded

    for name in ("Q", "Gamma"):
        values = np.array([whole(getattr(e, name), e.active) for _, e in estimates])
        truth = whole(getattr(exact.linearization, name), exact.active) if exact else values[-1]
        spreads = np.array([whole(getattr(e, f"{name}_error"), e.active) for _, e in estimates])
        gaps = (values - truth if exact else spreads) / max(np.linalg.norm(truth), 1e-300)
        trace[name] = {"all": np.linalg.norm(gaps, axis=(1, 2))} | {
            i + j: np.linalg.norm(gaps[:, rows, columns], axis=(1, 2))
            for i, rows in halves.items()
            for j, columns in halves.items()
        }
    return trace


def limit_errors(
    source: Source, gains: Any, steps: tuple[PowerSchedule, ...], limits: Limits
) -> dict[tuple[int, str], float]:
    """The relative standard error that an estimate leaves in each limit."""
    if source.estimate is None:
        return {}
    defined = limits.defined()

    def sizes(Q: Array, Gamma: Array) -> Array:
        gained = Linearization(Q, Gamma, limits.theta_dim).with_gains(*gains)
        other = Limits.of(gained, steps, bool(limits.theorem2.any()))
        return np.log([np.trace(other.covariance(t)[part, part]) for t, _, part in defined])

    try:
        spreads = source.estimate._standard_error(sizes)
    except AssumptionError:
        spreads = np.ones(len(defined))
    return {(t, block): float(spread) for (t, block, _), spread in zip(defined, spreads)}
