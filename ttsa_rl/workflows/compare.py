"""Several algorithms or schedules on one problem."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Unpack

from ttsa_rl._display import Displayable, Summary, brief
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.storage.checkpoints import checkpoints
from ttsa_rl.core.storage.container import Kind
from ttsa_rl.core.storage.folders import PathLike, writing
from ttsa_rl.core.workers import RunOptions, check_run_options
from ttsa_rl.mdp.gym.environment import EnvLike
from ttsa_rl.theory.blocks import symbol_of
from ttsa_rl.workflows.catalogue import by_label
from ttsa_rl.workflows.targets.as_trained import runs_as_it_is, spec_to_verify
from ttsa_rl.workflows.targets.request import Request
from ttsa_rl.workflows.verification.limits import Quantity
from ttsa_rl.workflows.verification.preparation import prepare
from ttsa_rl.workflows.verification.result import Figures, Verification, at_the_end, names_of


@dataclass
class ComparisonRecord:
    result: list[tuple[str, Verification]]
    _: KW_ONLY
    # The labels of those that have yet to run.
    missing: list[str] | None = None


@dataclass(repr=False)
class Comparison(Displayable):
    """What `compare` returns.

    Attributes:
        results: Each contender's `Verification`, under its label.
    """

    results: dict[str, Verification]

    def to_dict(self) -> dict[str, Any]:
        """The results in plain lists and numbers.

        Returns:
            What `ttsa-rl compare --json` prints.
        """
        each = self.results.items()
        results = {k: r.to_dict() | {"mean_square_errors": _final_errors(r)} for k, r in each}
        return {"results": results}

    def _summary(self) -> Summary:
        columns = [
            (q.key, b, f"{symbol_of(b)} {q.noun}") for q in Quantity for b in block_names_in(self)
        ]
        rows = []
        for label, result in self.results.items():
            errors = _final_errors(result)
            rows.append([label, *(brief(errors[t].get(b)) for t, b, _ in columns), result.verdict])
        notes = [f"{k}: {r.reason}" for k, r in self.results.items() if r.verdict != "agrees"]
        title = "Mean square errors at the last step, each from its own solution"
        return Summary(title, ["", *(column[2] for column in columns), "verdict"], rows, notes)


def compare(
    contenders: Mapping[str, Problem | EnvLike] | Sequence[Problem | EnvLike],
    *,
    steps: int = 200_000,
    replicas: int = 512,
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
    **options: Unpack[RunOptions],
) -> Comparison:
    """Give each problem or agent the same work, and measure it as `verify` does.

    A contender keeps the schedules it was built with. Otherwise they are chosen for it, with its
    `exponents`. One outside the theorems still runs, and has a finite-n prediction but no limit.

    Args:
        contenders: What `verify` takes, in a list or under labels.
        steps, replicas, seed: The same for all.
        out: A folder for the result, which `load` opens.
        overwrite: Replace a run that it already holds.
        **options: `progress`, `workers` and `client`, as for `Run.advance`.

    Returns:
        Each one's verification.

    Raises:
        InputError: As `verify` does.
    """
    check_run_options(options)
    problems, results = by_label(contenders, "compare"), dict[str, Verification]()
    specs = {label: spec_to_verify(each, runs_as_it_is(each)) for label, each in problems.items()}

    def record() -> ComparisonRecord:
        missing = [label for label in specs if label not in results]
        return ComparisonRecord(list(results.items()), missing=missing or None)

    with writing(out, overwrite) as folder, checkpoints(folder, Kind.COMPARISON, record) as save:
        for label, spec in specs.items():
            as_trained = runs_as_it_is(spec.rule)
            request = Request(spec, options, steps, replicas, seed, as_trained=as_trained)
            results[label] = prepare(request, run_anyway=True).carry_out(options)
            save()
    return Comparison(results)


def block_names_in(result: Comparison) -> list[str]:
    return [*dict.fromkeys(name for each in result.results.values() for name in names_of(each))]


def _final_errors(result: Verification) -> Figures:
    return at_the_end(result, lambda curve: curve["measured"], "measured")
