"""Every figure by name, and which of them a result can fill."""

from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl.core.storage.folders import FIGURES
from ttsa_rl.report import learning, rates, shapes, sweeps
from ttsa_rl.report.style import NEEDED
from ttsa_rl.report.tables import counted
from ttsa_rl.theory.blocks import SYMBOLS
from ttsa_rl.workflows.compare import Comparison
from ttsa_rl.workflows.sweeping.result import Sweep, cells_in
from ttsa_rl.workflows.training.result import Training
from ttsa_rl.workflows.verification.limits import Quantity
from ttsa_rl.workflows.verification.result import Verification, drawings_of
from ttsa_rl.workflows.verification.statements import ALWAYS

Result = Training | Sweep | Verification | Comparison


class Figure(NamedTuple):
    """A row of panels: one call of `draw` for each set of options."""

    draw: Callable[..., Axes]
    panels: list[dict[str, str]]
    heading: str
    caption: str


def plot(result: Result, kind: str | None = None, *, ax: Axes | None = None, **which: Any) -> Axes:
    """Draw one panel of a result's report on `ax`, or on a new figure.

    Args:
        result: What `train`, `sweep`, `verify` or `compare` returned.
        kind: The default is the first that the result has. A `Verification` has "errors",
            "ratios", "cloud", "quantiles", "envelope", "bias", "blocks" and "estimation". A
            `Training` has "curve", "policy" and "intervals". A `Comparison` has "iterates" and
            "averages". A `Sweep` has "curves", "sensitivity" and "heatmap".
        ax: Matplotlib axes.
        **which: The panel. `theorem` is "theorem1" or "theorem2", for the first four kinds.
            `block` is "theta" or "mu", for "envelope" and a comparison. `matrix` is "Q" or
            "Gamma", for "blocks" and "estimation". `column` is "value", "policy", "action value" or
            "lag", for "intervals". A sweep's take `metric`, a contender's `name`, and a value for
            any key of the grid. Its last two take `by`, and "sensitivity" the `key` to go along.
            There the other keys are at their best, or only those in `over`: `over=[]` draws a
            curve for each of their values.

    Returns:
        The axes.

    Raises:
        InputError: If the result has no such kind or panel.
    """
    available = figures_of(result)
    if not available:
        raise InputError("This result has nothing to draw: no run was made. Its reason says why.")
    kind = kind or next(iter(available))
    if kind not in available and kind in FIGURES.split():
        why = "it holds no such measurement"
        if isinstance(result, Verification) and not result.steps:
            why = f"no run was made, since the verdict was {result.verdict}"
        raise InputError(f"This result has no {kind!r}: {why}. It has {', '.join(available)}.")
    figure = available[_inputs.choice(kind, "kind of plot", available)]
    matches = [panel for panel in figure.panels if which.items() <= panel.items()]
    matches = [which] if isinstance(result, Sweep) else matches
    if not matches:
        raise InputError(f"This plot has no panel {which}. It has {figure.panels}.")
    with matplotlib.rc_context(NEEDED):
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        return figure.draw(result, ax, **matches[0])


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
            "A dot for each replica, under 95% ellipses, along the directions in which θ and μ "
            "should be most correlated. In Theorem 1's limit they are independent, so a tilt there "
            "is correlation that has yet to vanish. With one block, they are its noisiest.",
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
    return {
        "curve": Figure(learning.curve, [{}], "Learning curve", "A line for each replica."),
        "policy": Figure(
            learning.policy,
            [{}] if result.values is not None else [],
            "What was learnt",
            "The first replica's averaged iterates.",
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
                for block in SYMBOLS
                if any(block in each.curves.get(theorem, ()) for each in result.results.values())
            ],
            kind.capitalize(),
            "Dots are measured, in 95% bands. Lines are predicted, where that can be trusted.",
        )
        for kind, theorem in ((f"{own.noun}s", own.key) for own in Quantity)
    }
