"""The base class of reinforcement-learning algorithms."""

import copy
import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, Self, TypedDict, TypeVar, Unpack

import numpy as np
from gymnasium import Env
from numpy.typing import ArrayLike

from ttsa_rl import _inputs
from ttsa_rl._display import Displayable, Summary, setting_rows
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import DEFAULT, Array
from ttsa_rl.agent import recipes
from ttsa_rl.agent.configuration import Configuration, Setup, setup_of
from ttsa_rl.agent.learner import Learner, RunArguments
from ttsa_rl.agent.names import problem_solved
from ttsa_rl.agent.preset_steps import default_length
from ttsa_rl.agent.presets import Preset
from ttsa_rl.agent.resolving import optional, role_of
from ttsa_rl.analysis.exact import counting
from ttsa_rl.analysis.exact.analysis import ExactAnalysis
from ttsa_rl.core.estimation.intervals import Intervals
from ttsa_rl.core.estimation.marks import Marks
from ttsa_rl.core.estimation.queries import is_long_run
from ttsa_rl.core.problem import Problem, has_one_block, setting_names
from ttsa_rl.core.reading import read
from ttsa_rl.core.run import Run, described, recursion_of
from ttsa_rl.core.spec import Spec
from ttsa_rl.core.storage import container
from ttsa_rl.core.storage.container import Kind, PathLike
from ttsa_rl.core.workers import RunOptions, check_run_options
from ttsa_rl.mdp.files.contents import TRIES
from ttsa_rl.mdp.gym.environment import Environment, EnvLike
from ttsa_rl.mdp.gym.horizon import with_horizon
from ttsa_rl.sampling.features.kinds import Features
from ttsa_rl.sampling.readout import Reading
from ttsa_rl.sampling.step import Step
from ttsa_rl.sampling.tally import Tally
from ttsa_rl.sampling.view import StateView
from ttsa_rl.theory.linearization import Linearization
from ttsa_rl.theory.schedule import ScheduleLike


class _IntervalOptions(TypedDict, total=False):
    method: str | None
    level: float
    noise: str | None
    replica: int


