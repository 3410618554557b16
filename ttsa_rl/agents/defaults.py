"""The settings that an agent gets unless it is told otherwise. Every run prints them.

They depend on the kind of spaces, never on an environment's name. Learning wants a long horizon
and little regularisation. Analysis wants a fixed point that a run can reach, so it discounts and
regularises more.
"""

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import TYPE_CHECKING

from ttsa_rl.agents.roles import acts_on_theta, has_actor
from ttsa_rl.core.steps import StepSettings
from ttsa_rl.mdp import survey
from ttsa_rl.mdp.environment import Environment
from ttsa_rl.mdp.features import TABULAR, FeaturePair, TileCoding, goes_by_coordinates
from ttsa_rl.mdp.policies import Gaussian
from ttsa_rl.mdp.sampling import StepSamplerFactory
from ttsa_rl.theory.schedule import PowerSchedule, beginning_at

if TYPE_CHECKING:
    from ttsa_rl.agents.agent import Agent

_SMALL_SPACE = 4096


class Style(StrEnum):
    """The values of an agent's `learning_style`."""

    ON_POLICY = "on-policy"
    EXPLORING = "exploring"
    NEARLY_GREEDY = "nearly-greedy"
    CORRECTED = "corrected"


def rule_defaults(agent: "Agent", environment: Environment, analysis: bool) -> dict[str, object]:
    """The environment's suggestions, and then our own."""
    features = environment.suggestion("features") if agent.features is None else agent.features
    features = _usual_features(agent, environment, analysis) if features is None else features
    box, discrete = not environment.observations.finite, environment.actions.discrete
    finite = not (box and goes_by_coordinates(features))
    settings: dict[str, object] = {"features": features}
    settings |= {"sampling": "trajectory", "discount": 0.9}
    settings |= dict.fromkeys(("temperature", "exploration", "trace_decay"), 0.0)
    suggestible = ["discount", "temperature", "features", "actor_features"]
    if not agent.learns_policy:
        settings["policy"] = "uniform"
        # A suggested start goes with the suggested features.
        suggestible += ["policy", "behaviour", *(["theta0"] if agent.features is None else [])]
    elif acts_on_theta(agent) and (analysis or not (finite and _may_be_greedy(agent, environment))):
        suggestible.remove("actor_features")
        # Uniform actions are the setting of Q-learning's theory, and try everything.
        settings["exploration"] = 1.0 if analysis else 0.1
        settings |= {} if analysis else {"discount": 0.99, "trace_decay": 0.0 if finite else 0.9}
    elif analysis:
        settings["temperature"] = 0.5 if discrete else 0.0
        if environment.from_file:
            # A file's rewards come in any unit.
            settings["temperature"] = float(f"{(survey.largest_reward(environment) or 1) / 2:.1g}")
    elif finite and discrete and _may_be_greedy(agent, environment):
        # Where restarts reach every state, the policy need not, and can mostly try other actions.
        spread = environment.table and agent.restart_every != 0
        exploration = 0.75 if spread and not agent.maximises_average_reward else 0.25
        settings |= {"discount": 0.99 if box else 0.995, "exploration": exploration}
        settings |= _in_units_of(survey.largest_reward(environment))
        settings |= {"temperature": 0.0} if acts_on_theta(agent) else {}
    elif finite and discrete:
        exploration = 0.2 if agent.learning_style == Style.EXPLORING else 0.0
        settings |= {
            "discount": 0.99,
            "temperature": 0.0 if box else 0.01,
            "exploration": exploration,
        }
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
    elif has_actor(agent) and agent.temperature:
        # At the solution, logits are advantages divided by the temperature.
        mu_gain /= agent.temperature
    if analysis or not agent.learns_policy:
        first = 0.04 if has_actor(agent) else 0.15
        theta, mu = (beginning_at(first, exponent) for exponent in _gentler(agent, 0.6, 0.7))
    elif is_nearly_greedy(agent, sampling.environment, sampling.features) and agent.exploration:
        theta, mu = _nearly_greedy_steps(agent, sampling)
        if agent.learns_action_values:
            theta, second = _action_value_steps(agent, sampling)
            mu = mu if has_actor(agent) else second
    elif sampling.features.rows:
        theta, mu = map(beginning_at, (0.2, 0.05 * softness), agent.exponents)
    else:
        theta, mu = PowerSchedule(0.1, 0), PowerSchedule(0.02 * softness, 0)
    steps = StepSettings(theta_steps=theta, mu_steps=mu, burn_in=0.5)
    # With shared features, a clock for each coordinate would bend the gradient.
    steps["per_visit"] = critic.one_hot and actor.one_hot
    return steps | {"theta_gain": 1 / critic.energy, "mu_gain": mu_gain}


