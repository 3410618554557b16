"""What a sweep returns."""

import csv
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._display import Displayable, Summary, brief, jsonable
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.agent.copies import ENV
from ttsa_rl.analysis.predicting.prediction import Curve
from ttsa_rl.core.storage.folders import PathLike
from ttsa_rl.workflows.sweeping import selection
from ttsa_rl.workflows.sweeping.cells import title
from ttsa_rl.workflows.sweeping.recording import EPISODES, STEPS
from ttsa_rl.workflows.sweeping.selection import ALL, JUDGES, mean_with_interval

Columns = dict[str, Any]
_PREDICTED = ("predicted", "predicted_sd", "prediction")
_INTERVAL = ("mean", "low", "high")
COLUMNS = ("name", "other", "metric", STEPS, EPISODES, "diverged", "edge", *_INTERVAL, *_PREDICTED)
_MOST_PAIRS_SHOWN = 10


@dataclass
class Forecast:
    """A curve for each metric, and each block's largest stable step if that is known."""

    curves: list[Curve]
    largest_steps: list[float]


@dataclass
class Measured:
    """One cell. `values` is indexed [metric, replica, record], and `reached` is as in a `Piece`."""

    name: str
    labels: dict[str, Any]
    settings: dict[str, str]
    values: Array
    reached: Array
    forecast: Forecast | None = None

    @property
    def diverged(self) -> Array:
        """How many replicas had, by each record."""
        return np.sum(self.reached[:, None] <= np.arange(self.values.shape[2]), axis=0)


class Winner(NamedTuple):
    """`group` holds the keys that were not optimised, and `judges` the replicas that may speak."""

    cell: Measured
    group: dict[str, Any]
    scores: Array
    judges: slice
    edge: str


