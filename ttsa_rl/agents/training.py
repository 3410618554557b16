"""What a training run achieved."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ttsa_rl._display import Displayable, Summary, brief, jsonable

_REPLICAS_SHOWN = 10


@dataclass(repr=False)
class Training(Displayable):
    """Lists have an entry for each replica, None if it diverged.

    Attributes:
        train_seconds: The time spent stepping, without compilation or evaluation.
        optimal_return: Undiscounted, within the time limit. None without a table.
        greedy_return: Exact on a table. Otherwise the mean of `episodes` fresh ones, with the
            standard error `greedy_return_error`. -inf if the policy loses forever.
        greedy_policy: For Discrete observations, an action for each state.
        values: The first replica's value for each state, if they can be listed.
        intervals: If asked for, that replica's values and probabilities with their bounds.
        curve: "steps", the first replicas' "scores" at them, and a "label" saying what those are.
    """

    name: str
    settings: dict[str, str]
    steps: int
    train_seconds: float
    optimal_return: float | None
    greedy_return: list[float | None]
    greedy_return_error: list[float | None]
    episodes: list[int | None]
    greedy_policy: list[Any] | None
    values: Any
    diverged: int
    curve: dict[str, Any]
    intervals: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)
    _details: dict[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """What `ttsa-rl train --json` prints."""
        return jsonable({name: value for name, value in vars(self).items() if name[0] != "_"})

    def _summary(self) -> Summary:
        rows = [["steps", f"{self.steps:,} in {self.train_seconds:.2f} s"]]
        if "true_values" in self._details:
            errors = self.curve["scores"][-1]
            rows.append(["value error", ", ".join(map(brief, errors[:_REPLICAS_SHOWN].tolist()))])
        else:
            rows += [["greedy return", self._returns()]]
            rows += [["optimal return", brief(self.optimal_return)]] * (
                self.optimal_return is not None
            )
        return Summary(self.name, (), rows, self.notes)

    def _returns(self) -> str:
        if len(self.greedy_return) > _REPLICAS_SHOWN:
            known = [value for value in self.greedy_return if value is not None]
            low, middle, high = np.quantile(known, [0, 0.5, 1], method="nearest")
            return f"median {middle:.4g}, from {low:.4g} to {high:.4g}"
        return ", ".join(
            "diverged"
            if mean is None
            else f"{mean:.4g}" + (f" ± {error:.2g} ({count:,} episodes)" if count else "")
            for mean, error, count in zip(
                self.greedy_return, self.greedy_return_error, self.episodes
            )
        )
