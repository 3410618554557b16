"""A training run's policy, curve and intervals as text."""

import numpy as np

from ttsa_rl._display import Summary
from ttsa_rl.agents.training import Training

_BARS = "▁▂▃▄▅▆▇█"


def action_symbols(result: Training) -> list[str]:
    """For each state of a map: the greedy action, or the map's letter where nothing is chosen."""
    details = result._details
    actions = next(policy for policy in result.greedy_policy or [] if policy)
    arrows, letters = details["arrows"], "".join(details["map"]).replace(" ", "·")
    reachable = details.get("reachable", [True] * len(actions))
    return [
        (arrows[action - details["first_action"]] if arrows else str(action)) if live else letter
        for action, live, letter in zip(actions, reachable, letters)
    ]


def policy_lines(result: Training) -> list[str]:
    if not result.greedy_policy or "true_values" in result._details:
        return []
    if result._details["map"]:
        symbols, width = action_symbols(result), len(result._details["map"][0])
        return [" ".join(symbols[i : i + width]) for i in range(0, len(symbols), width)]
    actions = next(policy for policy in result.greedy_policy if policy)
    more = f" ... ({len(actions):,} states; --json lists them all)" * (len(actions) > 20)
    return [" ".join(map(str, actions[:20])) + more]


def sparkline(result: Training) -> str:
    """The first replica's curve, on a logarithmic axis of steps. A gap is a score of -inf."""
    scores = result.curve["scores"][:, 0]
    known = scores[np.isfinite(scores)]
    if len(known) < 2:
        return ""
    low = np.quantile(known, 0.1)
    heights = ((scores - low) / (known.max() - low or 1)).clip(0, 1) * (len(_BARS) - 1)
    return "".join(_BARS[round(h)] if np.isfinite(s) else " " for h, s in zip(heights, scores))


def intervals_table(result: Training, most: int) -> Summary:
    found = result.intervals or {}
    visited = np.flatnonzero((found["flags"] != "unvisited").any(axis=1))

    def cell(i: int, j: int) -> str:
        centre, reach = found["estimate"][i, j], (found["high"][i, j] - found["low"][i, j]) / 2
        if found["flags"][i, j]:
            return f"{centre:.3g} ({found['flags'][i, j]})"
        digits = int(np.clip(-np.floor(np.log10(max(reach / 2, 1e-9))), 0, 8))
        return f"{centre:.{digits}f} ± {reach:.{digits}f}"

    columns = range(len(found["columns"]))
    rows = [[found["states"][i], *(cell(i, j) for j in columns)] for i in visited[:most]]
    more = [f"... and {len(visited) - most} more states; --json lists them all."] * (
        len(visited) > most
    )
    title = f"{found['level']:.0%} {found['method']} intervals for {found['of']}"
    return Summary(title, ["state", *found["columns"]], rows, more)
