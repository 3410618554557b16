"""Every figure by name, and which of them a result can fill."""

from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib.figure
from matplotlib.axes import Axes

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl.core.naming import block_names
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.run import Run
from ttsa_rl.core.storage.folders import FIGURES
from ttsa_rl.report import learning, maps, phase, rates, shapes, sweeps
from ttsa_rl.report.style import NEEDED
from ttsa_rl.report.tables import counted
from ttsa_rl.workflows import portraits
from ttsa_rl.workflows.compare import Comparison, block_names_in
from ttsa_rl.workflows.sweeping.result import Sweep, cells_in
from ttsa_rl.workflows.training.result import Training, states_of
from ttsa_rl.workflows.verification.limits import Quantity
from ttsa_rl.workflows.verification.result import Verification, drawings_of
from ttsa_rl.workflows.verification.statements import ALWAYS

Result = Training | Sweep | Verification | Comparison


class Figure(NamedTuple):
    """A row of panels: one call of `draw` for each set of options."""

    draw: Callable[..., Axes]
    panels: list[dict[str, Any]]
    heading: str
    caption: str

    def fill(self, result: object, canvas: matplotlib.figure.Figure) -> list[Axes]:
        """Draw every panel, and size the canvas to them."""
        count = len(self.panels)
        rows, across = (1, count) if count <= 3 else ((count + 1) // 2, 2)
        canvas.set_size_inches(4.9 * across if count > 1 else 6.5, 3.7 * rows)
        places = (canvas.add_subplot(rows, across, k + 1) for k in range(count))
        return [self.draw(result, ax, **panel) for ax, panel in zip(places, self.panels)]


def plot(
    result: Result | Run | Problem, kind: str | None = None, *, ax: Axes | None = None, **which: Any
) -> Axes:
    """Draw one panel of a result's report, or a picture of a problem, on `ax` or on a new figure.

    Args:
        result: What `train`, `sweep`, `verify` or `compare` returned. Or a `Run`, an agent or a
            problem, which is run for the picture if it has taken no steps.
        kind: The default is the first that there is. A `Verification` has "errors", "ratios",
            "correlation", "cloud", "quantiles", "envelope", "bias", "blocks" and "estimation". A
            `Training` has "curve", "further", "policy" and "intervals". A `Comparison` has
            "iterates" and "averages". A `Sweep` has "curves", "sensitivity" and "heatmap". A run,
            an agent or a problem has "phase" and "estimation".
        ax: Matplotlib axes.
        **which: The panel. `theorem` is "theorem1" or "theorem2", for "errors", "ratios", "cloud"
            and "quantiles". `block` is a block's name, for "envelope", "further" and a comparison.
            `matrix` is "Q" or "Gamma", for "blocks" and "estimation", where a `block` from "11" to
            "22" shows its entries. `column` is "value", "policy", "action value" or "lag", for
            "intervals". A "policy" that is a map has the `column` "value" or "action", and a `part`
            for each value of a third coordinate. Without `ax`, all that fit are drawn.
            "phase" takes the places of two coordinates, as `theta=0, mu=2` or `theta=(0, 1)`,
            by any blocks' names. Also `steps`, and `starts`, a list of (θ, μ). A sweep's take
            `metric`, a contender's `name`, and a value for any key of the grid. Its last two take
            `by`, and "sensitivity" the `key` to go along. There the other keys are at their best,
            or only those in `over`: `over=[]` draws a curve for each of their values.

    Returns:
        The axes, or the first of several.

    Raises:
        InputError: If the result has no such kind or panel.
    """
    subject, figure = (
        _of_problem(result, kind or "phase", which)
        if isinstance(result, Run | Problem)
        else (result, _chosen(result, kind, which))
    )
    with matplotlib.rc_context(NEEDED):
        if ax is None:
            import matplotlib.pyplot as plt

            canvas = plt.figure(layout="constrained")
            if figure.draw is maps.draw and len(figure.panels) > 1:
                return figure.fill(subject, canvas)[0]
            ax = canvas.add_subplot()
        return figure.draw(subject, ax, **figure.panels[0])


def _chosen(result: Result, kind: str | None, which: dict[str, Any]) -> Figure:
    """With only the panels that fit."""
    available = figures_of(result)
    if kind == "phase":
        raise InputError("A result holds no rule. For a phase portrait, plot the agent or problem.")
    if not available:
        raise InputError("This result has nothing to draw: no run was made. Its reason says why.")
    kind = kind or next(iter(available))
    if kind not in available and kind in FIGURES.split():
        why = "it holds no such measurement"
        if isinstance(result, Verification) and not result.steps:
            why = f"no run was made, since the verdict was {result.verdict}"
        elif kind == "estimation":
            why = "it estimated nothing. Plot the agent, the problem or the run instead"
        raise InputError(f"This result has no {kind!r}: {why}. It has {', '.join(available)}.")
    figure = available[_inputs.choice(kind, "kind of plot", available)]
    if isinstance(result, Sweep):
        return figure._replace(panels=[which])
    fixed = {k: v for k, v in which.items() if (kind, k) != ("estimation", "block")}
    if not (matches := [own | which for own in figure.panels if fixed.items() <= own.items()]):
        raise InputError(f"This plot has no panel {which}. It has {figure.panels}.")
    return figure._replace(panels=matches)


def _of_problem(subject: Run | Problem, kind: str, which: dict[str, Any]) -> tuple[object, Figure]:
    """What is to be drawn, and how."""
    if kind in FIGURES.split() and kind != "estimation":
        raise InputError(f"{kind!r} is drawn from a result, such as train or verify returns.")
    options = {
        "phase": (*block_names(subject.problem if isinstance(subject, Run) else subject), "starts"),
        "estimation": ("matrix", "block"),
    }
    allowed = *options[_inputs.choice(kind, "kind of plot", options)], "steps"
    for name in which:
        _inputs.choice(name, "argument", allowed)
    if kind == "phase":
        return portraits.portrait(subject, **which), Figure(phase.draw, [{}], "", "")
    trace = portraits.estimates(subject, which.pop("steps", None))
    return trace, Figure(rates.estimation, [which], "", "")


def figures_of(result: Result) -> dict[str, Figure]:
    if isinstance(result, Verification):
        figures = _of_verification(result)
    elif isinstance(result, Training):
        figures = _of_training(result)
    elif isinstance(result, Sweep):
        figures = _of_sweep(result)
    elif isinstance(result, Comparison):
        figures = _of_comparison(result)
    else:
        name = type(result).__name__
        raise InputError(f"Expected what train, sweep, verify or compare returns, not {name}.")
    return {name: figure for name, figure in figures.items() if figure.panels}


def _of_verification(result: Verification) -> dict[str, Figure]:
    drawings = drawings_of(result)
    measured = [{"theorem": name} for name in drawings.clouds]
    limited = [{"theorem": name} for name, cloud in drawings.clouds.items() if cloud.limit.any()]
    within_paper = len(result.verdicts) == len(ALWAYS)
    predicted_bias = (result.steady_state or {}).get("bias", {}).get("predicted")
    matrices = [{"matrix": "Q"}, {"matrix": "Gamma"}]
    return {
        "errors": Figure(
            rates.errors,
            measured,
            "Convergence rates",
            "Dots are measured, in 95% bands. The solid line is predicted for each n, and is "
            "drawn only where that can be trusted. The dashed line is the theorem's limit, from "
            "where the prediction is near it.",
        ),
        "ratios": Figure(
            rates.ratios,
            limited,
            "Distance from the limit",
            "The same errors over the limit's. A gap between a dot and its cross is squared bias.",
        ),
        "correlation": Figure(
            rates.correlation,
            [{}] if drawings.correlation else [],
            "How the blocks are correlated",
            "On two time scales this falls to zero, but only as the square root of the ratio of "
            "the step sizes. The band is a 95% interval.",
        ),
        "bias": Figure(
            rates.bias,
            [{}] if predicted_bias is not None else [],
            "The bias of constant steps",
            "A dot for each coordinate: its mean error over the run's second half, in a 95% "
            "interval, against what curvature and Markov noise should cause.",
        ),
        "cloud": Figure(
            shapes.cloud,
            limited,
            "Where the replicas ended",
            "A dot for each replica, under 95% ellipses, along the directions in which θ and the "
            "rest should be most correlated. In Theorem 1's limit they are independent, so a "
            "tilt there is correlation that has yet to vanish. With one block, they are its "
            "noisiest.",
        ),
        "quantiles": Figure(
            shapes.quantiles,
            limited,
            "Normality",
            "A straight line is a normal law. A steeper one has more variance than the limit, and "
            "a shifted one has bias.",
        ),
        "envelope": Figure(
            rates.envelope,
            [{"block": block} for block in drawings.paths if limited and within_paper],
            "Single paths",
            "Thirty paths, divided by Proposition 1's rate. They should not climb.",
        ),
        "blocks": Figure(
            shapes.blocks,
            matrices if drawings.matrices else [],
            "The model",
            "The matrices from which every prediction is made, before the gains are applied.",
        ),
        "estimation": Figure(
            rates.estimation,
            matrices if drawings.estimation else [],
            "Estimating the model",
            "The Frobenius error of each block, as the estimating run went on.",
        ),
    }


def _of_training(result: Training) -> dict[str, Figure]:
    columns = [*learning.panels_of(result), *(["lag"] if counted(result) else [])]
    grid, curves = states_of(result).grid, [dict[str, Any]()] * bool(result.steps)
    return {
        "curve": Figure(learning.curve, curves, "Learning curve", "A line for each replica."),
        "further": Figure(
            learning.course,
            [{"block": name} for name in states_of(result).courses or ()],
            "Further blocks",
            "As the policy is read: the average of the iterates, unless that is the last one.",
        ),
        "policy": Figure(
            maps.draw if grid else learning.policy,
            maps.panels_of(result, grid) if grid else [] if result.values is None else [{}],
            "What was learnt",
            "By the first replica. A state that it never saw is left blank.",
        ),
        "intervals": Figure(
            learning.intervals,
            [{"column": column} for column in columns],
            "Confidence intervals",
            "From the first replica's own samples.",
        ),
    }


def _of_sweep(result: Sweep) -> dict[str, Figure]:
    cells, metrics = cells_in(result), [{"metric": metric} for metric in result.metrics]
    names = dict.fromkeys(cell.name for cell in cells)
    mapped = [name for name in names if len(sweeps.varied(cells_in(result, name))) > 1]
    return {
        "curves": Figure(
            sweeps.curves,
            metrics,
            "Learning curves",
            "Means over the replicas, in 95% bands. A curve stops where a replica diverges.",
        ),
        "sensitivity": Figure(
            sweeps.sensitivity,
            [{"key": key} for key in sweeps.varied(cells)],
            "Sensitivity",
            "The area under each curve, in 95% bands, with any other keys at their best.",
        ),
        "heatmap": Figure(
            sweeps.heatmap,
            [{"name": name} for name in mapped],
            "Two keys together",
            "The area under each curve. Brighter is better.",
        ),
    }


def _of_comparison(result: Comparison) -> dict[str, Figure]:
    return {
        kind: Figure(
            rates.comparison,
            [
                {"theorem": theorem, "block": block}
                for block in block_names_in(result)
                if any(block in each.curves.get(theorem, ()) for each in result.results.values())
            ],
            kind.capitalize(),
            "Dots are measured, in 95% bands. Lines are predicted, where that can be trusted.",
        )
        for kind, theorem in ((f"{own.noun}s", own.key) for own in Quantity)
    }
