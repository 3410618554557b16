"""Check a problem's measured convergence against Theorems 1 and 2."""

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl.agents import catalogue, stored
from ttsa_rl.core import storage
from ttsa_rl.core.checkpoints import Checkpoints
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.recursion import check_run_options
from ttsa_rl.theory.linearization import Linearization
from ttsa_rl.verification.experiment import Experiment, prepare
from ttsa_rl.verification.result import Verification

Announce = Callable[[dict[str, str]], None]


def verify(
    problem: Any,
    *,
    steps: int | None = None,
    replicas: int | None = None,
    seed: int = 0,
    theta_exponent: float | None = None,
    mu_exponent: float | None = None,
    linearization: Linearization | str | None = None,
    out: storage.PathLike | None = None,
    overwrite: bool = False,
    announce: Announce | None = None,
    **options: Any,
) -> Verification:
    """Run replicas from a cold start, and compare their errors with the theory.

    Args:
        problem: A `Problem` or `Agent`, an environment, or the name of either. An agent is left
            as it is: a copy runs, with analysis defaults for the settings it was not given.
        steps, replicas: Chosen, like the gains, offsets and burn-in, unless given.
        theta_exponent, mu_exponent: The block with the larger one takes the smaller steps.
        linearization: "exact", "estimated", or a `Linearization` to put to the test. The default
            is the exact one where there is one.
        out: A folder for checkpoints and the result, which `resume` and `load` open.
        announce: Called with the chosen settings before the replicas start.
        options: `progress`, `workers` and `client`, as in `Run.advance`.
    """
    check_run_options(options)
    folder = None if out is None else storage.claim(out, overwrite)
    subject = catalogue.as_problem(problem)._for_analysis()
    exponents = theta_exponent, mu_exponent
    name = catalogue.title(subject)
    experiment = prepare(subject, name, steps, replicas, seed, exponents, linearization, options)
    return _carry_out(experiment, subject, folder, announce, options)


def resume_verification(
    experiment: Experiment,
    folder: Path,
    problem: Problem,
    steps: int | None,
    announce: Announce | None,
    options: dict[str, Any],
) -> Verification:
    if steps is not None:
        if not (experiment.plan and experiment.run):
            raise InputError("That verification never ran, so it cannot go on. Start a new one.")
        n = _inputs.count(steps, "steps, the new total,", experiment.run.steps)
        experiment.plan = replace(experiment.plan, n=n)
        run = experiment.run
        experiment.draft.settings["run"] = (
            f"{run.replicas:,} replicas of {n:,} steps, seed {run.seed}"
        )
    return _carry_out(experiment, problem, folder, announce, options)


def _carry_out(
    experiment: Experiment,
    problem: Problem,
    folder: Path | None,
    announce: Announce | None,
    options: dict[str, Any],
) -> Verification:
    if announce:
        announce(experiment.draft.settings)

    def content() -> dict[str, Any]:
        return stored.dump_problem(problem) | experiment.stored()

    with Checkpoints(folder, "verification", content) as checkpoints:
        experiment.advance(checkpoints.save_if_due, **options)
        result = experiment.result()
        checkpoints.finish(asdict(result))
    return result