@dataclass(repr=False)
class Sweep(Displayable):
    """What `sweep` returns. A replica that has diverged counts as infinitely bad from then on.

    Attributes:
        axis: "step" or "episode".
        records: The counts of those at which the metrics were taken.
        metrics: Their labels.
        replicas, seed: As they were given.
        seconds: How long it took.
        notes: What a reader of the numbers should know.
    """

    axis: str
    records: Array
    metrics: list[str]
    replicas: int
    seed: int
    seconds: float
    notes: list[str]
    _higher_is_better: list[bool]
    _cells: list[Measured]

    @property
    def diverged(self) -> int:
        """How many replicas diverged, in all cells together."""
        return sum(int(cell.diverged[-1]) for cell in self._cells)

    def table(self, level: float = 0.95) -> Columns:
        """The learning curves, with a row for each cell, metric and record.

        Args:
            level: That of the confidence intervals for the mean.

        Returns:
            Columns for `pandas.DataFrame`: name, each key of the grid, metric, step or episode,
            mean, low, high and diverged. A key that a contender lacks is None. With
            `predict=True`: predicted, the mean; predicted_sd, one replica's standard deviation; and
            prediction, which is "exact", "approximate", or why it is in doubt or there is none.
        """
        blocks, size = [], len(self.records)
        for cell in self._cells:
            bands = np.array(mean_with_interval(cell.values, _inputs.level(level), axis=1))
            for m, metric in enumerate(self.metrics):
                fixed = {"name": cell.name} | cell.labels | {"metric": metric}
                block: Columns = {key: [value] * size for key, value in fixed.items()}
                block |= {self.axis: self.records} | dict(zip(_INTERVAL, bands[:, m]))
                block["diverged"] = cell.diverged
                if cell.forecast:
                    block |= dict(zip(_PREDICTED, vars(cell.forecast.curves[m]).values()))
                blocks.append(block)
        return {key: _column([x for block in blocks for x in block[key]]) for key in blocks[0]}

    def values(self, name: str | None = None, metric: str | None = None, **setting: Any) -> Array:
        """Each replica's values in one cell.

        Args:
            name: The contender, if there are several.
            metric: The default is the first.
            **setting: The value of each key of the grid, or its label.

        Returns:
            An array with a row for each replica, and a column for each of `records`.

        Raises:
            InputError: If that is no cell, or more than one.
        """
        if len(found := cells_in(self, name, **setting)) > 1:
            raise InputError(
                f"That leaves {len(found)} cells. Give the name, and each key's value."
            )
        return found[0].values[metric_place(self, metric)].copy()

    def settings(self, name: str | None = None, **setting: Any) -> dict[str, str]:
        """The settings that a cell ran with, and where each came from.

        Args:
            name: As for `values`.
            **setting: The same. Of several cells, the first is taken.

        Returns:
            Text for each, as a run prints it.
        """
        return dict(cells_in(self, name, **setting)[0].settings)

    def best(
        self,
        metric: str | None = None,
        *,
        by: str = "area",
        over: str | list[str] | None = None,
        maximise: bool | None = None,
        level: float = 0.95,
        predicted: bool = False,
    ) -> Columns:
        """Each contender's best setting. Half the replicas choose it, and the rest measure it.

        Args:
            metric: The default is the first.
            by: "area", the curve's mean height by trapezoids from record 0, or "final".
            over: The keys to optimise. Each value of the others gets a row. The default is all
                but "env".
            maximise: The default is True for returns and rewards by name, and otherwise False.
            level: That of the interval.
            predicted: Go by the predicted curves, as a sweep with no replicas always does.

        Returns:
            Columns: name, each key, metric, mean, low, high, diverged, and edge, which names the
            keys whose best value is the grid's least or greatest.
        """
        label, rows = self.metrics[metric_place(self, metric)], []
        source = as_predicted(self) if predicted else self
        for cell, _, scores, judges, edge in winners(source, metric, by, over, maximise):
            row = {"name": cell.name} | cell.labels | {"metric": label}
            row |= _interval(scores[judges], level)
            rows.append(row | {"diverged": cell.diverged[-1], "edge": edge})
        return _columns(rows)

    def differences(
        self,
        metric: str | None = None,
        *,
        by: str = "area",
        over: str | list[str] | None = None,
        maximise: bool | None = None,
        level: float = 0.95,
    ) -> Columns:
        """For each two contenders at their best settings, the first less the other, by replica.

        Args:
            metric, by, over, maximise, level: As for `best`.

        Returns:
            Columns: name, other, the keys that were not optimised, metric, mean, low and high.
            They are empty if there is one contender.
        """
        label, rows = self.metrics[metric_place(self, metric)], []
        for a, b in combinations(winners(self, metric, by, over, maximise), 2):
            group = a.group | {k: v for k, v in b.group.items() if v is not None}
            if a.cell.name != b.cell.name and all(
                v in (None, group[k]) for k, v in a.group.items()
            ):
                judges = JUDGES if JUDGES in (a.judges, b.judges) else ALL
                with np.errstate(invalid="ignore"):
                    gaps = _interval((a.scores - b.scores)[judges], level)
                names = {"name": a.cell.name, "other": b.cell.name}
                rows.append(names | group | {"metric": label} | gaps)
        return _columns(rows) if rows else {k: [] for k in ("name", "other", "metric", *_INTERVAL)}

    def largest_steps(self) -> Columns:
        """For a linear rule, the largest constant steps that keep the mean square bounded.

        Returns:
            A row for each cell: name, each key, largest_theta_steps and largest_mu_steps, which are
            in the cell's own proportion. They are NaN if unknown, and without `predict=True`.
        """
        rows, names = [], ("largest_theta_steps", "largest_mu_steps")
        for cell in self._cells:
            known = cell.forecast.largest_steps if cell.forecast else []
            rows.append(
                {"name": cell.name} | cell.labels | dict(zip(names, [*known, np.nan, np.nan]))
            )
        return _columns(rows)

    def to_csv(self, path: PathLike) -> Path:
        """Write `table()` to a file.

        Args:
            path: The file.

        Returns:
            Its path.

        Raises:
            InputError: If it cannot be written.
        """
        table = self.table()
        try:
            with Path(path).open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows([table, *zip(*table.values())])
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Choose another.") from None
        return Path(path)

    def to_dict(self) -> dict[str, Any]:
        """The result in plain lists and numbers. What is not finite is None.

        Returns:
            What `ttsa-rl sweep --json` prints.
        """
        plain = ("axis", "records", "metrics", "replicas", "seed", "seconds", "notes", "diverged")
        found = {name: getattr(self, name) for name in plain} | {"table": self.table()}
        for name, method in (("best", self.best), ("differences", self.differences)):
            found[name] = {
                metric: {by: method(metric, by=by) for by in ("area", "final")}
                for metric in self.metrics
            }
        return jsonable(found | {"largest_steps": self.largest_steps()})

    def _summary(self) -> Summary:
        best, gaps = self.best(), self.differences()
        keys = list(self._cells[0].labels)
        header = ["", *keys, "area", "95% interval", "diverged"]
        columns = [best[key] for key in ("name", *keys, "mean", "low", "high", "diverged")]
        rows = [
            [*map(brief, row[:-3]), f"{brief(row[-3])} to {brief(row[-2])}", str(row[-1])]
            for row in zip(*columns)
        ]
        notes = [
            f"{name}'s best lies on the edge of the grid, in {edge}. A better one may lie beyond."
            for name, edge in dict.fromkeys(zip(best["name"], best["edge"]))
            if edge
        ]
        for name, other, *group, _, mean, low, high in [*zip(*gaps.values())][:_MOST_PAIRS_SHOWN]:
            where = "".join(f", {brief(value)}" for value in group)
            interval = f" ({low:.4g} to {high:.4g})" * bool(np.isfinite(low))
            notes += [f"{name} less {other}{where}: {mean:.4g}{interval}."] * (not np.isnan(mean))
        if (unshown := len(gaps["name"]) - _MOST_PAIRS_SHOWN) > 0:
            notes.append(f"differences() has {unshown} more pairs.")
        notes += [
            f"No setting of {name} has a finite area, so the one shown is not a true best."
            for name in dict.fromkeys(best["name"][~np.isfinite(best["mean"])])
        ]
        if 0 < self.replicas < 4 and np.isnan(best["low"]).any():
            notes.append("An interval for the best setting takes at least 4 replicas.")
        if self.replicas and self._cells[0].forecast:
            ahead = winners(as_predicted(self))
            named = [title(w.cell.name, w.cell.labels) for w in ahead if not np.isnan(w.scores[0])]
            notes += [f"Predicted best: {'; '.join(named)}."] * bool(named)
        kind = "highest" if self._higher_is_better[0] else "lowest"
        basis = f"from {self.replicas:,} replicas a cell" if self.replicas else "as predicted"
        heading = (
            f"The {kind} mean {self.metrics[0]} over {self.records[-1]:,} {self.axis}s, {basis}"
        )
        if not self.replicas:
            header, rows = header[:-2], [row[:-2] for row in rows]
        return Summary(heading, header, rows, [*notes, *self.notes])


