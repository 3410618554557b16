"""From the settings that an agent holds, checked, to the `Settings` that everything below reads."""

from dataclasses import replace
from types import FunctionType
from typing import Any, TypeVar

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._code import attributes_read, module_of
from ttsa_rl._errors import InputError
from ttsa_rl.agent.presets import STYLES, Given, Preset
from ttsa_rl.core.problem import has_one_block
from ttsa_rl.core.stepping.streams import generator_functions
from ttsa_rl.mdp.gym.environment import Environment
from ttsa_rl.mdp.gym.values import policy_matrix
from ttsa_rl.sampling.features.binding import FeaturePair
from ttsa_rl.sampling.lanes.protocols import Policy
from ttsa_rl.sampling.memory import memory_of
from ttsa_rl.sampling.policies.base import as_long_as
from ttsa_rl.sampling.policies.fixed import Fixed
from ttsa_rl.sampling.policies.gaussian import Gaussian
from ttsa_rl.sampling.policies.masked_softmax import MaskedSoftmax
from ttsa_rl.sampling.policies.on_values import Boltzmann, Greedy
from ttsa_rl.sampling.policies.softmax import Softmax, helmert
from ttsa_rl.sampling.settings import ON_DEMAND, READ_OUTS, Role, Settings
from ttsa_rl.theory.function_schedule import FunctionSchedule

_SAMPLINGS = ("trajectory", "independent", "live")
FRACTIONS = ("discount", "exploration", "trace_decay")
_BASE_PACKAGES = ("ttsa_rl.agent.", "ttsa_rl.core.", "ttsa_rl._")
Method = TypeVar("Method")


def optional(method: Method) -> Method:
    """Marks a method of the base class that does nothing until a subclass writes its own."""
    method.does_nothing = True  # type: ignore[attr-defined]
    return method


def role_of(agent: Any) -> Role:
    values, actor = (
        _inputs.flag(getattr(agent, k), k) for k in ("learns_action_values", "has_actor")
    )
    given = agent.info_keys or ()
    keys = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(key, str) and key for key in keys):
        raise InputError(f'info_keys must be names, as in ["cost"], not {given!r}.')
    return Role(
        bool(agent.learns_policy),
        bool(agent.learns_policy and (actor or not values)),
        values,
        bool(agent.maximises_average_reward),
        _inputs.choice(agent.learning_style, "learning_style", STYLES),
        tuple(name for name in READ_OUTS if not hasattr(getattr(agent, name), "does_nothing")),
        tuple(dict.fromkeys(keys)),
        _inputs.flag(agent.learns_from_episodes, "learns_from_episodes"),
        _inputs.count(agent.value_tables, "value_tables", 1, 16),
        _reads(type(agent)),
    )


def _reads(cls: type) -> tuple[str, ...]:
    own = [base for base in cls.__mro__ if not module_of(base).startswith(_BASE_PACKAGES)]
    members = (getattr(m, "__func__", m) for base in own for m in vars(base).values())
    read = [attributes_read(member) for member in members if isinstance(member, FunctionType)]
    return tuple(name for name in ON_DEMAND if any(name in names for names in read))


def check(agent: Any, role: Role, environment: Environment) -> None:
    """Refuses settings that are out of range, or that do not go together."""
    for name in (*FRACTIONS, "temperature"):
        if name == "exploration" and callable(agent.exploration):
            continue
        value = _inputs.number(getattr(agent, name), name, 0, 1 if name in FRACTIONS else np.inf)
        if not isinstance(getattr(agent, name), float):
            setattr(agent, name, value)
    # A word such as "no" would count as true. A user's own settings may be of any type.
    for base in type(agent).__mro__:
        if module_of(base).startswith("ttsa_rl.algorithms."):
            for switch in (k for k, default in vars(base).items() if isinstance(default, bool)):
                _inputs.flag(getattr(agent, switch), switch)
    name, table, discrete = type(agent).__name__, environment.table, environment.actions.discrete
    episodic = _inputs.choice(agent.memory_lasts, "memory_lasts", ("episode", "run")) == "episode"
    remembers = agent.memory0 is not None
    if independent := _inputs.choice(agent.sampling, "sampling", _SAMPLINGS) == "independent":
        environment.require_table()
    masked = _inputs.flag(agent.action_mask, "action_mask")
    if role.learns_action_values and not discrete:
        raise InputError(
            f"{name} learns a value for each action, and {environment.name}'s are a Box. Use "
            "ActorCritic, or wrap it in gymnasium.wrappers.DiscretizeAction."
        )
    if role.acts_on_theta and agent.actor_features is not None:
        raise InputError(f"{name} has no actor. Drop actor_features.")
    if role.has_actor and has_one_block(agent):
        raise InputError(
            f"{name}.update has no mu, so there is no actor. Set learns_action_values = True to "
            "act on θ, or learns_policy = False to evaluate a policy."
        )
    if remembers and hasattr(agent.remember, "does_nothing"):
        raise InputError(f"{name} has a memory0. Write remember(self, theta, mu, step) too.")
    if independent and remembers and episodic:
        raise InputError("A memory of the episode needs a trajectory. Drop sampling.")
    if independent and agent.trace_decay:
        raise InputError("Traces need a trajectory. Drop trace_decay or sampling.")
    if role.learns_from_episodes and (independent or role.info_keys):
        clash = "sampling" if independent else "info_keys"
        raise InputError(f"{name} learns from episodes, which are replayed. Drop {clash}.")
    if (
        agent.episode_cap is not None
        and type(agent).episode_cap is None
        and not role.learns_from_episodes
    ):
        raise InputError(
            "episode_cap is for a rule that learns from episodes. Give the environment a time "
            "limit (max_episode_steps) instead."
        )
    if agent.trace_decay and role.ignores_traces:
        raise InputError(f"{name} has no traces. Drop trace_decay.")
    if role.value_tables > 1 and not role.learns_action_values:
        raise InputError("value_tables counts tables of action values. Set learns_action_values.")
    if (role.info_keys and table) or (masked and not environment.masked):
        late = "info_keys" if role.info_keys and table else "action_mask"
        raise InputError(f"{late} must be set when the agent is built. Make a new agent.")
    if role.learns_policy and (agent.policy is not None or agent.behaviour is not None):
        raise InputError(f"{name} learns its policy. To evaluate a given one, use TDC.")
    if agent.exploration and not (role.learns_policy and discrete):
        raise InputError(
            "exploration is for learning Discrete actions. Use sigma or behaviour instead."
        )
    if role.maximises_average_reward and agent.discount != 1:
        raise InputError("The average reward is not discounted. Leave the discount unset.")
    if role.maximises_average_reward and table and table.ends:
        raise InputError(
            f"Episodes of {environment.name} terminate, and the average reward is for tasks that "
            "go on. Use actor-critic, or a task such as ttsa/Queue-v0."
        )
    if not (role.learns_policy or discrete):
        raise InputError(f"{name} needs Discrete actions. Use an actor-critic.")
    if role.learns_policy and environment.actions.count == 1:
        raise InputError(
            f"{environment.name} has one action, so there is no policy to learn. Evaluate it with "
            "TDC (--algorithm tdc)."
        )


