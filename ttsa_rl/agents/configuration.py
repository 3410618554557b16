"""From an agent's settings to its features, its sampler and its `Spec`."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._display import brief
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.agents import roles
from ttsa_rl.agents.defaults import Style, rule_defaults, step_defaults
from ttsa_rl.agents.exact import ExactAnalysis
from ttsa_rl.agents.names import coordinate_name
from ttsa_rl.agents.plain_data import revived
from ttsa_rl.agents.searching import described_search, search_of
from ttsa_rl.core.problem import (
    Problem,
    checked_exponents,
    chosen_steps,
    has_one_block,
    setting_names,
)
from ttsa_rl.core.rule import Layout
from ttsa_rl.core.spec import Spec, Traits
from ttsa_rl.core.streams import generator_functions
from ttsa_rl.mdp.environment import Environment
from ttsa_rl.mdp.features import FeaturePair, TileCoding
from ttsa_rl.mdp.masked_softmax import MaskedSoftmax
from ttsa_rl.mdp.on_values import Boltzmann, Greedy, OnValues
from ttsa_rl.mdp.policies import Fixed, Gaussian, Softmax, as_long_as, helmert
from ttsa_rl.mdp.protocols import Policy
from ttsa_rl.mdp.readout import ACTION_VALUES, POLICY, VALUE, Readout
from ttsa_rl.mdp.sampling import StepSamplerFactory
from ttsa_rl.mdp.values import policy_matrix
from ttsa_rl.storage.records import ProblemRecord

if TYPE_CHECKING:
    from ttsa_rl.agents.agent import Agent

_SAMPLINGS = {
    "trajectory": "along trajectories of its table (Markov noise)",
    "independent": "states drawn independently, as (A4) requires",
    "live": "live steps (Markov noise), because {}",
}
_SAMPLER_SETTINGS = (
    "exploration trace_decay discount sampling sigma policy behaviour restart_every curiosity "
    "learns_action_values has_actor memory_lasts info_keys learns_policy learning_style "
    "maximises_average_reward"
)

Part = TypeVar("Part")


@dataclass
class Configuration:
    """An agent's environment, and what was worked out from its settings.

    With `analysis`, the defaults are those that suit the theory. `defaulted` holds the settings
    that they filled.
    """

    environment: Environment
    analysis: bool
    defaulted: dict[str, object] = field(default_factory=dict)
    _built: dict[str, tuple[list[object], Any]] = field(default_factory=dict)

    def fill_in(self, agent: "Agent") -> None:
        """Give the settings left open their defaults, and check them all."""
        for name in self.still_defaulted(agent):
            setattr(agent, name, None)
        _inputs.choice(agent.learning_style, "learning_style", map(str, Style))
        offered = rule_defaults(agent, self.environment, self.analysis)
        self.defaulted = {k: v for k, v in offered.items() if getattr(agent, k) is None}
        vars(agent).update(self.defaulted)
        _check(agent, self.environment)
        _policy(agent, self.environment, self.features(agent))
        if agent.theta0 is not None or agent.mu0 is not None:
            self._start(agent)

    def still_defaulted(self, agent: Problem) -> list[str]:
        return sorted(k for k, v in self.defaulted.items() if getattr(agent, k) is v)

    def restore(self, record: ProblemRecord, agent: "Agent") -> None:
        self.analysis = record.analysis
        if stored := record.environment:
            self.environment = environment = copy.copy(self.environment)
            environment.extent, environment.trusts_bounds = stored.extent, stored.trusts_bounds
            if stored.suggestions is not None:
                environment.suggestions = revived(stored.suggestions)
                environment.from_file = stored.from_file
            self._built = {}
        self.defaulted = {name: getattr(agent, name) for name in record.defaulted}
        if "restart_every" not in record.settings:
            agent.restart_every = agent.curiosity = 0

    def fall_back(self, agent: "Agent") -> None:
        """In format 1, agents did not search, and saw every Box through tiles."""
        if agent.restart_every is None and agent.curiosity is None:
            agent.restart_every = agent.curiosity = 0
        if "features" in self.still_defaulted(agent) and not self.environment.observations.finite:
            agent.features = TileCoding()
            self.fill_in(agent)

    def features(self, agent: "Agent") -> FeaturePair:
        chosen = [agent.features, agent.actor_features if roles.has_actor(agent) else None]
        return self._kept("features", chosen, lambda: FeaturePair(self.environment, *chosen))

    def sampling(self, agent: "Agent") -> StepSamplerFactory:
        def build() -> StepSamplerFactory:
            _check(agent, self.environment)
            decay = float(agent.discount * agent.trace_decay)
            policy = _policy(agent, self.environment, features)
            search = search_of(agent, self, features, policy)
            if search.curiosity and isinstance(policy, Softmax):
                policy = MaskedSoftmax(*policy, own_rows=False)
            parts = self.environment, features, policy, agent.n_scores, decay
            width = self.environment.actions.count if agent.learns_action_values else None
            extras = width, roles.memory(agent), roles.info_keys(agent)
            return StepSamplerFactory(*parts, agent.sampling == "independent", search, *extras)

        features, settings = self.features(agent), _SAMPLER_SETTINGS.split()
        inputs = [features, *(getattr(agent, k) for k in settings), agent.memory0]
        inputs += [self.analysis, "sampling" in self.defaulted]
        inputs += [roles.acts_on_theta(agent) and agent.temperature]
        return self._kept("sampling", inputs, build)

    def readout(self, agent: "Agent") -> Readout:
        sampling, own = self.sampling(agent), roles.own_read_outs(agent)
        inputs = [sampling, agent.temperature]
        if own:
            # An agent's own read-outs may use any of its attributes.
            names = sorted({*vars(agent), *setting_names(type(agent))})
            inputs += [
                agent,
                *(getattr(agent, k) for k in names),
                *(getattr(type(agent), k) for k in own),
            ]
        return self._kept(
            "readout", inputs, lambda: Readout(sampling, agent.temperature, agent, own)
        )

    def __getstate__(self) -> dict[str, object]:
        """A read-out holds copies of the agent's methods, which cannot be pickled."""
        return vars(self) | {"_built": {k: v for k, v in self._built.items() if k != "readout"}}

    def spec(self, agent: "Agent", own_settings: list[str]) -> Spec:
        """`own_settings` are those that the agent's class adds."""
        sampling, (theta, mu) = self.sampling(agent), self._start(agent)
        markov, live = sampling.markov, not self.environment.table
        copies = self.environment.copies if live else None
        traits = Traits(
            markov,
            live,
            bool(agent.trace_decay or sampling.memory),
            seeded=not copies or copies.seeded,
        )
        traits = traits._replace(fading_bias=0.5 if sampling.search.haste else None)
        description = _described(agent, sampling)
        if copies and (copies.caveat or copies.uses_globals):
            seeded = "draws from np.random or random, which are seeded for each replica"
            description["environment"] = copies.caveat or seeded
        if agent.theta0 is not None:
            description["first theta"] = brief(theta)
        for name in ["trace_decay", *own_settings] if agent.trace_decay else own_settings:
            description[name.replace("_", " ")] = brief(getattr(agent, name))
        kind = has_one_block(agent) or None, bool(sampling.memory) or None
        layout = Layout(len(theta), len(mu), None, None, *kind)
        return Spec(
            title=f"{type(agent).__name__} on {self.environment.name}",
            description=description,
            rule=agent,
            start=np.concatenate([theta, mu]),
            layout=layout,
            sampling=sampling,
            traits=traits,
            exponents=checked_exponents(agent),
            chosen_steps=chosen_steps(agent),
            default_steps=step_defaults(agent, sampling, self.analysis),
            # Traces and memories make the chain of samples infinite.
            exact=None if traits.live or traits.remembers else partial(ExactAnalysis, sampling),
            monitors=sampling.tally,
            name_of=partial(
                coordinate_name, sampling, layout, bool({*roles.own_read_outs(agent)} - {POLICY})
            ),
            fall_back=partial(self.fall_back, agent),
        )

    def _start(self, agent: "Agent") -> tuple[Array, Array]:
        actions = self.environment.actions
        theta, mu = _start(agent, actions.count)
        if agent.mu0 is None and not actions.discrete and (middle := actions.middle).any():
            weights = np.outer(self.features(agent).actor.constant(), middle).ravel()
            mu[: len(weights)] = weights
        return theta, mu

    def _kept(self, name: str, inputs: list[object], build: Callable[[], Part]) -> Part:
        """Built again only once one of the settings it came from is replaced."""
        if name not in self._built or not _same(self._built[name][0], inputs):
            self._built = self._built | {name: (inputs, build())}
        return self._built[name][1]