def as_predicted(result: Sweep) -> Sweep:
    """With one replica in each cell, which follows its predicted curves."""
    cells = []
    for cell in cells_in(result):
        if not cell.forecast:
            raise InputError("This sweep has no predictions. Run it with predict=True.")
        values = np.array([curve.mean for curve in cell.forecast.curves])[:, None]
        cells.append(replace(cell, values=values, reached=np.array([len(result.records)])))
    return replace(result, replicas=1, _cells=cells)


def metric_place(result: Sweep, metric: str | None) -> int:
    label = _inputs.choice(metric or result.metrics[0], "metric", result.metrics)
    return result.metrics.index(label)


def is_maximised(result: Sweep, metric: str | None) -> bool:
    return result._higher_is_better[metric_place(result, metric)]  # noqa: SLF001 - as below.


def cells_in(result: Sweep, name: str | None = None, /, **setting: Any) -> list[Measured]:
    """Those of this contender with these values. A contender that lacks a key has any value."""
    cells = result._cells  # noqa: SLF001 - a public one would join the result's API.
    if name is not None:
        _inputs.choice(name, "contender", dict.fromkeys(cell.name for cell in cells))
        cells = [cell for cell in cells if cell.name == name]
    for key, value in setting.items():
        _inputs.choice(key, "key of the grid", cells[0].labels)
        known = dict.fromkeys(cell.labels[key] for cell in cells)
        cells = [cell for cell in cells if _is(cell.labels[key], value)]
        if not cells:
            raise InputError(f"The grid has no {key} {value!r}. It has {[*known]}.")
    return cells


