"""Open or continue what `train`, `verify` and `compare` stored."""

from typing import Any

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl.agents import catalogue, stored
from ttsa_rl.agents.train import Session
from ttsa_rl.agents.training import Training
from ttsa_rl.core import storage
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.recursion import RUN_OPTIONS
from ttsa_rl.verification.compare import Comparison
from ttsa_rl.verification.experiment import Experiment
from ttsa_rl.verification.result import Verification
from ttsa_rl.verification.verify import Announce, resume_verification


def load(path: storage.PathLike) -> Training | Verification | Comparison:
    """The result stored in a folder. No code is run, and none is needed."""
    with storage.read(path, "training", "verification", "comparison") as (kind, content):
        result = content["result"]
        if result is None:
            steps = content["run"]["steps"] if content["run"] else 0
            command = "train" if kind == "training" else "verify"
            raise InputError(
                f"The checkpoint is sound, but its {kind} stopped at step {steps:,} and has no "
                f"result yet. Finish it with `ttsa-rl {command} --resume {path}`, or resume()."
            )
        if kind == "comparison":
            return Comparison({label: Verification._revived(each) for label, each in result})
        return Training(**result) if kind == "training" else Verification._revived(result)


def resume(
    path: storage.PathLike,
    *,
    steps: int | None = None,
    precision: float | None = None,
    algorithm: type[Problem] | Problem | None = None,
    env: Any = None,
    announce: Announce | None = None,
    **options: Any,
) -> Training | Verification:
    """Continue a stored training or verification, in its folder.

    Args:
        steps: A new total. The default is the one it was started with.
        precision: For a training with error bars, a new target.
        algorithm: Your own class, since no code is stored, or an instance built as before.
        env: The environment, if it was neither a table nor registered.
        announce, options: As in `train` and `verify`. Also any argument that was a function.
    """
    functions = {name: options.pop(name) for name in list(options) if name not in RUN_OPTIONS}
    folder = storage.folder_of(path)
    with storage.read(folder, "training", "verification") as (kind, content):
        problem: Any = algorithm or catalogue.built_in(content["algorithm"])
        if isinstance(problem, type):
            problem = stored.rebuild(problem, content, env, functions)
        elif kind == "verification":
            problem = problem._for_analysis()
        if kind == "training":
            stored.attach_run(problem, content)
            progress = content["progress"]
        else:
            experiment = Experiment.revived(content, problem)
    if kind == "verification":
        return resume_verification(experiment, folder, problem, steps, announce, options)
    if steps is not None:
        progress["goal"] = _inputs.count(steps, "steps, the new total,", problem.run.steps)
    progress["precision"] = precision or progress["precision"]
    return Session(problem, progress).carry_out(folder, announce, options)
