"""What the experiments share: their test problems, and how results reach the docs."""

import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from matplotlib.figure import Figure

import ttsa_rl

ROOT = Path(__file__).resolve().parents[1]

# A chain that stays put 85% of the time, so that its long-run Γ is seven times its one-step Γ.
STICKY_CHAIN = {
    "P": [[[0.85, 0.1, 0, 0.05], [0.05, 0.85, 0.1, 0], [0, 0.05, 0.85, 0.1], [0.1, 0, 0.05, 0.85]]],
    "R": [1.0, -1.0, 2.0, 0.0],
}
STICKY_FEATURES = [[1.0, 0.0], [1.0, 0.5], [0.0, 1.0], [0.5, 1.0]]


def on_sticky_chain(algorithm: type[ttsa_rl.Agent], **settings: Any) -> ttsa_rl.Agent:
    env = gymnasium.make("ttsa/Arrays-v0", **STICKY_CHAIN)
    return algorithm(env, features=STICKY_FEATURES, discount=0.5, **settings)


def relative_error(estimate: Any, truth: Any) -> float:
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def command(*arguments: object) -> tuple[dict[str, Any], float]:
    """Run `ttsa-rl ... --json` as a user would. Returns its output and its wall time."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        line = [sys.executable, "-m", "ttsa_rl", *map(str, arguments), "--json"]
        done = subprocess.run(line, cwd=folder, capture_output=True, encoding="utf-8")
        return json.loads(done.stdout), time.perf_counter() - began


def publish(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table as it is made, then put it between its two markers in the docs."""
    lines = []
    for row in (header, ["---"] * len(header)):
        lines.append(f"| {' | '.join(row)} |")
    print(name, *lines, sep="\n")
    for cells in rows:
        lines.append(f"| {' | '.join(map(str, cells))} |")
        print(lines[-1], flush=True)
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.S)
    for page in (ROOT / "docs").glob("*.md"):
        text = page.read_text(encoding="utf-8")
        if found := marked.search(text):
            table = "".join(f"{line}\n" for line in lines)
            page.write_text(text[: found.end(1)] + table + text[found.start(2) :], encoding="utf-8")


def panels(count: int, rows: int = 1) -> Any:
    figure = Figure((4.9 * count, 3.7 * rows**0.7), layout="constrained")
    return figure.subplots(rows, count, squeeze=False).ravel()


def save(axes: Any, name: str) -> None:
    (ROOT / "docs/figures").mkdir(exist_ok=True)
    axes[0].figure.savefig(ROOT / f"docs/figures/{name}.png", dpi=110)
