"""Theorem 1 on FrozenLake: its parts with ten seeds, and the whole of it by following advice."""

from collections import Counter

from experiments.common import command, publish

SEEDS = range(101, 111)
APART = "--theta-exponent", 0.55, "--mu-exponent", 1


def seeds(*options):
    runs = [command("verify", "FrozenLake-v1", *options, "--seed", seed) for seed in SEEDS]
    words = zip(
        *([*own["theorem1_parts"].values(), own["verdicts"]["theorem2"]] for own, _ in runs)
    )
    counts = (", ".join(f"{n} {word}" for word, n in Counter(own).most_common()) for own in words)
    times = sorted(seconds for _, seconds in runs)
    name = " ".join(["FrozenLake-v1", *options])
    return [f"`{name}`", *counts, f"{times[0]:.0f} to {times[-1]:.0f} s"]


def whole():
    """A short run, and then the one that it advises."""
    run = {"steps": 500_000, "replicas": 128}
    for _ in range(2):
        size = "--steps", run["steps"], "--replicas", run["replicas"]
        output, seconds = command("verify", "FrozenLake-v1", *APART, *size)
        own = next(own for own in output["checks"] if "correlation" in own["name"])
        found = "{measured:.2f} [{low:.2f}, {high:.2f}]".format(**own), f"{own['predicted']:.2f}"
        work = "{replicas:,} × {steps:,}".format(**output)
        yield [work, *found, output["verdicts"]["theorem1"], f"{seconds:.0f} s"]
        run = output["advice"]


if __name__ == "__main__":
    header = ["replicas × steps", "θ-μ correlation", "predicted", "Theorem 1", "time"]
    publish("lake-whole", header, whole())
    header = ["`ttsa-rl verify ...`", "rates", "shape", "decoupling", "Theorem 2", "time"]
    publish("lake-seeds", header, (seeds(*options) for options in ([], ["--as-trained"])))