def scores_of(result: Sweep, cell: Measured, metric: str | None, by: str) -> Array:
    """One for each replica."""
    return selection.score(cell.values[metric_place(result, metric)], result.records, by)


def winners(
    result: Sweep,
    metric: str | None = None,
    by: str = "area",
    over: str | list[str] | None = None,
    maximise: bool | None = None,
    among: list[Measured] | None = None,
) -> list[Winner]:
    cells = among or cells_in(result)
    if not result.replicas:
        wanted, result = [(cell.name, cell.labels) for cell in cells], as_predicted(result)
        cells = [cell for cell in cells_in(result) if (cell.name, cell.labels) in wanted]
    keys = list(cells[0].labels)
    listed = [k for k in keys if k != ENV] if over is None else np.atleast_1d(over).tolist()
    free = [_inputs.choice(key, "key of the grid", keys) for key in listed]
    maximise = is_maximised(result, metric) if maximise is None else maximise
    groups: dict[tuple, list[Measured]] = {}
    for cell in cells:
        fixed = tuple((k, v) for k, v in cell.labels.items() if k not in free)
        groups.setdefault((cell.name, fixed), []).append(cell)
    found = []
    for (_, fixed), rivals in groups.items():
        scores = np.array([scores_of(result, cell, metric, by) for cell in rivals])
        lost = np.array([cell.reached < len(result.records) for cell in rivals])
        scores[lost] = -np.inf if maximise else np.inf
        infinite = [
            np.sum(~np.isfinite(cell.values[metric_place(result, metric)])) for cell in rivals
        ]
        cell = rivals[k := selection.chosen(scores, lost.sum(axis=1), np.array(infinite), maximise)]
        edges = [key for key in free if _is_extreme(cell.labels[key], rivals, key)]
        edges *= bool(np.isfinite(scores[k]).all())
        judges = JUDGES if len(rivals) > 1 and result.replicas > 1 else ALL
        found.append(Winner(cell, dict(fixed), scores[k], judges, " and ".join(edges)))
    return found


def is_number(label: object) -> bool:
    return type(label) in (int, float)


def _is_extreme(label: Any, rivals: list[Measured], key: str) -> bool:
    values = {cell.labels[key] for cell in rivals}
    return len(values) > 1 and all(map(is_number, values)) and label in (min(values), max(values))


def _is(label: Any, value: Any) -> bool:
    if is_number(label) and isinstance(value, int | float | np.number):
        return bool(np.isclose(label, value, 1e-12, 0))
    return label is None or label in (brief(value), str(value))


def _interval(scores: Array, level: float) -> dict[str, float]:
    return dict(zip(_INTERVAL, map(float, mean_with_interval(scores, _inputs.level(level)))))


def _columns(rows: list[dict[str, Any]]) -> Columns:
    return {key: _column([row[key] for row in rows]) for key in rows[0]}


def _column(entries: list[Any]) -> Array:
    numeric = all(issubclass(kind, int | float | np.number) for kind in set(map(type, entries)))
    return np.array(entries, dtype=None if numeric else object)
