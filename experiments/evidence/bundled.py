"""The verdict on every built-in agent, in each bundled environment that suits it."""

import resource

from experiments.common import command

EVALUATORS = "td", "gtd2", "tdc", "tdrc", "emphatic-td", "monte-carlo"
ACTORS = "actor-critic", "critic-actor", "natural-actor-critic", "reinforce"
ON_ACTION_VALUES = (
    "all-action-actor-critic",
    "q-learning",
    "target-q-learning",
    "greedy-gq",
    "sarsa",
    "expected-sarsa",
    "double-q-learning",
)
AVERAGE_REWARD = ("average-reward-actor-critic",)
# Those with a policy are for evaluating it, and the others for control. The corridor's states all
# look alike, so only an actor can learn it, and the regulator's actions are a Box.
SUITED = {
    "RandomWalk": EVALUATORS,
    "OffPolicyWalk": EVALUATORS,
    "Boyan": EVALUATORS,
    "Baird": EVALUATORS,
    "ShortCorridor": (*ACTORS, "all-action-actor-critic"),
    "Garnet": ACTORS + ON_ACTION_VALUES + AVERAGE_REWARD,
    "Queue": ACTORS + ON_ACTION_VALUES + AVERAGE_REWARD,
    "Gridworld": ACTORS + ON_ACTION_VALUES + AVERAGE_REWARD,
    "LQR": ACTORS,
}


def verified(env: str, algorithm: str) -> tuple[dict, float]:
    """The result, and the processor time that it took on all cores together."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    found, _ = command("verify", f"ttsa/{env}-v0", "--algorithm", algorithm)
    return found, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
