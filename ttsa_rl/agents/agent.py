"""The base class of reinforcement-learning algorithms."""

import copy
from dataclasses import replace
from functools import wraps
from typing import Any, Self

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._display import Displayable, Summary, brief
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.agents import stored
from ttsa_rl.agents.configuration import AgentSetup
from ttsa_rl.agents.defaults import default_length
from ttsa_rl.core import storage
from ttsa_rl.core.recursion import RUN_OPTIONS
from ttsa_rl.estimation.intervals import Intervals
from ttsa_rl.estimation.run import Run


class Agent(AgentSetup, Displayable):
    """An algorithm on a gymnasium environment. θ is the critic, and μ the actor.

    A subclass writes `update(theta, mu, step)`, where `step` is a `Step`. Its class attributes,
    like those below, are settings that the constructor accepts by name.

    Args:
        env: A gymnasium environment, or its id.
        replicas, seed, estimate, self_tune: As in `Run`. With `estimate`, the defaults are
            those of `verify`, whose fixed point a run can reach.

    Attributes:
        discount: In [0, 1].
        temperature: The weight of the penalty `step.kl`, which keeps μ* finite.
        exploration: The share of actions drawn uniformly instead of from the policy.
        trace_decay: λ. Traces decay by discount · λ a step.
        features: "one-hot", "aggregate", "tiles", "fourier", a `TileCoding`, `Fourier` or
            `Aggregation`, a matrix with a row for each state, or a function of the observation.
        actor_features: The same, if the actor's differ from the critic's.
        sampling: "trajectory"; "independent", which draws each state afresh as (A4) requires;
            or "live", which steps the environment even if it has a table.
        sigma: The standard deviation of Box actions.
        learns_policy: False for a rule that evaluates `policy` from actions of `behaviour`.
        policy, behaviour: "uniform", an action for each state, or rows of probabilities.
    """

    def __init__(
        self,
        env: Any,
        *,
        replicas: int = 1,
        seed: int = 0,
        estimate: bool | str = False,
        self_tune: bool = False,
        **settings: Any,
    ) -> None:
        self._run: Run | None = None
        self._run_options: dict[str, Any] = {
            "replicas": _inputs.count(replicas, "replicas"),
            "seed": seed,
            "estimate": estimate,
            "self_tune": self_tune,
        }
        super().__init__(env, bool(estimate or self_tune), settings)

    def __init_subclass__(cls) -> None:
        """Turns a forgotten call of the base constructor into advice."""
        if "__init__" not in vars(cls):
            return
        own = cls.__init__

        @wraps(own)
        def checked(self: Any, *args: Any, **kwargs: Any) -> None:
            own(self, *args, **kwargs)
            if not hasattr(self, "_run_options"):
                raise InputError(
                    f"{cls.__name__}.__init__ must take **settings and call "
                    "super().__init__(env, **settings). A class attribute needs no constructor."
                )

        cls.__init__ = checked  # type: ignore[method-assign]

    @property
    def run(self) -> Run:
        """The training run: its iterates, averages, history and estimates."""
        if self._run is None:
            return self._adopt(Run(self, **self._run_options))
        return self._run

    def learn(self, steps: int | None = None, **options: Any) -> Self:
        """Take more steps, learning from samples alone. `options` are those of `Run.advance`."""
        for name in options:
            _inputs.choice(name, "argument", ("steps", "callback", *RUN_OPTIONS))
        if self.run.steps and self._steps().described() != self._steps_adopted:
            raise InputError(
                "The step sizes or gains changed after learning began (the temperature sets μ's "
                "gain). Make a new agent, starting from theta0 and mu0 of your choice."
            )
        if not self.run.steps:
            self._run = None
        self.run.advance(default_length(self) if steps is None else steps, **options)
        return self

    def predict(self, observation: Any, *, replica: int = 0) -> Any:
        """The averaged policy's greedy action, ready for `env.step`."""
        return self._greedy(self._read([observation], replica)[1][0])

    def probabilities(self, observation: Any, *, replica: int = 0) -> Array:
        """The averaged policy's probability of each action."""
        if not self._environment.actions.discrete:
            raise InputError("Box actions have no list of probabilities. predict() gives the mean.")
        return self._read([observation], replica)[1][0]

    def value(self, observation: Any, *, replica: int = 0) -> float:
        """The averaged critic's value, the regulariser's penalty included."""
        return float(self._read([observation], replica)[0][0])

    def intervals(self, observation: Any = None, **options: Any) -> Intervals:
        """Intervals for an observation's value and then its probabilities, or its mean action.

        They are of the regularised problem. Without an observation they are for each coordinate
        of (θ, μ). `options` are those of `Run.intervals`.
        """
        if observation is None:
            return self.run.intervals(**options)
        found = self.run.intervals(self._readout(self._rig.points([observation])), **options)
        caveats = [f"They are for {self._problem_solved()}.", *found.caveats]
        return replace(found, names=self._readout_names(), caveats=caveats)

    def save(self, path: storage.PathLike, *, overwrite: bool = False) -> None:
        """Store the settings, the environment's table or id, and the run, in a folder."""
        storage.write(storage.claim(path, overwrite), "agent", stored.dump(self))

    @classmethod
    def load(cls, path: storage.PathLike, env: Any = None, **functions: Any) -> Self:
        """Reopen a saved agent or a stored training, on the class that it was saved from.

        No code is stored. Pass `env` if it was neither a table nor registered, and pass by name
        any setting that was a function.
        """
        with storage.read(path, "agent", "training") as (_, content):
            agent = stored.rebuild(cls, content, env, functions)
            stored.attach_run(agent, content)
        return agent

    def __getstate__(self) -> dict[str, Any]:
        """Copies, such as those that go to workers, leave the run behind."""
        return vars(self) | {"_run": None, "_given": ((None, *self._given[0][1:]), self._given[1])}

    def _adopt(self, run: Run) -> Run:
        self._run, self._steps_adopted = run, self._steps().described()
        return run

    def _for_analysis(self) -> Self:
        if self._analysis:
            return self
        other = copy.copy(self)
        other._configure(analysis=True)
        return other

    def _parameters(self, replica: int) -> tuple[Array, Array]:
        return self.run._blocks(self.run._average(self.run._replica(replica)))

    def _read(self, observations: Any, replica: int) -> tuple[Array, Array]:
        return self._rig.read_off(*self._parameters(replica), self._rig.points(observations))

    def _readout(self, points: Array) -> Any:
        """The function of (θ, μ) that lists each point's value and probabilities."""
        rig = self._rig
        return lambda theta, mu: np.column_stack(rig.read_off(theta, mu, points)).ravel()

    def _readout_names(self) -> list[str]:
        actions = self._environment.actions
        names = [f"P({actions.start + a})" for a in range(actions.count)]
        return ["value", *(names or (f"mean action {j}" for j in range(len(actions.low))))]

    def _problem_solved(self) -> str:
        regularised = f" and regularised at temperature {self.temperature:g}, its penalty included"
        penalty = regularised if self.temperature else ""
        return f"the fixed point of the problem with discount {self.discount:g}{penalty}"

    def _greedy(self, report: Array) -> Any:
        actions = self._environment.actions
        return actions.for_env(report.argmax() if actions.discrete else report)

    def _summary(self) -> Summary:
        options: dict[str, Any] = self._run_options | {"replicas": 1}
        run = self._run or Run(self, **options)
        steps, settings = run.steps, run._described()
        title = f"{self._name} on {self._environment.name}: {steps:,} steps"
        return Summary(title, (), [[name, brief(value)] for name, value in settings.items()])
