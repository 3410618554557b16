"""The settings that an agent gets unless it is told otherwise. Every run prints them.

They depend on the kind of spaces, never on an environment's name. Learning wants a long horizon
and little regularisation. Analysis wants a fixed point that a run can reach, so it discounts and
regularises more.
"""

from collections.abc import Sequence
from enum import StrEnum
from typing import TYPE_CHECKING

from ttsa_rl.core.steps import StepSettings
from ttsa_rl.mdp.environment import Environment
from ttsa_rl.mdp.features import TileCoding
from ttsa_rl.mdp.policies import Gaussian
from ttsa_rl.mdp.sampling import StepSamplerFactory
from ttsa_rl.theory.schedule import PowerSchedule, beginning_at

if TYPE_CHECKING:
    from ttsa_rl.agents.agent import Agent


class Style(StrEnum):
    """The values of an agent's `learning_style`."""

    ON_POLICY = "on-policy"
    EXPLORING = "exploring"
    NEARLY_GREEDY = "nearly-greedy"


def rule_defaults(agent: "Agent", environment: Environment, analysis: bool) -> dict[str, object]:
    """The environment's suggestions, and then our own."""
    finite, discrete = environment.observations.finite, environment.actions.discrete
    settings: dict[str, object] = {"features": "one-hot" if finite else TileCoding()}
    settings |= {"sampling": "trajectory", "discount": 0.9}
    settings |= dict.fromkeys(("temperature", "exploration", "trace_decay"), 0.0)
    suggestible = ["discount", "temperature", "features", "actor_features"]
    if not agent.learns_policy:
        settings["policy"] = "uniform"
        # A suggested start goes with the suggested features.
        suggestible += ["policy", "behaviour", *(["theta0"] if agent.features is None else [])]
    elif analysis:
        settings["temperature"] = 0.5 if discrete else 0.0
    elif _nearly_greedy(agent, environment):
        # The slightest optimism turns a blind walk into a search, until a reward is found.
        settings |= {"theta0": 1e-3, "discount": 0.995, "temperature": 1e-7, "exploration": 0.25}
    elif finite and discrete:
        exploration = 0.2 if agent.learning_style == Style.EXPLORING else 0.0
        settings |= {"discount": 0.99, "temperature": 0.01, "exploration": exploration}
    else:
        settings |= {"discount": 0.99, "trace_decay": 0.0 if finite else 0.9}
    suggested = {name: environment.suggestion(name) for name in suggestible}
    if agent.maximises_average_reward:
        suggested["discount"] = 1.0
    return settings | {name: value for name, value in suggested.items() if value is not None}


def step_defaults(agent: "Agent", sampling: StepSamplerFactory, analysis: bool) -> StepSettings:
    """Steps that need no knowledge of the solution."""
    critic, actor = sampling.features.critic, sampling.features.actor
    mu_gain, softness = 1 / actor.energy, min(agent.temperature, 1) or 1
    if isinstance(sampling.policy, Gaussian):
        mu_gain *= float(min(sampling.policy.sigma)) ** 2
    elif agent.learns_policy and agent.temperature:
        # At the solution, logits are advantages divided by the temperature.
        mu_gain /= agent.temperature
    if analysis or not agent.learns_policy:
        first = 0.04 if agent.learns_policy else 0.15
        theta, mu = (beginning_at(first, exponent) for exponent in _gentler(agent, 0.6, 0.7))
    elif _nearly_greedy(agent, sampling.environment) and agent.exploration:
        theta, mu = (PowerSchedule(1, exponent, 1) for exponent in _gentler(agent, 0.55, 0.7))
    elif sampling.environment.observations.finite:
        theta, mu = map(beginning_at, (0.2, 0.05 * softness), agent.exponents)
    else:
        theta, mu = PowerSchedule(0.1, 0), PowerSchedule(0.02 * softness, 0)
    steps = StepSettings(theta_steps=theta, mu_steps=mu, burn_in=0.5)
    # With shared features, a clock for each coordinate would bend the gradient.
    steps["per_visit"] = critic.one_hot and actor.one_hot
    return steps | {"theta_gain": 1 / critic.energy, "mu_gain": mu_gain}


def default_length(environment: Environment) -> int:
    if environment.table:
        return 30_000_000
    # One-hot features share nothing between states, so they need more samples.
    return 600_000 if environment.observations.finite else 300_000


def _gentler(agent: "Agent", low: float, high: float) -> Sequence[float]:
    """Slower decays in the agent's own order, unless its exponents were chosen for it."""
    if "exponents" in vars(agent) or sorted(agent.exponents) != [0.6, 0.8]:
        return agent.exponents
    return [low if exponent == 0.6 else high for exponent in agent.exponents]


def _nearly_greedy(agent: "Agent", environment: Environment) -> bool:
    """Whether the rule can recover from a saturated policy, and has a table's worth of weights."""
    shared = (agent.features, agent.actor_features, environment.suggestion("actor_features"))
    tabular = all(x is None or (isinstance(x, str) and x == "one-hot") for x in shared)
    finite = environment.observations.finite and environment.actions.discrete
    return agent.learning_style == Style.NEARLY_GREEDY and tabular and finite
