"""The settings that an agent gets unless it is told otherwise. Every run prints them.

They depend on the kind of spaces, never on an environment's name. Learning wants a long horizon
and little regularisation. Analysis wants a fixed point that a run can reach, so it discounts and
regularises more.
"""

from typing import Any

from ttsa_rl.mdp.features import TileCoding
from ttsa_rl.theory.schedule import PowerSchedule, beginning_at


def rule_defaults(agent: Any) -> dict[str, Any]:
    environment = agent._environment
    finite, discrete = environment.observations.finite, environment.actions.discrete
    settings: dict[str, Any] = {
        "features": "one-hot" if finite else TileCoding(),
        "sampling": "trajectory",
        "discount": 0.9,
        "temperature": 0.5 if agent.learns_policy and discrete else 0.0,
        "exploration": 0.0,
        "trace_decay": 0.0,
    }
    if not agent.learns_policy:
        return settings | {"policy": "uniform"}
    if agent._analysis:
        return settings
    if _nearly_greedy(agent):
        # The slightest optimism turns a blind walk into a search, until a reward is found.
        hope = {"theta0": 1e-3}
        return settings | hope | {"discount": 0.995, "temperature": 1e-7, "exploration": 0.25}
    if finite:
        mild = {"temperature": 0.01 * discrete, "exploration": agent._exploration * discrete}
        return settings | mild | {"discount": 0.99}
    return settings | {"discount": 0.99, "temperature": 0.0, "trace_decay": 0.9}


def step_defaults(agent: Any) -> dict[str, Any]:
    """Steps that need no knowledge of the solution."""
    sight, environment = agent._sight, agent._environment
    theta_gain, mu_gain = 1 / sight.critic.energy, 1 / sight.actor.energy
    if agent.learns_policy and not environment.actions.discrete:
        mu_gain *= float(min(agent._rig.policy.sigma)) ** 2
    elif agent.learns_policy and agent.temperature:
        # At the solution, logits are advantages divided by the temperature.
        mu_gain /= agent.temperature
    if agent._analysis or not agent.learns_policy:
        steps = [
            beginning_at(0.04 if agent.learns_policy else 0.15, e)
            for e in _gentler(agent, 0.6, 0.7)
        ]
    elif _nearly_greedy(agent) and agent.exploration:
        steps = [PowerSchedule(1, exponent, 1) for exponent in _gentler(agent, 0.55, 0.7)]
    elif environment.observations.finite:
        first_steps = 0.2, 0.05 * (min(agent.temperature, 1) or 1)
        steps = [beginning_at(size, e) for size, e in zip(first_steps, agent.exponents)]
    else:
        steps = [PowerSchedule(0.1, 0), PowerSchedule(0.02 * (min(agent.temperature, 1) or 1), 0)]
    return {
        "theta_steps": steps[0],
        "mu_steps": steps[1],
        "theta_gain": theta_gain,
        "mu_gain": mu_gain,
        # With shared features, a clock for each coordinate would bend the gradient.
        "per_visit": sight.critic.one_hot and sight.actor.one_hot,
        "burn_in": 0.5,
    }


def default_length(agent: Any) -> int:
    if not agent._live:
        return 30_000_000
    # One-hot features share nothing between states, so they need more samples.
    return 600_000 if agent._environment.observations.finite else 300_000


def _gentler(agent: Any, low: float, high: float) -> list[float]:
    """Slower decays in the agent's own order, unless its exponents were chosen for it."""
    if "exponents" in vars(agent) or sorted(agent.exponents) != [0.6, 0.8]:
        return agent.exponents
    return [low if exponent == 0.6 else high for exponent in agent.exponents]


def _nearly_greedy(agent: Any) -> bool:
    """Whether the rule can recover from a saturated policy, and has a table's worth of weights."""
    environment = agent._environment
    shared = (agent.features, agent.actor_features, environment.suggestion("actor_features"))
    tabular = all(x is None or (isinstance(x, str) and x == "one-hot") for x in shared)
    finite = environment.observations.finite and environment.actions.discrete
    return agent._explores and tabular and finite
