"""An agent as a Problem: from its settings to a sampler, a start and an exact model."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._display import brief
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.agents.defaults import rule_defaults, step_defaults
from ttsa_rl.agents.exact import ExactAnalysis
from ttsa_rl.core.model import Model
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.rule import Layout
from ttsa_rl.core.streams import generator_functions
from ttsa_rl.mdp import policies
from ttsa_rl.mdp.environment import Environment
from ttsa_rl.mdp.rig import Rig, Sight
from ttsa_rl.mdp.values import policy_matrix
from ttsa_rl.theory.linearization import Linearization

_SAMPLINGS = ("trajectory", "independent", "live")
_SUGGESTIBLE = ("discount", "temperature", "features", "actor_features", "policy", "behaviour")
# The settings from which the sampler is built.
_RIGGED = ("exploration", "trace_decay", "discount", "sampling", "sigma", "policy", "behaviour")


class AgentSetup(Problem):
    """The half of `Agent`, which documents the settings, that a run sees."""

    discount: Any = None
    temperature: Any = None
    exploration: Any = None
    trace_decay: Any = None
    features: Any = None
    actor_features: Any = None
    sampling: Any = None
    sigma: Any = None
    learns_policy = True
    policy: Any = None
    behaviour: Any = None

    # Whether the rule lets exploration revive an action that the policy has given up on.
    _explores = False
    # The default for learning in a finite space, otherwise.
    _exploration = 0.0

    def __init__(self, env: Any, analysis: bool, settings: dict[str, Any]) -> None:
        super().__init__(**settings)
        live = self.sampling == "live"
        known = isinstance(env, Environment) and not (live and env.table)
        self._environment = env if known else Environment(getattr(env, "raw", env), live)
        self._defaulted: dict[str, Any] = {}
        self._built: dict[str, tuple[list[Any], Any]] = {}
        self._configure(analysis)

    @property
    def n_features(self) -> int:
        """The length of `step.phi`."""
        return int(self._sight.critic.encoder.size)

    @property
    def n_scores(self) -> int:
        """The length of `step.score`."""
        actions = self._environment.actions
        per_feature = actions.count - 1 if actions.discrete else len(actions.low)
        return int(self._sight.actor.encoder.size) * per_feature * self.learns_policy

    def dimensions(self) -> tuple[int, int]:
        """The lengths of θ and μ. Override it to add coordinates after the usual ones."""
        return self.n_features, self.n_scores if self.learns_policy else self.n_features

    def solution(self) -> tuple[Array, Array] | None:
        """The rule's exact fixed point (θ*, μ*), or None without a table or with traces."""
        solution = self._known_solution()
        if solution is None:
            return None
        theta, mu = np.split(solution, [self.dimensions()[0]])
        return theta, mu

    def linearization(self, noise: str = "long-run") -> Linearization | None:
        """The exact Q and Γ, on the coordinates that move. `noise` may also be "one-step"."""
        long_run = _inputs.choice(noise, "noise", ("long-run", "one-step")) == "long-run"
        exact = self._exact()
        return exact.model(long_run).linearization if exact else None

    @classmethod
    def _setting_names(cls) -> list[str]:
        return [name for name in super()._setting_names() if name != "sample0"]

    @property
    def _live(self) -> bool:  # type: ignore[override]
        return self._environment.table is None

    @property
    def _markov(self) -> bool:
        return self.sampling != "independent"

    @property
    def _sight(self) -> Sight:
        chosen = [self.features, self.actor_features if self.learns_policy else None]
        return self._rebuilt("sight", chosen, lambda: Sight(self._environment, *chosen))

    @property
    def _rig(self) -> Rig:
        def build() -> Rig:
            self._check_settings()
            decay, independent = self.discount * self.trace_decay, not self._markov
            parts = self._environment, self._sight, self._policy()
            return Rig(*parts, self.n_scores, float(decay), independent)

        return self._rebuilt("rig", [self._sight, *(getattr(self, k) for k in _RIGGED)], build)

    def _rebuilt(self, name: str, inputs: list[Any], build: Any) -> Any:
        """Kept until one of the settings it came from is replaced."""
        old, built = self._built.get(name, ([], None))
        if not old or any(a is not b and not _same_number(a, b) for a, b in zip(old, inputs)):
            built = build()
            self._built = self._built | {name: (inputs, built)}
        return built

    def _configure(self, analysis: bool) -> None:
        """Fill the settings left open: from the environment's suggestions, or the defaults."""
        for name, value in self._defaulted.items():
            if getattr(self, name) is value:
                setattr(self, name, None)
        environment = self._environment
        self._analysis = analysis
        suggested = {name: environment.suggestion(name) for name in _SUGGESTIBLE}
        if self.learns_policy:
            del suggested["policy"], suggested["behaviour"]
        elif self.features is None:
            suggested["theta0"] = environment.suggestion("theta0")
        offered = rule_defaults(self)
        offered |= {name: value for name, value in suggested.items() if value is not None}
        self._defaulted = {k: v for k, v in offered.items() if getattr(self, k) is None}
        vars(self).update(self._defaulted)
        _ = self._rig
        if self.theta0 is not None or self.mu0 is not None:
            self._start()

    def _check_settings(self) -> None:
        for name in ("discount", "exploration", "trace_decay", "temperature"):
            top = np.inf if name == "temperature" else 1
            value = _inputs.number(getattr(self, name), name, 0, top)
            if not isinstance(getattr(self, name), float):
                setattr(self, name, value)
        if _inputs.choice(self.sampling, "sampling", _SAMPLINGS) == "independent":
            self._environment.require_table()
            if self.trace_decay:
                raise InputError("Traces need a trajectory. Drop trace_decay or sampling.")
        if self.learns_policy and (self.policy is not None or self.behaviour is not None):
            raise InputError(f"{self._name} learns its policy. To evaluate a given one, use TDC.")
        if self.exploration and not (self.learns_policy and self._environment.actions.discrete):
            raise InputError("exploration is for a softmax actor. Use sigma or behaviour instead.")

    def _policy(self) -> Any:
        actions, space = self._environment.actions, self._environment.observations
        if not self.learns_policy:
            if not actions.discrete:
                raise InputError(f"{self._name} needs Discrete actions. Use an actor-critic.")
            rows = space.count or 1
            target = policy_matrix(self.policy, "policy", rows, actions)
            given = target if self.behaviour is None else self.behaviour
            behaviour = policy_matrix(given, "behaviour", rows, actions)
            if missed := np.argwhere((target > 0) & (behaviour == 0)).tolist():
                raise InputError(
                    f"behaviour never takes action {missed[0][1]} in state {missed[0][0]}, which "
                    "policy does. Give it a positive probability."
                )
            return policies.Fixed(target.copy(), behaviour.copy())
        if actions.count == 1:
            raise InputError(
                f"{self._environment.name} has one action, so there is no policy to learn. "
                "Evaluate it with TDC (--algorithm tdc)."
            )
        if actions.discrete:
            return policies.Softmax(policies.helmert(actions.count), self.exploration)
        width = actions.high - actions.low
        usual = np.where(np.isfinite(width) & (width > 0), width / 4, 1.0)
        sigma = _inputs.spread(usual if self.sigma is None else self.sigma, "sigma", len(usual))
        _inputs.positive(sigma.min(), "sigma")
        return policies.Gaussian(sigma, generator_functions())

    def _described(self) -> dict[str, str]:
        environment, sight = self._environment, self._sight
        samples = {
            "trajectory": "along trajectories of its table (Markov noise)",
            "independent": "states drawn independently, as (A4) requires",
            "live": f"live steps (Markov noise), because {environment.why_live}",
        }["live" if self._live else self.sampling]
        described = {"samples": samples, "discount": brief(self.discount)}
        described["features"] = f"{sight.critic.description} ({self.n_features:,})"
        if sight.eyes.separate:
            described["actor features"] = (
                f"{sight.actor.description} ({sight.actor.encoder.size:,})"
            )
        if not self.learns_policy:
            on_policy = np.array_equal(self._rig.policy.target, self._rig.policy.behaviour)
            described["evaluation"] = "on-policy" if on_policy else "off-policy"
        elif environment.actions.discrete:
            described |= {k: brief(getattr(self, k)) for k in ("temperature", "exploration")}
        else:
            described["sigma"] = brief(self._rig.policy.sigma)
        own = set(self._setting_names()) - set(AgentSetup._setting_names())
        if self.theta0 is not None:
            described["first theta"] = brief(self._start()[0][: self.dimensions()[0]])
        for name in ["trace_decay"] * bool(self.trace_decay) + sorted(own):
            described[name.replace("_", " ")] = brief(getattr(self, name))
        return described

    def _start(self) -> tuple[Array, Layout]:
        if type(self).update is Problem.update:
            raise InputError(f"{self._name} has no rule. Write update(self, theta, mu, step).")
        theta_dim, mu_dim = (_inputs.count(size, "A dimension", 0) for size in self.dimensions())
        if theta_dim < self.n_features or mu_dim < self.n_scores:
            raise InputError(
                f"dimensions() must be at least ({self.n_features}, {self.n_scores}): θ begins "
                "with the value weights, and μ with the policy's."
            )
        blocks = []
        for name, size in (("theta0", theta_dim), ("mu0", mu_dim)):
            given = 0.0 if getattr(self, name) is None else getattr(self, name)
            blocks.append(_inputs.spread(given, name, size))
        return np.concatenate(blocks), Layout(theta_dim, mu_dim, None, None)

    def _default_steps(self) -> dict[str, Any]:
        return step_defaults(self)

    def _first_work(self) -> Array:
        return np.zeros(self._rig.work_size)

    def _worlds(self, streams: Array, work: Array) -> list[Any]:
        return self._rig.worlds(streams, work)

    def _sampler(self, worlds: list[Any], work: Array) -> AbstractContextManager[Any]:  # type: ignore[override]
        if work.shape[1] != self._rig.work_size:
            raise InputError("The features or traces changed in mid-run. Make a new agent.")
        return self._rig.sampler(worlds, work)

    def _exact(self) -> ExactAnalysis | None:
        """Traces make the chain of samples infinite."""
        return None if self._live or self.trace_decay else ExactAnalysis(self, self._rig)

    def _known_solution(self) -> Array | None:
        exact = self._exact()
        return exact.solution if exact else None

    def _model(self) -> Model | None:
        exact = self._exact()
        return exact.model() if exact else None


def _same_number(a: Any, b: Any) -> bool:
    """Pickling keeps an object's identity, but not a number's."""
    return isinstance(a, int | float | str) and isinstance(b, int | float | str) and a == b
