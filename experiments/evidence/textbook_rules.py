"""What the textbook's learners reach with no flags, and their verdicts."""

from collections.abc import Iterator

import gymnasium
import numpy as np

import ttsa_rl
from experiments.common import command, publish

LEARNERS = "sarsa", "expected-sarsa", "double-q-learning", "reinforce"


def random_return(task: str) -> float:
    """Within any time limit, by backward induction on the table."""
    env = gymnasium.make(task)
    P, start = env.unwrapped.P, env.reset(seed=0)[0]
    if not env.spec.max_episode_steps:
        return ttsa_rl.policy_values(task, "uniform", 1.0)[start]
    values = np.zeros(len(P))
    for _ in range(env.spec.max_episode_steps):
        rows = (
            [p * (r + values[t] * (not end)) for a in P[s] for p, t, r, end in P[s][a]] for s in P
        )
        values = np.array([sum(row) / 4 for row in rows])
    return values[start]


def reached(name: str, task: str) -> str:
    output, _ = command("train", task, "--algorithm", name, "--replicas", 10, "--seed", 7)
    returns, low = (
        np.nan_to_num(np.array(output["greedy_return"], float), nan=-np.inf),
        random_return(task),
    )
    enough = np.sum(returns - low >= 0.95 * (output["optimal_return"] - low))
    return f"{returns.min():.4g} to {returns.max():.4g}; {enough} of 10"


def verdicts() -> Iterator[list[str]]:
    for name in (*LEARNERS, "monte-carlo"):
        output, seconds = command("verify", "ttsa/Garnet-v0", "--algorithm", name)
        yield [f"`{name}`", *output["verdicts"].values(), f"{seconds:.0f} s"]


if __name__ == "__main__":
    tasks = "FrozenLake-v1", "CliffWalking-v1"
    rows = ([f"`{name}`", *(reached(name, task) for task in tasks)] for name in LEARNERS)
    publish("textbook-returns", ["algorithm", *(f"`{task}`" for task in tasks)], rows)
    each = ["Theorem 1", "Theorem 2", "Proposition 1", "at this n"]
    publish("textbook-verdicts", ["algorithm", *each, "time"], verdicts())
