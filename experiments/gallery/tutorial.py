"""Run the tutorial's code, and save the pictures that it draws."""

import re

import matplotlib.pyplot as plt

from experiments.common import ROOT, save

if __name__ == "__main__":
    plt.rcParams.update({"figure.figsize": (6.4, 3.8), "figure.constrained_layout.use": True})
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), {"__name__": "__main__"})
    for number in plt.get_fignums():
        save(plt.figure(number).axes, f"tutorial-{number}")