def _same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    # A property may give an equal array each time.
    return isinstance(a, int | float | str | np.ndarray) and np.array_equal(a, b)


def _check(agent: "Agent", environment: Environment) -> None:
    for name in ("discount", "exploration", "trace_decay", "temperature"):
        highest = np.inf if name == "temperature" else 1
        value = _inputs.number(getattr(agent, name), name, 0, highest)
        if not isinstance(getattr(agent, name), float):
            setattr(agent, name, value)
    roles.check_roles(agent, environment)
    if _inputs.choice(agent.sampling, "sampling", _SAMPLINGS) == "independent":
        environment.require_table()
        if agent.trace_decay:
            raise InputError("Traces need a trajectory. Drop trace_decay or sampling.")
    if _inputs.flag(agent.action_mask, "action_mask") and not environment.masked:
        raise InputError("action_mask must be set when the agent is built. Make a new agent.")
    if agent.learns_policy and (agent.policy is not None or agent.behaviour is not None):
        name = type(agent).__name__
        raise InputError(f"{name} learns its policy. To evaluate a given one, use TDC.")
    if agent.exploration and not (agent.learns_policy and environment.actions.discrete):
        raise InputError(
            "exploration is for learning Discrete actions. Use sigma or behaviour instead."
        )
    if agent.maximises_average_reward and agent.discount != 1:
        raise InputError("The average reward is not discounted. Leave the discount unset.")
    if agent.maximises_average_reward and environment.table and environment.table.ends:
        raise InputError(
            f"Episodes of {environment.name} terminate, and the average reward is for tasks that "
            "go on. Use actor-critic, or a task such as ttsa/Queue-v0."
        )


