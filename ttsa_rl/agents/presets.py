"""Settings for particular environments. A run that uses one says so."""

from typing import Any

from ttsa_rl.mdp.environment import Environment

PRESETS: dict[str, dict[str, Any]] = {}


def preset_for(environment: Environment, agent: Any) -> dict[str, Any]:
    """Presets are for actors on the environment as registered, with the features they name."""
    suits = agent.learns_policy and agent.features is None and not environment.foreign_wrappers
    return PRESETS.get(environment.name, {}) if suits else {}
