"""The phase portrait: the picture of two time scales."""

import numpy as np
from matplotlib.axes import Axes

from ttsa_rl.report.style import GREY, PALETTE, finish, ink, literal, remark
from ttsa_rl.workflows.portraits import Portrait

_LEGEND: dict = {"ncols": 2, "frameon": False, "fontsize": 8.5, "borderaxespad": 0}


def draw(portrait: Portrait, ax: Axes) -> Axes:
    """The flow's direction, the equilibrium curve and some runs."""
    low, high = portrait.points.min(axis=0), portrait.points.max(axis=0)
    span = high - low
    # Arrows are equally long on the page, since their true lengths differ by orders of magnitude.
    with np.errstate(all="ignore"):
        ways = portrait.flow / np.linalg.norm(portrait.flow / span, axis=1, keepdims=True)
    arrows = *portrait.points.T, *np.nan_to_num(ways).T
    ax.quiver(*arrows, angles="xy", scale_units="xy", scale=22, pivot="middle", color="0.65")
    ax.plot([], [], ">", ms=4, color=GREY, label=f"mean flow at step {portrait.n:,}")
    if portrait.curve is not None and np.isfinite(portrait.curve).any():
        ax.plot(*portrait.curve.T, color=PALETTE[1], lw=2.2, label=literal(portrait.curve_name))
    x, y = np.moveaxis(portrait.paths, 2, 0)
    ax.plot(x, y, color=PALETTE[0], lw=1, alpha=0.7, label="runs")
    ax.plot(x[0], y[0], "o", ms=4, color=PALETTE[0])
    if portrait.solution is None:
        ax.plot(x[-1], y[-1], "*", ms=9, color=ink(), label="where they ended")
    else:
        ax.plot(*portrait.solution, "*", ms=11, color=ink(), label="solution")
    for note in portrait.notes:
        remark(ax, note)
    edges = low - span / 30, high + span / 30
    ax.set(xlim=(edges[0][0], edges[1][0]), ylim=(edges[0][1], edges[1][1]))
    finish(ax, portrait.title, *map(literal, portrait.names))
    # The arrows leave no corner free.
    once = {line.get_label(): line for line in ax.lines if str(line.get_label())[0] != "_"}
    ax.legend(handles=once.values(), loc="upper left", bbox_to_anchor=(0, -0.16), **_LEGEND)
    return ax
