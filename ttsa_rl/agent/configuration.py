"""An agent's environment and preset, and all that is worked out from its settings."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from types import MethodType
from typing import Any, TypeVar

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._display import brief
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.agent import resolving
from ttsa_rl.agent.names import PRESETS_ROWS, SETTING_OF_ROW, coordinate_name, described_settings
from ttsa_rl.agent.plain_data import is_as_good
from ttsa_rl.agent.preset_steps import default_steps
from ttsa_rl.agent.presets import TEXTBOOK, Preset
from ttsa_rl.analysis.exact.analysis import ExactAnalysis
from ttsa_rl.analysis.exact.episodic import EpisodicAnalysis
from ttsa_rl.core.problem import (
    Problem,
    arguments_of,
    checked_exponents,
    has_one_block,
    setting_names,
)
from ttsa_rl.core.reading import chosen_steps
from ttsa_rl.core.spec import Spec, Traits
from ttsa_rl.core.stepping.protocols import Layout
from ttsa_rl.mdp.gym.environment import Environment
from ttsa_rl.sampling.factory import StepSamplerFactory
from ttsa_rl.sampling.features.binding import FeaturePair
from ttsa_rl.sampling.readout import Readout
from ttsa_rl.sampling.settings import ACTION_VALUES, VALUE, Settings
from ttsa_rl.theory.function_schedule import FunctionSchedule

_RESOLVED = (
    "discount temperature exploration trace_decay features actor_features sampling sigma policy "
    "behaviour restart_every curiosity memory0 memory_lasts episode_cap"
)
Part = TypeVar("Part")


@dataclass
class Configuration:
    """`defaulted` holds the settings that the environment or the preset filled in."""

    environment: Environment
    preset: Preset
    # As in `Settings`. A sweep sets it.
    episode_cap: int | None = None
    defaulted: dict[str, object] = field(default_factory=dict)
    built: dict[str, tuple[list[object], Any]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        """A read-out holds copies of the agent's methods, which cannot be pickled."""
        return vars(self) | {"built": {k: v for k, v in self.built.items() if k != "readout"}}


