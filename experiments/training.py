"""What `ttsa-rl train ID` reaches with no other setting."""

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from gymnasium.envs.toy_text.frozen_lake import generate_random_map

from common import command, publish

TABLES = {
    "FrozenLake-v1": 0.72,
    "FrozenLake8x8-v1": 0.85,
    "CliffWalking-v1": -13,
    "CliffWalkingSlippery-v1": -66,
    "Taxi-v4": 7.8,
}
LIVE = {
    "CartPole-v1": 475,
    "Acrobot-v1": -100,
    "MountainCar-v0": -130,
    "Pendulum-v1": -250,
    "Blackjack-v1": -0.06,
}


def scored(name: str, goal: float, returns: list[float], seconds: float) -> list[str]:
    reached = sum(value >= goal - 1e-9 for value in returns)
    spread = f"{min(returns):.4g} to {max(returns):.4g}"
    return [f"`{name}`", f"{goal:g}", spread, f"{reached} of {len(returns)}", f"{seconds:.0f} s"]


def over_seeds(goals: dict[str, float], seeds: int) -> Iterator[list[str]]:
    for name, goal in goals.items():
        with ThreadPoolExecutor(2) as pool:
            jobs = [pool.submit(command, "train", name, "--seed", seed) for seed in range(seeds)]
        runs = [job.result() for job in jobs]
        returns = [output["greedy_return"][0] for output, _ in runs]
        yield scored(name, goal, returns, max(seconds for _, seconds in runs))


def unseen_maps() -> Iterator[list[str]]:
    """The defaults were tuned on other maps than these."""
    for size, name, seed in [
        (4, "FrozenLake-v1", 100),
        *((8, "FrozenLake8x8-v1", s) for s in (101, 102, 103)),
    ]:
        kwargs = json.dumps({"desc": generate_random_map(size, 0.8, seed)})
        output = command("train", name, "--env-kwargs", kwargs, "--replicas", 10)[0]
        shares = np.array(output["greedy_return"]) / output["optimal_return"]
        yield [
            f"{size} × {size}, seed {seed}",
            f"{output['optimal_return']:.3f}",
            f"{shares.min():.1%} to {shares.max():.1%}",
        ]


if __name__ == "__main__":
    header = ["environment", "goal", "greedy return", "seeds at the goal", "longest wall time"]
    publish("training-tables", header, over_seeds(TABLES, 10))
    publish("training-maps", ["random map", "optimum", "share reached, 10 replicas"], unseen_maps())
    publish("training-live", header, over_seeds(LIVE, 5))
