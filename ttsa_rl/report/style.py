"""What all figures share."""

from matplotlib.axes import Axes

# Okabe and Ito's palette, which survives colour blindness and greyscale.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLOCK_COLOURS = {"theta": PALETTE[0], "mu": PALETTE[1]}
GREY = "#666666"
THEOREM_TITLES = {"theorem1": "Theorem 1: iterates", "theorem2": "Theorem 2: averages"}


def literal(text: str) -> str:
    """A user's name as plain text: matplotlib would typeset "$...$" and hide a leading "_"."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def finish(ax: Axes, title: str, x: str, y: str) -> Axes:
    ax.set_title(literal(title), loc="left", fontsize=11)
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.2, linewidth=0.6)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(framealpha=0.85, edgecolor="none", fontsize=8.5)
    return ax