class Setup:
    """An agent with its configuration. Each part is built again once its settings are replaced."""

    def __init__(self, agent: Any, configuration: Configuration, own_settings: list[str]) -> None:
        self.agent, self.configuration, self._own_settings = agent, configuration, own_settings
        self.environment, self.preset = configuration.environment, configuration.preset
        self.role = resolving.role_of(agent)

    def fill_in(self) -> None:
        """Put the defaults on the agent, where its rule reads them, and check every setting."""
        agent = self.agent
        vars(agent).update(dict.fromkeys(self.still_defaulted))
        # A memory's shape may hang on the features, which are yet to be chosen.
        offered = self.preset.problem(self.environment, self.role, self._given(but="memory0"))
        numbers = (*resolving.FRACTIONS, "temperature")
        offered |= {name: _inputs.number(offered[name], name) for name in numbers}
        self.configuration.defaulted = {
            k: v for k, v in offered.items() if getattr(agent, k) is None
        }
        vars(agent).update(self.configuration.defaulted)
        resolving.check(agent, self.role, self.environment)
        resolving.unsearching(self.environment, self.role, self.features, self._given())
        if agent.theta0 is not None or agent.mu0 is not None:
            self._start()

    def assume(self, settings: dict[str, object]) -> None:
        defaulted = self.still_defaulted
        open_ = {
            k: v for k, v in settings.items() if k in defaulted or getattr(self.agent, k) is None
        }
        vars(self.agent).update(open_)
        self.fill_in()

    @property
    def still_defaulted(self) -> list[str]:
        filled = self.configuration.defaulted
        return sorted(name for name, value in filled.items() if getattr(self.agent, name) is value)

    @property
    def features(self) -> FeaturePair:
        chosen = [self.agent.features, self.agent.actor_features if self.role.has_actor else None]
        return self._kept("features", chosen, lambda: FeaturePair(self.environment, *chosen))

    @property
    def critic_size(self) -> int:
        """How many weights its features give θ."""
        width = self.environment.actions.count if self.role.learns_action_values else 1
        return int(self.agent.n_features) * width

    @property
    def sampling(self) -> StepSamplerFactory:
        inputs = [self.features, self.role, self.preset, "sampling" in self.configuration.defaulted]
        inputs += [self._steps_by_episode, self.configuration.episode_cap]
        inputs += [getattr(self.agent, name) for name in (*_RESOLVED.split(), "preset")]
        return self._kept("sampling", inputs, lambda: StepSamplerFactory(self._resolved()))

    @property
    def settings(self) -> Settings:
        return self.sampling.settings

    @property
    def readout(self) -> Readout:
        agent, sampling = self.agent, self.sampling
        inputs: list[object] = [sampling]
        if own := self.role.read_outs:
            # An agent's own read-outs may use any of its attributes.
            names = sorted({*vars(agent), *setting_names(type(agent))})
            inputs += [agent, *(getattr(agent, k) for k in names)]
            inputs += [getattr(type(agent), name) for name in own]
        return self._kept("readout", inputs, lambda: Readout(sampling, agent))

    def spec(self) -> Spec:
        agent, sampling, (theta, mu) = self.agent, self.sampling, self._start()
        settings, live = sampling.settings, not self.environment.table
        varying = settings.exploration_schedule
        seeded = not live or self.environment.copies.seeded
        episodic = self.role.learns_from_episodes
        analysis = EpisodicAnalysis if episodic else ExactAnalysis
        traits = Traits(sampling.markov, live, settings.remembers, seeded=seeded, episodic=episodic)
        kind = has_one_block(agent) or None, bool(settings.memory) or None
        layout, exponents = (
            Layout((len(theta), len(mu)), (None, None), *kind),
            checked_exponents(agent),
        )
        usual = "last" if self.preset.name == TEXTBOOK else "average"
        last = _inputs.choice(agent.read_from or usual, "read_from", ("average", "last")) == "last"
        description = {"preset": str(self.preset)} | described_settings(sampling)
        description |= {} if agent.theta0 is None else {"first theta": brief(theta)}
        description |= {k.replace("_", " "): brief(getattr(agent, k)) for k in self._own_settings}
        description |= {"answers": "the last iterate"} if last else {}
        return Spec(
            title=f"{type(agent).__name__} on {self.environment.name}",
            description=description,
            rule=agent,
            start=np.concatenate([theta, mu]),
            layout=layout,
            sampling=sampling,
            traits=traits._replace(fading_bias=0.5 if sampling.search.extra_discount else None),
            exponents=exponents,
            chosen_steps=chosen_steps(agent),
            default_steps=default_steps(
                self.preset.name, settings, exponents, "exponents" in vars(agent)
            ),
            # Traces and memories make the chain of samples infinite.
            exact=None if live or settings.remembers or varying else partial(analysis, sampling),
            monitors=sampling.monitors,
            name_of=partial(coordinate_name, sampling, len(theta)),
            sources=self._sources,
            clock=sampling.clock,
            other_schedules=(varying,) if varying else (),
            reads_last=last,
            assume=self.assume,
        )

    def _resolved(self) -> Settings:
        agent, preset, role = self.agent, self.preset, self.role
        if agent.preset != (preset.name if preset.named else None):
            raise InputError("preset must be set when the agent is built. Make a new agent.")
        resolving.check(agent, role, self.environment)
        given, size, pairs = self._given(), agent.n_features, self.critic_size
        settings = resolving.unsearching(self.environment, role, self.features, given)
        # Any other coordinates, such as an average reward, would be shared by all states.
        by_state = [
            size,
            size + agent.n_scores,
            *[pairs, max(2, role.value_tables) * pairs] * role.learns_action_values,
        ]
        unshared = agent.dimensions()[0] in by_state
        judged, any_sampling = settings, "sampling" in self.configuration.defaulted
        if preset.named:
            environment = self.environment.as_given
            bare = preset.problem(environment, role, {})
            features = FeaturePair(environment, bare["features"], bare.get("actor_features"))
            judged = resolving.unsearching(environment, role, features, bare)
            judged = replace(judged, memory=settings.memory, independent=settings.independent)
            any_sampling = True
        reach = preset.reach(judged, unshared and judged.features.tabular, any_sampling)
        counts = settings.exploration_schedule or self._steps_by_episode
        cap = self.configuration.episode_cap
        if role.learns_from_episodes:
            cap = resolving.episode_cap(settings, given, cap or preset.episode_cap(settings))
            # Its restarts must not shorten its episodes.
            reach["restart_every"] = cap * bool(reach["restart_every"] and self.environment.table)
        settings = replace(
            settings, score_size=agent.n_scores, episode_cap=0 if cap is None and counts else cap
        )
        return resolving.with_search(
            settings, preset, unshared and self.features.tabular, reach | given
        )

    @property
    def _steps_by_episode(self) -> bool:
        given = {name: getattr(self.agent, name) for name in ("theta_steps", "mu_steps")}
        return any(callable(v) and FunctionSchedule(v, k).by_episode for k, v in given.items())

    def _given(self, but: str = "") -> dict[str, Any]:
        values = {name: getattr(self.agent, name) for name in _RESOLVED.split() if name != but}
        return {name: value for name, value in values.items() if value is not None}

    def _sources(self) -> dict[str, str]:
        rows = SETTING_OF_ROW | {name.replace("_", " "): name for name in self._own_settings}
        return {row: self._source(name) for row, name in rows.items()} | PRESETS_ROWS

    def _source(self, name: str) -> str:
        value, suggested = getattr(self.agent, name), self.environment.suggestion(name)
        if name in self.still_defaulted or (value is None and name not in self._own_settings):
            theirs = suggested is not None and is_as_good(suggested, value)
            return "environment" if theirs else "preset"
        typed = name in arguments_of(self.agent)
        inherited = not typed and is_as_good(getattr(type(self.agent), name), value)
        return "class" if inherited else "argument"

    def _start(self) -> tuple[Array, Array]:
        agent, role, actions = self.agent, self.role, self.environment.actions
        if type(agent).update is Problem.update:
            name = type(agent).__name__
            raise InputError(f"{name} has no rule. Write update(self, theta, mu, step).")
        theta_dim, mu_dim = (_inputs.count(size, "A dimension", 0) for size in agent.dimensions())
        needed = ACTION_VALUES if role.learns_action_values else VALUE
        least = self.critic_size * role.value_tables
        least = 1 if needed in role.read_outs and not role.acts_on_theta else least
        if theta_dim < least or mu_dim < agent.n_scores:
            raise InputError(
                f"dimensions() must be at least ({least}, {agent.n_scores}): θ begins with the "
                f"value weights, unless you write {needed}, and μ with the policy's."
            )
        if mu_dim and has_one_block(agent):
            raise InputError("update takes no mu. Add that argument, or give μ the dimension 0.")
        theta, mu = (0.0 if given is None else given for given in (agent.theta0, agent.mu0))
        theta, mu = _inputs.spread(theta, "theta0", theta_dim), _inputs.spread(mu, "mu0", mu_dim)
        if agent.mu0 is None and not actions.discrete and actions.middle.any():
            mu[: agent.n_scores] = np.outer(self.features.actor.constant(), actions.middle).ravel()
        return theta, mu

    def _kept(self, name: str, inputs: list[Any], build: Callable[[], Part]) -> Part:
        configuration = self.configuration
        if name not in configuration.built or not _same(configuration.built[name][0], inputs):
            built = build()
            configuration.built = configuration.built | {name: (inputs, built)}
        return configuration.built[name][1]


def setup_of(problem: Problem) -> Setup | None:
    """None for a problem that is no agent."""
    return problem._setup  # noqa: SLF001 - behind the public front.


def _same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    # A property may give an equal array each time, and a method is bound anew.
    equal = isinstance(a, int | float | str | np.ndarray) and np.array_equal(a, b)
    return equal or (isinstance(a, MethodType) and a == b)
