"""What an agent's class says about its two blocks."""

from typing import TYPE_CHECKING

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl.core.problem import has_one_block
from ttsa_rl.mdp.environment import Environment
from ttsa_rl.mdp.memory import Memory, memory_of
from ttsa_rl.mdp.readout import READ_OUTS

if TYPE_CHECKING:
    from ttsa_rl.agents.agent import Agent


def has_actor(agent: "Agent") -> bool:
    return agent.learns_policy and (agent.has_actor or not agent.learns_action_values)


def acts_on_theta(agent: "Agent") -> bool:
    return agent.learns_policy and not has_actor(agent)


def critic_size(agent: "Agent", actions: int) -> int:
    """How many weights its features give θ."""
    return agent.n_features * (actions if agent.learns_action_values else 1)


def own_read_outs(agent: "Agent") -> list[str]:
    """Those that it overrides."""
    written = {name: getattr(getattr(agent, name), "__module__", "") for name in READ_OUTS}
    return [name for name, module in written.items() if module != "ttsa_rl.agents.agent"]


def info_keys(agent: "Agent") -> tuple[str, ...]:
    given = agent.info_keys or ()
    keys = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(key, str) and key for key in keys):
        raise InputError(f'info_keys must be names, as in ["cost"], not {given!r}.')
    return tuple(dict.fromkeys(keys))


def memory(agent: "Agent") -> Memory | None:
    if agent.memory0 is None:
        return None
    return memory_of(agent.memory0, agent.memory_lasts == "run")


def check_roles(agent: "Agent", environment: Environment) -> None:
    name, episodic = type(agent).__name__, agent.memory_lasts == "episode"
    _inputs.choice(agent.memory_lasts, "memory_lasts", ("episode", "run"))
    for flag in ("learns_action_values", "has_actor"):
        _inputs.flag(getattr(agent, flag), flag)
    if agent.learns_action_values and not environment.actions.discrete:
        raise InputError(
            f"{name} learns a value for each action, and {environment.name}'s are a Box. Use "
            "ActorCritic, or wrap it in gymnasium.wrappers.DiscretizeAction."
        )
    if acts_on_theta(agent) and agent.actor_features is not None:
        raise InputError(f"{name} has no actor. Drop actor_features.")
    if has_actor(agent) and has_one_block(agent):
        raise InputError(
            f"{name}.update has no mu, so there is no actor. Set learns_action_values = True to "
            "act on θ, or learns_policy = False to evaluate a policy."
        )
    if agent.memory0 is not None and agent.remember.__module__ == "ttsa_rl.agents.agent":
        raise InputError(f"{name} has a memory0. Write remember(self, theta, mu, step) too.")
    if agent.memory0 is not None and agent.sampling == "independent" and episodic:
        raise InputError("A memory of the episode needs a trajectory. Drop sampling.")
    if info_keys(agent) and environment.table:
        raise InputError("info_keys must be set when the agent is built. Make a new agent.")