class Agent(Problem, Displayable):
    """An algorithm on a gymnasium environment. θ is the critic, and μ the actor.

    A subclass writes `update(theta, mu, step)`, where `step` is a `Step`. It can give any of the
    constructor's settings as a class attribute, and add settings of its own in the same way.

    Attributes:
        n_actions: The number of Discrete actions, or 0 for a Box.

    Example:
        >>> import ttsa_rl
        >>> class Mine(ttsa_rl.Agent):
        ...     learning_style = "nearly-greedy"  # ActorCritic's defaults
        ...     def update(self, theta, mu, step):
        ...         reward = step.reward - self.temperature * step.kl
        ...         delta = reward + self.discount * (step.next_phi @ theta) - step.phi @ theta
        ...         return step.rho * delta * step.phi, delta * step.score
        >>> Mine("CliffWalking-v1").learn(1_000_000).predict(36)  # up, away from the cliff
        0
    """

    preset: str | None = None
    discount: Any = None
    temperature: Any = None
    exploration: Any = None
    trace_decay: Any = None
    features: Any = None
    actor_features: Any = None
    sampling: Any = None
    restart_every: Any = None
    curiosity: Any = None
    action_mask: Any = None
    sigma: Any = None
    policy: Any = None
    behaviour: Any = None
    learns_policy = True
    maximises_average_reward = False
    learning_style = "on-policy"
    learns_action_values = False
    has_actor = False
    memory0: Any = None
    memory_lasts = "episode"
    info_keys: Any = ()
    read_from: str | None = None
    learns_from_episodes = False
    episode_cap: int | None = None
    value_tables = 1
    horizon: Any = None

    def __init__(
        self,
        env: EnvLike,
        *,
        preset: str | None = DEFAULT,
        replicas: int = 1,
        seed: int = 0,
        estimate: bool | str = False,
        self_tune: bool = False,
        discount: float | None = DEFAULT,
        temperature: float | None = DEFAULT,
        exploration: float | Callable[[int], float] | None = DEFAULT,
        trace_decay: float | None = DEFAULT,
        features: Features | None = DEFAULT,
        actor_features: Features | None = DEFAULT,
        sampling: str | None = DEFAULT,
        restart_every: int | None = DEFAULT,
        curiosity: float | None = DEFAULT,
        action_mask: bool | None = DEFAULT,
        sigma: ArrayLike | None = DEFAULT,
        policy: ArrayLike | None = DEFAULT,
        behaviour: ArrayLike | None = DEFAULT,
        learns_policy: bool = DEFAULT,
        maximises_average_reward: bool = DEFAULT,
        learning_style: str = DEFAULT,
        learns_action_values: bool = DEFAULT,
        has_actor: bool = DEFAULT,
        memory0: object = DEFAULT,
        memory_lasts: str = DEFAULT,
        info_keys: Sequence[str] = DEFAULT,
        theta0: ArrayLike | None = DEFAULT,
        mu0: ArrayLike | None = DEFAULT,
        exponents: tuple[float, float] = DEFAULT,
        theta_steps: ScheduleLike | None = DEFAULT,
        mu_steps: ScheduleLike | None = DEFAULT,
        theta_gain: ArrayLike | None = DEFAULT,
        mu_gain: ArrayLike | None = DEFAULT,
        per_visit: bool | None = DEFAULT,
        burn_in: float | None = DEFAULT,
        read_from: str | None = DEFAULT,
        learns_from_episodes: bool = DEFAULT,
        episode_cap: int | None = DEFAULT,
        value_tables: int = DEFAULT,
        horizon: int | None = DEFAULT,
        **settings: object,
    ) -> None:
        """Set an agent up. Printing it shows its settings, and where each came from.

        A setting is the argument, or else the class's attribute, the environment's suggestion, or
        the preset's. "textbook" has no temperature, exploration, traces, restarts, optimism or
        per-visit steps, except that an agent which acts on θ has ε = 0.1. Most programs need only
        the first six arguments after `env`.

        Args:
            env: A gymnasium environment, its id, a function that builds one, or an MDP file.
            preset: "train" for a good policy, "theory" for limits that a short run can reach, or
                "textbook" for the equations and nothing else. Once one is named, no other argument
                and no verb changes its discount, temperature, exploration, restarts or traces.
                Default: "theory" for `verify`, `compare`, `check_algorithm`, `estimate` and
                `self_tune`, and otherwise "train", in either case adapted to the other arguments.
            discount: γ, in [0, 1]. Default: 0.995 if nearly greedy, 0.99 for other actors and for
                "textbook", and 0.9 for "theory" or a fixed policy.
            features: "one-hot", "seen", "aggregate", "tiles", "fourier", a `TileCoding`, `Fourier`
                or `Aggregation`, a matrix with a row for each state, or a function of the
                observation. Default: "one-hot" in a finite space, "seen" in a large one of whole
                numbers of which few points occur, and otherwise "tiles".
            theta_steps: θ's step size (learning rate), as a constant, a `PowerSchedule` or its
                fields, or a function of the step's number. One whose parameter is named `episode`
                gets the episode's. `theta_gain` multiplies it. Default: falling steps, but the
                constant 0.1 for an actor that trains on Box observations.
            mu_steps: The same, for μ. Default: falling steps, or there the constant 0.02.
            seed: Replica i's results depend on (seed, i) alone. Default: 0.

        Keyword Args:
            horizon: Seek the best return in so many steps, at discount 1 unless another is given.
                Each observation is then (time, state), from time 0. It must be an argument, since a
                subclass's attribute of this name is its own affair. Default: none.
            replicas: The number of independent runs. Default: 1.
            estimate: True or "random-scaling" estimates what `intervals` needs for any rule and
                features. Default: False.
            temperature: The weight of the penalty `step.kl`, which keeps μ* finite. Default: 1e-7
                if nearly greedy, 0.01 for other finite spaces, 0.5 for "theory", and 0 without
                an actor, with Box actions, or when learning from Box observations.
            exploration: ε, the share of actions drawn uniformly, not from the policy. It may be a
                function, as `theta_steps` may. Default:
                0.75 on a table or 0.25 live if nearly greedy, 0.2 if exploring, and otherwise 0.
                An agent that acts on θ is nearly greedy with one-hot features, has 0.1 with
                others, and 1 for "theory".
            trace_decay: λ. Traces fall by discount · λ a step. Default: 0.9 for an actor that
                learns from Box observations, and otherwise 0.
            policy: The policy to evaluate, as "uniform", an action for each state, or rows of
                probabilities. Default: "uniform".
            behaviour: The policy that acts meanwhile, in the same forms. Default: `policy`.
            action_mask: Take only the actions that `info["action_mask"]` allows. Default: False,
                but what a table or a file rules out is never taken.
            sigma: The standard deviation of Box actions. Default: a quarter of their range, or 1
                if it is infinite.
            actor_features: The same, for the actor. Default: the critic's.
            theta0: The critic's start, a vector or one number for all. Default: 0.001 if nearly
                greedy, and otherwise 0.
            mu0: The actor's start. Default: the uniform policy, or the middle of a Box.
            sampling: "trajectory"; "independent", which draws each state afresh as (A4) requires;
                or "live", which steps the environment even if it has a table. Default:
                "trajectory", or live where there is no table.
            restart_every: Cut episodes short, so that no state swallows the run. On a table they
                then begin in any state. 0 is never. Default: 1 for a nearly greedy agent on a
                table, 20 for one that is live or whose walk would miss states, and otherwise 0.
            curiosity: The share of live steps that go to the least tried actions. Default: 0.5 if
                nearly greedy, and otherwise 0.
            exponents: Those of θ's and μ's steps. The block with the larger one takes the smaller
                steps. Default: the class's order, at 0.6 and 0.8 or somewhat lower.
            theta_gain: A number, diagonal or matrix that multiplies X. Default: 1/‖φ‖², or 1 for
                "textbook".
            mu_gain: The same, for Y. Default: 1/‖φ‖², over the temperature or times sigma², and
                over the size of a return for a rule of whole episodes.
            per_visit: Run each coordinate's schedule on the count of its own updates. Default:
                True with one-hot features.
            burn_in: Steps left out of the averages, as a number or a share below 1. Default: 0.5,
                or 0.25 with `estimate`.
            read_from: Whether values and actions are read from the "average" of the iterates or the
                "last" one. Default: the average, but the last for "textbook".
            episode_cap: For a rule that learns from episodes, the steps after which one is
                truncated. Default: the time limit, or else 10,000, or 1,000 for "theory". If no
                episode can end, it is the time in which the discount falls to a hundredth.
            self_tune: Learn matrix gains from the estimated Q. Default: False.

        Other Parameters:
            learns_policy: False for a rule that evaluates `policy`. Default: True, except for TD,
                GTD2, TDC, TDRC, EmphaticTD and MonteCarlo.
            learns_action_values: θ begins with a weight for each feature and action. The agent
                acts on them, greedily at temperature 0 and otherwise by a softmax, with
                `exploration` on top. Default: False, except for the Q-learners, the Sarsas and
                AllActionActorCritic.
            value_tables: How many tables of action values θ begins with. The agent acts on their
                mean. Default: 1, but 2 for DoubleQLearning.
            learns_from_episodes: Wait for each episode's end, and then give the rule its steps in
                order, each with its `step.return_to_go`. Default: False, except for MonteCarlo
                and Reinforce.
            has_actor: With action values, act by a softmax actor μ after all. Default: False,
                except for AllActionActorCritic.
            maximises_average_reward: True for a rule of the reward a step, which needs discount 1
                and a task that never ends. Default: False, except for AverageRewardActorCritic.
            learning_style: Which defaults an actor learns with in finite spaces. "nearly-greedy"
                suits a rule whose X has the ratio ρ and whose Y has none, so that exploration can
                revive an abandoned action. It holds for one-hot features only. "exploring" and
                "on-policy" take smaller steps. "corrected" is for an agent that acts on θ, and
                whose μ only corrects its step. "epsilon-soft" is for one that learns the values of
                its own exploring, as any that reads `step.next_action` does. Default:
                "on-policy", but "nearly-greedy" for
                ActorCritic and its variants, "exploring" for NaturalActorCritic, "corrected"
                for GreedyGQ, and "epsilon-soft" for the Sarsas.
            memory0: What `step.memory` is at first; a number, an array or a tuple of them. See
                `remember`. Default: None, for no memory.
            memory_lasts: "episode" puts the memory back to `memory0` whenever one begins, and
                "run" never does. Default: "episode".
            info_keys: The numbers of each step's `info` that `step.info` is to hold. A table has
                none, so the environment is then stepped live. Default: none.
            **settings: A subclass's own.

        Raises:
            InputError: If a setting is unknown or out of range, or the environment cannot be used.
        """
        # The arguments above that are settings, and that the caller gave.
        named = {k: v for k, v in locals().items() if k in _SETTINGS and v is not DEFAULT}
        # An agent's samples come from its environment, so it has no sample0.
        for name in settings:
            _inputs.choice(name, "setting", sorted({*setting_names(type(self))} - {"sample0"}))
        super().__init__(**named, **settings)
        replicas = _inputs.count(replicas, "replicas")
        arguments = RunArguments(
            replicas=replicas, seed=seed, estimate=estimate, self_tune=self_tune
        )
        self._agent_learner = Learner(arguments)
        live, masked = self.sampling == "live", _inputs.flag(self.action_mask, "action_mask")
        environment = Environment.of(env, live, masked)
        if role_of(self).info_keys and environment.table:
            environment = environment.stepped_live("the rule reads its info")
        # A subclass may well have either of these for a purpose of its own.
        if "horizon" not in _own_settings(type(self)):
            environment = with_horizon(environment, named.get("horizon"))
        if not hasattr(self, "n_actions"):
            self.n_actions = environment.actions.count
        chosen = Preset.chosen(self.preset, bool(estimate or self_tune))
        self._agent_config = Configuration(environment, chosen)
        if not environment.table:
            # Now, since the user may go on to edit the environment for another agent.
            _ = environment.copies
        self._setup.fill_in()

    def __init_subclass__(cls) -> None:
        """Turns a forgotten call of the base constructor into advice."""
        if "__init__" not in vars(cls):
            return
        own = cls.__init__

        @wraps(own)
        def checked(self: Agent, *args: Any, **kwargs: Any) -> None:
            own(self, *args, **kwargs)
            if not hasattr(self, "_agent_learner"):
                raise InputError(
                    f"{cls.__name__}.__init__ must take **settings and call "
                    "super().__init__(env, **settings). A class attribute needs no constructor."
                )

        cls.__init__ = checked  # type: ignore[assignment]

    @property
    def n_features(self) -> int:
        """The length of `step.phi`."""
        return int(self._setup.features.critic.encoder.size)

    @property
    def n_scores(self) -> int:
        """The length of an actor's `step.score`."""
        actions = (setup := self._setup).environment.actions
        per_feature = actions.count - 1 if actions.discrete else len(actions.low)
        return int(setup.features.actor.encoder.size) * per_feature * setup.role.has_actor

    @property
    def run(self) -> Run:
        """The training run: its iterates, averages, history and estimates."""
        return self._agent_learner.begun(self)

    def dimensions(self) -> tuple[int, int]:
        """Override it to add coordinates after the usual ones.

        Returns:
            The lengths of θ and μ. Without an actor μ is as long as θ, unless `update` omits it.
        """
        critic = self._setup.critic_size * self._setup.role.value_tables
        return critic, 0 if has_one_block(self) else self.n_scores or critic

    @optional
    def remember(self, theta: Array, mu: Array, step: Step) -> Any:
        """Optional, with `memory0`. Advances a replica's memory, so that `update` can stay pure.

        Args:
            theta, mu, step: As `update` saw them, before θ and μ moved.

        Returns:
            The next step's `step.memory`, of the same form as `memory0`.
        """
        return None

    @optional
    def read_value(self, theta: Array, mu: Array, here: StateView) -> Any:
        """Optional. Says what `value`, intervals, checks and plots are to read from θ and μ.

        Args:
            theta, mu: The averages, or a point near them.
            here: The state.

        Returns:
            Its value. Unless overridden, that is the policy's mean of the action values less its
            penalty, if there are any, and otherwise `here.phi` times θ's first entries.
        """
        return None

    @optional
    def read_action_values(self, theta: Array, mu: Array, here: StateView) -> Any:
        """Optional. The same for `action_values`. An agent without an actor then predicts by them.

        Args:
            theta, mu, here: As for `read_value`.

        Returns:
            A value for each action. Unless overridden, `here.q` of θ's first entries.
        """
        return None

    @optional
    def read_policy(self, theta: Array, mu: Array, here: StateView) -> Any:
        """Optional. The same for `predict`, `probabilities` and scores. Learning does not use it.

        Args:
            theta, mu, here: As for `read_value`.

        Returns:
            A probability for each action, or a Box's mean action. Unless overridden, `here.pi`.
        """
        return None

    def solution(self) -> tuple[Array, Array] | None:
        """Solve the rule exactly, on the environment's table.

        Returns:
            Its fixed point (θ*, μ*), within what `project` allows. None without a table, with
            traces or a memory, or for a rule of whole episodes that solves no Bellman equation.

        Raises:
            AssumptionError: If no fixed point is found, or the rule keeps state on `self`.
            InputError: If the problem is too large for dense matrices.
        """
        spec = read(self)
        solution = spec.solution()
        return None if solution is None else spec.as_given(solution)

    def linearization(self, noise: str = "long-run") -> Linearization | None:
        """Linearise the rule exactly, at its `solution`.

        Args:
            noise: "long-run", or "one-step" for the Γ that ignores correlation.

        Returns:
            Q and Γ on the coordinates that move, or None where `solution` is, and for a rule of
            whole episodes. A nearly greedy actor's ties are broken first.

        Raises:
            AssumptionError, InputError: As `solution` does.
        """
        long_run, spec = is_long_run(noise), read(self)
        if not spec.exact or spec.traits.episodic:
            return None
        model = ExactAnalysis(self._setup.sampling, spec).model(long_run)
        if model.units is None:
            return model.linearization
        known = model.linearization
        return Linearization(known.Q * model.units, known.Gamma, known.theta_dim)

    def learn(
        self,
        steps: int | None = None,
        *,
        callback: Callable[[Run], bool | None] | None = None,
        **options: Unpack[RunOptions],
    ) -> Self:
        """Take more steps, learning from samples alone.

        Args:
            steps: How many. The default is 30 million on a table, or fewer if it has many
                actions, and 600,000 or 300,000 live.
            callback: Called with the run at each snapshot. Return True to stop.
            **options: `progress`, `workers` and `client`, as for `Run.advance`.

        Returns:
            The agent itself.

        Raises:
            DivergenceError: If every replica has diverged.
            InputError: If the step sizes or features were changed after learning began.
        """
        check_run_options(options, "steps", "callback")
        self._agent_learner.ready(self)
        length = default_length(self._setup.settings) if steps is None else steps
        self.run.advance(length, callback=callback, **options)
        return self

    def predict(
        self, observation: object, *, replica: int = 0, action_mask: ArrayLike | None = None
    ) -> Any:
        """Act greedily on the policy, which is the averaged one unless `read_from` is "last".

        Args:
            observation: As the environment gives it.
            replica: Whose policy.
            action_mask: For an agent that learns with masks, the actions available now. The
                default is the state's mask in the table, or the last that it was seen with.

        Returns:
            An action, ready for `env.step`.

        Raises:
            InputError: If the observation is not in the space, or its mask is not known.
            AssumptionError: If the replica diverged.
        """
        return self._setup.readout.greedy(self._choice(observation, replica, action_mask))

    def probabilities(
        self, observation: object, *, replica: int = 0, action_mask: ArrayLike | None = None
    ) -> Array:
        """Read the policy.

        Args:
            observation, replica, action_mask: As for `predict`.

        Returns:
            The probability of each action.

        Raises:
            InputError: For Box actions, and as `predict` does.
        """
        if not self._agent_config.environment.actions.discrete:
            raise InputError("Box actions have no list of probabilities. predict() gives the mean.")
        return self._choice(observation, replica, action_mask)

    def value(self, observation: object, *, replica: int = 0) -> float:
        """Read the critic.

        Args:
            observation, replica: As for `predict`.

        Returns:
            The value, the regulariser's penalty included. Sarsa's includes its exploration.

        Raises:
            InputError, AssumptionError: As `predict` does.
        """
        return float(self._reading(observation, replica).values[0])

    def action_values(
        self, observation: object, *, replica: int = 0, action_mask: ArrayLike | None = None
    ) -> Array:
        """Read the action values.

        Args:
            observation, replica, action_mask: As for `predict`.

        Returns:
            One for each action, or -inf if it is not available.

        Raises:
            InputError: If the agent learns none, and as `predict` does.
        """
        if not self._setup.readout.has_action_values:
            raise InputError(
                f"{type(self).__name__} learns no action values. Use QLearning, set "
                "learns_action_values, or write read_action_values."
            )
        return self._reading(observation, replica, action_mask).action_values[0]

    def intervals(
        self, observation: object = None, **options: Unpack[_IntervalOptions]
    ) -> Intervals:
        """Confidence intervals for the regularised problem's solution, from one replica.

        With one-hot features they come from its counts. Any other agent needs `estimate`.

        Args:
            observation: As the environment gives it.
            **options: `method`, `level`, `noise` and `replica`, as for `Run.intervals`. The method
                may also be "counts", which is the default without `estimate`.

        Returns:
            Intervals for its value, then its probabilities or mean action unless it chooses
            greedily, then any action values. Without an observation they are for each coordinate
            of (θ, μ) or, from counts, each state's value. From counts, an agent that maximises
            the average reward gets one interval, for that.

        Raises:
            InputError, AssumptionError: As `Run.intervals` does, or if counts are asked of a rule
                whose fixed point does not solve a Bellman equation.
        """
        recursion = recursion_of(self.run)
        of_log = self._agent_config.environment.of_its_file(TRIES) is not None
        estimates = (recursion.monitor(Marks) and not of_log) or options.get("noise")
        usual = None if estimates else counting.METHOD
        if (options.get("method") or usual) == counting.METHOD and recursion.monitor(Tally):
            found = self._from_counts(observation, options)
        elif observation is None:
            found = self.run.intervals(**options)
            return replace(found, caveats=found.caveats + [counting.OF_THE_SIMULATION] * of_log)
        else:
            point = self._point(observation, options.get("replica", 0))
            found = self.run.intervals(self._setup.readout.at(point), **options)
            reading = self._reading(observation, options.get("replica", 0))
            found.estimate[np.isneginf(self._setup.readout.table(reading)[0])] = -np.inf
        caveats = [f"They are for {problem_solved(self._setup.settings)}.", *found.caveats]
        caveats += [counting.OF_THE_SIMULATION] * (of_log and found.method != counting.METHOD)
        if recursion.replicas > 1:
            caveats.append(f"They are from replica {options.get('replica', 0)} alone.")
        names = None if observation is None else list(self._setup.readout.columns)
        return replace(found, names=found.names or names, caveats=caveats)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the settings, the environment's table or id, and the run.

        Args:
            path: A folder, which is created if need be.
            overwrite: Replace a run that it already holds.

        Raises:
            InputError: If the folder holds a run or cannot be written. What it held is intact.
        """
        run = self._agent_learner.run
        record = recipes.record_of(self, recursion_of(run) if run else None)
        container.write(container.claim(path, overwrite), Kind.AGENT, record)

    @classmethod
    def load(cls, path: PathLike, env: EnvLike | None = None, **functions: object) -> Self:
        """Reopen a saved agent or a stored training, on the class that it was saved from.

        Args:
            path: Its folder.
            env: The environment, if it was neither a table nor registered.
            **functions: Any setting that was a function, since no code is stored.

        Returns:
            The agent, ready to predict or to learn on.

        Raises:
            InputError: If the folder is missing, damaged, or of another class or environment.
        """
        record = recipes.read_record(path)
        with container.trusting(path):
            agent = recipes.rebuild(cls, record, env, functions)
            learner_of(agent).restore(record.run, agent)
        return agent

    def trained_environment(self, replica: int = 0) -> Env:
        """A copy of the environment as a replica left it, for stepping with `predict`.

        Use it if a wrapper learns as it goes, as NormalizeObservation does.

        Args:
            replica: Whose copy to take.

        Returns:
            An environment of your own, to be reset before it is stepped.

        Raises:
            InputError: If the agent learns from a table, and so steps no environment.
        """
        recursion = recursion_of(self.run)
        if not recursion.worlds:
            raise InputError(
                "This agent learns from a table. Step the environment that you passed."
            )
        world = recursion.worlds[recursion.surviving(replica)]
        return self._agent_config.environment.another(world)

    def __getstate__(self) -> dict[str, object]:
        """The environment is in the configuration, and need not be pickled twice."""
        return vars(self) | {"_given": ((None, *self._given[0][1:]), self._given[1])}

    def __copy__(self) -> Self:
        """The same settings, with a run of its own that has not begun."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _agent_learner=Learner(self._agent_learner.arguments))
        return twin

    def _spec(self) -> Spec:
        return self._setup.spec()

    @property
    def _setup(self) -> Setup:  # type: ignore[override]
        return Setup(self, self._agent_config, _own_settings(type(self)))

    def _point(self, observation: object, replica: int, mask: ArrayLike | None = None) -> Array:
        recursion, points = recursion_of(self.run), self._setup.sampling.points
        return points.of(
            [observation], recursion.arrays["work"][recursion.surviving(replica)], mask
        )

    def _reading(self, observation: object, replica: int, mask: ArrayLike | None = None) -> Reading:
        recursion = recursion_of(self.run)
        theta, mu = recursion.spec.split(recursion.answer(recursion.surviving(replica)))
        return self._setup.readout.reader(theta, mu)(self._point(observation, replica, mask))

    def _from_counts(self, observation: object, options: _IntervalOptions) -> Intervals:
        for name in options:
            _inputs.choice(name, "argument", _IntervalOptions.__annotations__)
        recursion, sampling = recursion_of(self.run), self._setup.sampling
        replica = recursion.surviving(options.get("replica", 0))
        asked = counting.Counting(
            sampling, self._setup.readout, recursion, options.get("level", 0.95)
        )
        if self.maximises_average_reward:
            return asked.reward_a_step(asked.bars(replica), replica)
        if observation is None:
            return asked.every_value(asked.bars(replica), replica)
        row = sampling.points.layout.row(self._point(observation, replica)[0])
        return asked.at(asked.bars(replica), row, self._reading(observation, replica))

    def _choice(self, observation: object, replica: int, mask: ArrayLike | None) -> Array:
        policy = self._reading(observation, replica, mask).policy[0]
        if self._setup.readout.greedy(policy) is None:
            raise InputError(
                "It is not known which actions are available here. Pass "
                'action_mask=info["action_mask"].'
            )
        return policy

    def _summary(self) -> Summary:
        run = self._agent_learner.run or Run(
            self, **self._agent_learner.arguments | {"replicas": 1}
        )
        spec = read(self)
        rows = setting_rows(described(recursion_of(run)) | spec.described())
        return Summary(f"{spec.title}: {run.steps:,} steps", (), rows)


_SETTINGS = setting_names(Agent)
AProblem = TypeVar("AProblem", bound=Problem)


def learner_of(agent: Agent) -> Learner:
    return agent._agent_learner  # noqa: SLF001 - behind the public front.


def for_analysis(problem: AProblem) -> AProblem:
    """What `verify`, `compare` and `check_algorithm` work on. An agent is left as it is."""
    if not (setup := setup_of(problem)):
        return problem
    if (preset := Preset.chosen(setup.agent.preset, analyses=True)) == setup.preset:
        return problem
    other = copy.copy(problem)
    vars(other)["_agent_config"] = replace(setup.configuration, preset=preset)
    setup_of(other).fill_in()  # type: ignore[union-attr]
    return other


def _own_settings(cls: type[Agent]) -> list[str]:
    names = (name for base in cls.__mro__ if base not in Agent.__mro__ for name in vars(base))
    own = {name for name in names if name[0] != "_"} - ({*_SETTINGS} - {"horizon"})
    return sorted(k for k in own if not hasattr(inspect.getattr_static(cls, k), "__get__"))
