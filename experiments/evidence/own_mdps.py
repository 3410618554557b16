"""What the defaults reach on MDPs that they were not tuned on, read from files or stepped live.

Name more files on the command line to score them too. Their rows are printed, not published.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ttsa_envs
import ttsa_rl
from experiments.common import command, publish
from experiments.random_mdps import FAMILIES, drawn, share_of_the_way

# The defaults were tuned on seeds below 100.
FRESH, SEEDS, GOAL = range(1000, 1030), 10, 0.98
HEADER = ["MDPs", "states × actions", "worst share", "seeds at 98%, in each", "longest wall time"]


def scored(path: Path, P: np.ndarray, R: np.ndarray, labels: list) -> tuple[np.ndarray, float]:
    """Replicas are independent seeds. The time is that of the plain command."""
    plain, seconds = command("train", path)
    others, _ = command("train", path, "--seed", 1, "--replicas", SEEDS - 1)
    policies = [
        [*map(labels.index, own)] for own in plain["greedy_policy"] + others["greedy_policy"]
    ]
    shares = share_of_the_way(P, R, policies, float(plain["settings"]["discount"]))
    print(
        path.name, R.shape, f"{shares.min():.4f}, {np.sum(shares >= GOAL)} seeds, {seconds:.0f} s"
    )
    return shares, seconds


def row(name: str, shapes: list, shares: list[np.ndarray], seconds: str) -> list[str]:
    sizes = " × ".join(
        f"{min(own)}" + f"–{max(own)}" * (max(own) > min(own)) for own in zip(*shapes)
    )
    reached = ", ".join(str(np.sum(own >= GOAL)) for own in shares)
    return [name, sizes, f"{np.min(shares):.1%}", reached, seconds]


def families(folder: Path) -> Iterator[list[str]]:
    for family in FAMILIES:
        found = []
        for seed in FRESH:
            name, P, R = drawn(seed)
            if name == family.__name__:
                np.savez(path := folder / f"{name}-{seed}.npz", P=P, R=R)
                found.append((R.shape, *scored(path, P, R, list(range(len(P))))))
        shapes, shares, seconds = zip(*found)
        yield row(family.__name__, shapes, shares, f"{max(seconds):.0f} s")


def live_river() -> list[str]:
    P, R = np.zeros((2, 6, 6)), np.zeros((6, 2))
    P[0, range(6), [0, 0, 1, 2, 3, 4]] = 1
    for s in range(1, 5):
        P[1, s, s - 1 : s + 2] = 0.05, 0.6, 0.35
    P[1, 0, :2], P[1, 5, 4:], R[0, 0], R[5, 1] = (0.4, 0.6), (0.4, 0.6), 0.005, 1
    agent = ttsa_rl.ActorCritic(
        ttsa_envs.ArrayEnv(P, R, 0), sampling="live", replicas=SEEDS
    ).learn()
    policies = [[agent.predict(s, replica=r) for s in range(6)] for r in range(SEEDS)]
    return row(
        "RiverSwim, live", [R.shape], [share_of_the_way(P, R, policies, agent.discount, 0)], ""
    )


def score_file(path: Path) -> None:
    table = ttsa_rl.read_mdp(path).unwrapped.P
    states, actions = list(table), sorted({a for own in table.values() for a in own})
    P = np.zeros((len(actions), len(states), len(states)))
    R = np.full((len(states), len(actions)), -np.inf)
    for s, own in enumerate(table.values()):
        for action, outcomes in own.items():
            R[s, actions.index(action)] = sum(p * reward for p, _, reward, _ in outcomes)
            for p, arrived, _, terminated in outcomes:
                P[actions.index(action), s, states.index(arrived)] += p * (not terminated)
    scored(path.absolute(), P, R, actions)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        score_file(Path(name))
    if not sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            publish("own-mdps", HEADER, [*families(Path(scratch)), live_river()])
