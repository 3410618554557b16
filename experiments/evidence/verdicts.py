"""The verdicts of `verify` with its default settings, and the figure in the README."""

import json
import tempfile
from collections.abc import Iterator
from typing import Any

import ttsa_rl
from experiments.common import STICKY_CHAIN, STICKY_FEATURES, command, panels, publish, save

ORDERS = [
    [],
    ["--theta-exponent", "0.8", "--mu-exponent", "0.6"],
    ["--mu-exponent", "1"],
    ["--theta-exponent", "1", "--mu-exponent", "0.6"],
]
STICKY = ["ttsa/Arrays-v0", "--env-kwargs", json.dumps(STICKY_CHAIN), "--discount", "0.5"]
STICKY += ["--set", f"features={STICKY_FEATURES}"]
OFF_POLICY = ["ttsa/Garnet-v0", "--set", "policy=[0.5, 0.3, 0.2]", "--set", "behaviour=uniform"]


def row(label: str, *arguments: str) -> list[str]:
    output, seconds = command("verify", *arguments)
    ratios = [ratio for by_block in output["ratios"].values() for ratio in by_block.values()]
    shown = ["-" if ratio is None else f"{ratio:.2f}" for ratio in ratios]
    work = f"{output['replicas']:,} × {output['steps']:,}"
    return [label, output["verdict"], *shown, work, f"{seconds:.0f} s"]


def problems() -> Iterator[list[str]]:
    lines = [[name, *order] for name in ("linear", "nonlinear") for order in ORDERS]
    for line in [*lines, ["polyak-ruppert"], ["nonlinear", "--linearization", "estimated"]]:
        yield row(f"`{' '.join(line)}`", *line)
    yield row("`FrozenLake-v1`", "FrozenLake-v1")


def as_trained() -> Iterator[list[str]]:
    for target in "FrozenLake-v1", "FrozenLake8x8-v1", "Taxi-v4 --env-kwargs is_rainy=True":
        with tempfile.TemporaryDirectory() as folder:
            label, _, *figures = row(
                f"`{target}`", *target.split(), "--as-trained", "--out", folder
            )
            result: Any = ttsa_rl.load(folder)
        yield [label, *result.verdicts.values(), *figures]
        if target == "FrozenLake-v1":
            axes = panels(3)
            ttsa_rl.plot(ttsa_rl.train(target), "policy", ax=axes[0])
            for ax, theorem in zip(axes[1:], ("theorem1", "theorem2")):
                ttsa_rl.plot(result, "errors", ax=ax, theorem=theorem)
            save(axes, "frozenlake")


def agents() -> Iterator[list[str]]:
    for name in (
        "actor-critic",
        "critic-actor",
        "natural-actor-critic",
        "average-reward-actor-critic",
        "all-action-actor-critic",
        "q-learning",
        "target-q-learning",
        "greedy-gq",
    ):
        yield row(f"`{name}` on the Garnet", "ttsa/Garnet-v0", "--algorithm", name)
    yield row("`emphatic-td` on the Garnet, off-policy", *OFF_POLICY, "--algorithm", "emphatic-td")
    yield row("`actor-critic` on the short corridor", "ttsa/ShortCorridor-v0")
    for name in ("td", "gtd2", "tdc", "tdrc"):
        yield row(f"`{name}` on the sticky chain", *STICKY, "--algorithm", name)


if __name__ == "__main__":
    columns = ["verdict", "Thm 1 θ", "Thm 1 μ", "Thm 2 θ", "Thm 2 μ", "replicas × steps", "time"]
    publish("verdicts", ["`ttsa-rl verify ...`", *columns], problems())
    each = ["Theorem 1", "Theorem 2", "Proposition 1", "at this n"]
    publish("as-trained", ["`ttsa-rl verify ... --as-trained`", *each, *columns[1:]], as_trained())
    publish("agent-verdicts", ["agent", *columns], agents())
