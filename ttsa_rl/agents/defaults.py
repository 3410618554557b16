"""The settings that an agent gets unless it is told otherwise. Every run prints them.

Learning wants a nearly greedy policy and a long horizon. Analysis wants a fixed point that a run
can reach, so it regularises more and discounts more.
"""

from typing import Any

from ttsa_rl.mdp.environment import Environment
from ttsa_rl.mdp.features import TileCoding
from ttsa_rl.theory.schedule import PowerSchedule


def rule_defaults(environment: Environment, analysis: bool, actor: bool) -> dict[str, Any]:
    finite, discrete = environment.observations.finite, environment.actions.discrete
    settings: dict[str, Any] = {
        "features": "one-hot" if finite else TileCoding(),
        "sampling": "trajectory",
        "discount": 0.9,
        "temperature": 0.5 if actor and discrete else 0.0,
        "exploration": 0.0,
        "trace_decay": 0.0,
    }
    if not actor:
        return settings | {"policy": "uniform"}
    if analysis:
        return settings
    if finite and discrete:
        return settings | {"discount": 0.995, "temperature": 1e-5, "exploration": 0.1}
    return settings | {"discount": 0.99, "temperature": 0.0, "trace_decay": 0.7}


def step_defaults(agent: Any) -> dict[str, Any]:
    """Steps that need no knowledge of the solution."""
    sight, theta_exponent, mu_exponent = agent._sight, *agent.exponents
    finite = agent._environment.observations.finite
    theta_gain, mu_gain = 1 / sight.critic.energy, 1 / sight.actor.energy
    if agent.learns_policy and not agent._environment.actions.discrete:
        mu_gain *= float(min(agent._policy().sigma)) ** 2
    elif agent.learns_policy and agent.temperature:
        # At the solution, logits are advantages divided by the temperature.
        mu_gain /= agent.temperature
    if finite or agent._analysis or not agent.learns_policy:
        steps = PowerSchedule(1, theta_exponent, 1), PowerSchedule(1, mu_exponent, 1)
    else:
        steps = PowerSchedule(0.1, 0), PowerSchedule(0.1, 0)
    return {
        "theta_steps": steps[0],
        "mu_steps": steps[1],
        "theta_gain": theta_gain,
        "mu_gain": mu_gain,
        "per_visit": finite,
        "burn_in": 0.5,
    }


def default_length(agent: Any) -> int:
    return agent._preset.get("steps", 500_000 if agent._live else 10_000_000)
