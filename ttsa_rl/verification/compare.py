"""Several algorithms or schedules on one problem."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from ttsa_rl._display import Displayable, Summary, brief
from ttsa_rl._errors import InputError
from ttsa_rl.agents import catalogue
from ttsa_rl.core import storage
from ttsa_rl.core.recursion import check_run_options
from ttsa_rl.theory.linearization import BLOCKS
from ttsa_rl.verification.checks import SYMBOLS
from ttsa_rl.verification.experiment import prepare
from ttsa_rl.verification.result import Verification
from ttsa_rl.verification.target import THEOREMS


@dataclass(repr=False)
class Comparison(Displayable):
    """`results` holds each contender's `Verification`, under its label."""

    results: dict[str, Verification]

    def to_dict(self) -> dict[str, Any]:
        """What `ttsa-rl compare --json` prints."""
        return {
            "results": {
                label: result.to_dict() | {"mean_square_errors": _final_errors(result)}
                for label, result in self.results.items()
            }
        }

    def _summary(self) -> Summary:
        kinds = zip(THEOREMS, ("iterate", "average"))
        columns = [(t, b, f"{SYMBOLS[b]} {kind}") for t, kind in kinds for b in BLOCKS]
        rows = []
        for label, result in self.results.items():
            errors = _final_errors(result)
            rows.append([label, *(brief(errors[t][b]) for t, b, _ in columns), result.verdict])
        notes = [f"{k}: {r.reason}" for k, r in self.results.items() if r.verdict != "agrees"]
        title = "Mean square errors at the last step, each from its own solution"
        return Summary(title, ["", *(column[2] for column in columns), "verdict"], rows, notes)


def compare(
    contenders: Mapping[str, Any] | Sequence[Any],
    *,
    steps: int = 200_000,
    replicas: int = 512,
    seed: int = 0,
    out: storage.PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Comparison:
    """Give each problem or agent the same work, and measure it as `verify` does.

    A contender keeps the schedules it was built with. Otherwise they are chosen for it, with its
    `exponents`. One outside the theorems still runs, and has a finite-n prediction but no limit.
    `options` are `progress`, `workers` and `client`, as in `Run.advance`.
    """
    check_run_options(options)
    if (
        isinstance(contenders, str)
        or not isinstance(contenders, Mapping | Sequence)
        or not contenders
    ):
        raise InputError("compare takes a list of problems or agents, or a dict of them by label.")
    folder = None if out is None else storage.claim(out, overwrite)
    given = contenders.values() if isinstance(contenders, Mapping) else contenders
    problems = [catalogue.as_problem(contender)._for_analysis() for contender in given]
    labels = list(map(str, contenders)) if isinstance(contenders, Mapping) else _labels(problems)
    comparison = Comparison({})
    for label, problem in zip(labels, problems):
        name = catalogue.title(problem)
        experiment = prepare(
            problem, name, steps, replicas, seed, (None, None), None, options, True
        )
        experiment.advance(**options)
        comparison.results[label] = experiment.result()
        if folder:
            done = [[label, asdict(result)] for label, result in comparison.results.items()]
            storage.write(folder, "comparison", {"result": done})
    return comparison


def _labels(problems: list[Any]) -> list[str]:
    names = [problem._name for problem in problems]
    return [f"{name} {i + 1}" if names.count(name) > 1 else name for i, name in enumerate(names)]


def _final_errors(result: Verification) -> dict[str, dict[str, float | None]]:
    return result._at_the_end(lambda curve: curve["measured"], "measured")