def unsearching(
    environment: Environment, role: Role, features: FeaturePair, given: Given
) -> Settings:
    """The settings without restarts or curiosity, whose defaults depend on these."""
    schedule = None
    if callable(given["exploration"]):
        schedule = FunctionSchedule(given["exploration"], "exploration", highest=1)
        given = {**given, "exploration": float(schedule(1))}
    numbers: dict[str, Any] = {name: float(given[name]) for name in (*FRACTIONS, "temperature")}
    memory = None
    if "memory0" in given:
        memory = memory_of(given["memory0"], given["memory_lasts"] == "run")
    parts = environment, role, features, _policy(environment, role, features, given)
    return Settings(
        *parts, memory, given["sampling"] == "independent", exploration_schedule=schedule, **numbers
    )


def episode_cap(settings: Settings, given: Given, usual: int) -> int:
    """The most steps that an episode can have, for a rule that keeps it whole."""
    cap = _inputs.count(given.get("episode_cap", usual), "episode_cap", 1, 1e7)
    every = _inputs.count(given.get("restart_every", 0), "restart_every", 0, 1e9)
    return min(filter(None, (cap, every, settings.environment.time_limit)))


def with_search(settings: Settings, preset: Preset, unshared: bool, given: Given) -> Settings:
    table, rows = settings.environment.table, settings.features.rows
    every = _inputs.count(given["restart_every"], "restart_every", 0, 1e9)
    if every and settings.independent:
        raise InputError("Independent sampling restarts at every step. Drop restart_every.")
    if every and not (table or rows):
        raise InputError(
            "Live restarts need one-hot features. Set restart_every=0, and give the environment a "
            "time limit."
        )
    policy: Any = settings.policy
    if curiosity := _inputs.number(given["curiosity"], "curiosity", 0, 1):
        if table:
            raise InputError("curiosity is for live steps. On a table, restart_every does its job.")
        if not (rows and settings.role.learns_policy and settings.environment.actions.discrete):
            raise InputError("curiosity needs one-hot features and a policy to learn. Set it to 0.")
        if settings.role.looks_ahead or settings.role.learns_from_episodes:
            raise InputError("This rule needs the policy's own later actions. Set curiosity to 0.")
        # Only this softmax lets an explorer choose.
        if settings.role.has_actor and not settings.environment.bars_actions:
            policy = MaskedSoftmax(*policy, own_rows=False)  # type: ignore[misc]
    return replace(
        settings, policy=policy, search=preset.search(settings, unshared, every, curiosity)
    )


def _policy(environment: Environment, role: Role, features: FeaturePair, given: Given) -> Policy:
    actions, table, exploration = environment.actions, environment.table, given["exploration"]
    if not role.learns_policy:
        available = table.available if table else np.ones((features.rows or 1, actions.count), bool)
        target = policy_matrix(given["policy"], "policy", available, environment)
        behaviour = policy_matrix(
            given.get("behaviour", target), "behaviour", available, environment
        )
        if missed := np.argwhere((target > 0) & (behaviour == 0)).tolist():
            raise InputError(
                f"behaviour never takes action {missed[0][1]} in state {missed[0][0]}, which "
                "policy does. Give it a positive probability."
            )
        return Fixed(target.copy(), behaviour.copy())
    if role.acts_on_theta:
        choice = Boltzmann if given["temperature"] else Greedy
        tables = as_long_as(role.value_tables)
        return choice(as_long_as(actions.count), exploration, given["temperature"], tables)
    if actions.discrete:
        softmax = Softmax(helmert(actions.count), as_long_as(actions.count - 1), exploration)
        own_rows = features.actor.tabular and environment.fixes_masks
        return MaskedSoftmax(*softmax, own_rows) if environment.bars_actions else softmax
    width = actions.high - actions.low
    usual = np.where(np.isfinite(width) & (width > 0), width / 4, 1.0)
    sigma = _inputs.spread(given.get("sigma", usual), "sigma", len(usual))
    _inputs.positive(sigma.min(), "sigma")
    return Gaussian(sigma, generator_functions())