def default_length(sampling: StepSamplerFactory) -> int:
    if table := sampling.environment.table:
        # A step costs more with many actions.
        return int(float(f"{3e7 / max(1, table.n_actions / 40):.1g}"))
    # One-hot features share nothing between states, so they need more samples.
    return 600_000 if sampling.features.rows else 300_000


def is_nearly_greedy(agent: "Agent", environment: Environment, features: FeaturePair) -> bool:
    """Whether the rule can recover from a saturated policy, and has a table's worth of weights."""
    acts = agent.learns_policy and environment.actions.discrete
    return acts and features.tabular and _revives_actions(agent)


def _nearly_greedy_steps(agent: "Agent", sampling: StepSamplerFactory) -> list[PowerSchedule]:
    exponents, search = list(_gentler(agent, 0.55, 0.7)), sampling.search
    theta, mu = (PowerSchedule(1, exponent, 1) for exponent in exponents)
    if not (search.restart_every or search.curiosity or sampling.independent):
        return [theta, mu]
    # With fewer visits to each state, the critic needs larger steps to see as far ahead.
    visits, on_table = default_length(sampling) / sampling.features.rows, sampling.environment.table
    scale = round(min(max((5e5 / visits) ** 0.45, 3), 5), 1) if on_table else 2
    # The first step, which ρ and a trace multiply, must not overshoot.
    rho = 1 / (1 - agent.exploration + agent.exploration / sampling.environment.actions.count)
    fading = max(1 - sampling.decay, 0.01)
    theta = PowerSchedule(scale, theta.exponent, math.ceil((scale * rho / fading) ** 2))
    if exponents == [0.55, 0.7]:
        # An actor's noise counts against risky actions, so its steps must end small.
        mu = PowerSchedule(15, 0.9, 20) if on_table else PowerSchedule(7, 0.9, 8)
    return [theta, mu]


def _action_value_steps(agent: "Agent", sampling: StepSamplerFactory) -> list[PowerSchedule]:
    """Each pair's first step replaces its value, and the next few hundred stay large."""
    first = max(1 - sampling.decay, 0.1)
    theta, mu = _gentler(agent, 0.55, 0.7)
    if agent.learning_style == Style.CORRECTED:
        # One-hot features need no correction, and a prompt one would square the horizon.
        return [beginning_at(first, theta), beginning_at(1e-4 * first, mu, 100)]
    return [beginning_at(first, theta, 100), beginning_at(first, mu, 100)]


def _usual_features(agent: "Agent", environment: Environment, analysis: bool) -> object:
    space = environment.observations
    if space.finite:
        return "one-hot"
    # Weights that go by the state suit discrete actions, and an actor that shares them.
    if not (space.whole and environment.actions.discrete and agent.actor_features is None):
        return TileCoding()
    if 0 < space.count <= _SMALL_SPACE:
        return "one-hot"
    return "seen" if not analysis and survey.few_occur(environment) else TileCoding()


def _in_units_of(largest_reward: float) -> dict[str, object]:
    """The temperature must be slight beside the rewards, and logits, their ratio, not overflow."""
    decade = math.floor(math.log10(largest_reward or 1))
    shift = decade if decade < -3 else max(decade - 7, 0)
    # The slightest optimism turns a blind walk into a search, until a reward is found.
    return {"temperature": float(f"1e{shift - 7}"), "theta0": float(f"1e{min(decade, 0) - 3}")}


def _gentler(agent: "Agent", low: float, high: float) -> Sequence[float]:
    """Slower decays in the agent's own order, unless its exponents were chosen for it."""
    if "exponents" in vars(agent) or sorted(agent.exponents) != [0.6, 0.8]:
        return agent.exponents
    return [low if exponent == 0.6 else high for exponent in agent.exponents]


def _may_be_greedy(agent: "Agent", environment: Environment) -> bool:
    """`is_nearly_greedy`, before the features are bound."""
    shared = (agent.features, agent.actor_features, environment.suggestion("actor_features"))
    tabular = all(x is None or (isinstance(x, str) and x in TABULAR) for x in shared)
    return _revives_actions(agent) and tabular


def _revives_actions(agent: "Agent") -> bool:
    return agent.learning_style == Style.NEARLY_GREEDY or acts_on_theta(agent)