def _policy(agent: "Agent", environment: Environment, features: FeaturePair) -> Policy:
    actions, table = environment.actions, environment.table
    if not agent.learns_policy:
        if not actions.discrete:
            raise InputError(f"{type(agent).__name__} needs Discrete actions. Use an actor-critic.")
        available = table.available if table else np.ones((features.rows or 1, actions.count), bool)
        target = policy_matrix(agent.policy, "policy", available, environment)
        given = target if agent.behaviour is None else agent.behaviour
        behaviour = policy_matrix(given, "behaviour", available, environment)
        if missed := np.argwhere((target > 0) & (behaviour == 0)).tolist():
            raise InputError(
                f"behaviour never takes action {missed[0][1]} in state {missed[0][0]}, which "
                "policy does. Give it a positive probability."
            )
        return Fixed(target.copy(), behaviour.copy())
    if actions.count == 1:
        raise InputError(
            f"{environment.name} has one action, so there is no policy to learn. Evaluate it with "
            "TDC (--algorithm tdc)."
        )
    if roles.acts_on_theta(agent):
        choice = Boltzmann if agent.temperature else Greedy
        return choice(as_long_as(actions.count), agent.exploration, agent.temperature)
    if actions.discrete:
        softmax = Softmax(helmert(actions.count), as_long_as(actions.count - 1), agent.exploration)
        own_rows = features.actor.tabular and environment.fixes_masks
        own_rows &= environment.bars_actions
        return MaskedSoftmax(*softmax, own_rows) if environment.bars_actions else softmax
    width = actions.high - actions.low
    usual = np.where(np.isfinite(width) & (width > 0), width / 4, 1.0)
    sigma = _inputs.spread(usual if agent.sigma is None else agent.sigma, "sigma", len(usual))
    _inputs.positive(sigma.min(), "sigma")
    return Gaussian(sigma, generator_functions())


def _start(agent: "Agent", actions: int) -> tuple[Array, Array]:
    if type(agent).update is Problem.update:
        name = type(agent).__name__
        raise InputError(f"{name} has no rule. Write update(self, theta, mu, step).")
    theta_dim, mu_dim = (_inputs.count(size, "A dimension", 0) for size in agent.dimensions())
    weights = roles.critic_size(agent, actions)
    needed = ACTION_VALUES if agent.learns_action_values else VALUE
    least = (
        1 if needed in roles.own_read_outs(agent) and not roles.acts_on_theta(agent) else weights
    )
    if theta_dim < least or mu_dim < agent.n_scores:
        raise InputError(
            f"dimensions() must be at least ({least}, {agent.n_scores}): θ begins with the value "
            f"weights, unless you write {needed}, and μ with the policy's."
        )
    if mu_dim and has_one_block(agent):
        raise InputError("update takes no mu. Add that argument, or give μ the dimension 0.")
    theta, mu = (0.0 if given is None else given for given in (agent.theta0, agent.mu0))
    return _inputs.spread(theta, "theta0", theta_dim), _inputs.spread(mu, "mu0", mu_dim)


def _described(agent: "Agent", sampling: StepSamplerFactory) -> dict[str, str]:
    environment, features, policy = sampling.environment, sampling.features, sampling.policy
    kind = "trajectory" if sampling.markov else "independent"
    samples = _SAMPLINGS[kind if environment.table else "live"]
    described = {"samples": samples.format(environment.why_live), "discount": brief(agent.discount)}
    described["features"] = str(features.critic)
    if features.encoders.separate:
        described["actor features"] = str(features.actor)
    if environment.bars_actions:
        described["actions"] = "only those available in each state"
    if sampling.memory:
        described["memory"] = (
            f"{brief(sampling.memory.first)} when each {agent.memory_lasts} begins"
        )
    described |= described_search(sampling.search, live=not environment.table)
    if isinstance(policy, Fixed):
        on_policy = np.array_equal(policy.target, policy.behaviour)
        key = "sampling policy" if POLICY in roles.own_read_outs(agent) else "evaluation"
        return described | {key: "on-policy" if on_policy else "off-policy"}
    if isinstance(policy, OnValues):
        described["choice"] = (
            f"{'a softmax of' if policy.temperature else 'greedy on'} θ's action values"
        )
    if isinstance(policy, Gaussian):
        return described | {"sigma": brief(policy.sigma)}
    return described | {k: brief(getattr(agent, k)) for k in ("temperature", "exploration")}
