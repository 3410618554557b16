"""Puts features, a policy and traces together into a sampler, and lays out its work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.jit.kernel import Kernel
from ttsa_rl.core.jit.native import window
from ttsa_rl.core.jit.parts import inline
from ttsa_rl.core.rule import in_form
from ttsa_rl.core.streams import generator_functions, uniform
from ttsa_rl.core.terms import DotWith
from ttsa_rl.mdp import features, live
from ttsa_rl.mdp.chain import Chain
from ttsa_rl.mdp.encoders import Eyes
from ttsa_rl.mdp.environment import Environment
from ttsa_rl.mdp.policies import Fixed, Gaussian, bench_for
from ttsa_rl.mdp.simulated import Simulator, simulator
from ttsa_rl.mdp.step import ELAPSED, HEADER_SIZE, Narrator, StepSampler
from ttsa_rl.mdp.traces import Trace


class Sight:
    """The critic's and the actor's features, bound to an environment."""

    def __init__(self, environment: Environment, critic: Any, actor: Any) -> None:
        space = environment.observations
        self.point_size = 1 if space.finite else len(space.low)
        self.functions = []
        encodings = []
        for chosen in (critic,) if actor is None else (critic, actor):
            encodings.append(features.bind(chosen, environment, self.point_size))
            if encodings[-1].function:
                self.functions.append(encodings[-1].function)
                self.point_size += encodings[-1].encoder.size
        self.critic, self.actor = encodings[0], encodings[-1]
        self.slot_size = sum(encoding.slot_size for encoding in encodings)
        actor_start = self.slot_size - self.actor.slot_size
        self.eyes = Eyes(self.critic.encoder, self.actor.encoder, actor_start, actor is not None)
        self.point_form = 0 if space.finite else None


class Rig:
    """`score_size` is the length of ∇ log π. Traces decay by `decay` a step, if it is not 0."""

    def __init__(
        self,
        environment: Environment,
        sight: Sight,
        policy: Any,
        score_size: int,
        decay: float,
        independent: bool,
    ) -> None:
        self.environment, self.sight, self.policy = environment, sight, policy
        self.independent = independent
        table, actions = environment.table, environment.actions
        self.work_size = HEADER_SIZE
        traces: list[Trace | None] = []
        for size in (sight.critic.encoder.size, score_size):
            traces.append(Trace(self.work_size, size, decay) if decay and size else None)
            self.work_size += traces[-1].work_size() if traces[-1] else 0
        memoryless = table is not None and not (table.time_limit or decay or independent)
        self.narrator = Narrator(policy, traces[0], traces[1], memoryless)
        self.places = live.Places(
            self.work_size, len(actions.low), sight.point_size, sight.slot_size, sight.point_form
        )
        if table is None:
            self.work_size = self.places.end
        self._reader = Kernel(_read_off, object(), ())

    @cached_property
    def simulator(self) -> Simulator:
        return simulator(self.environment.require_table(), self.sight.eyes, self._drawn_from)

    def table_sampler(self) -> StepSampler:
        benches = bench_for(self.policy), bench_for(self.policy)
        return StepSampler(self.simulator, self.narrator, *benches)

    def chain(self) -> Chain:
        return Chain(self.environment.require_table(), self._support(), self._drawn_from)

    def worlds(self, streams: Array, work: Array) -> list[live.World]:
        """Fresh environments, seeded from the replicas' streams. Each begins a new episode."""
        if self.environment.table is not None:
            return []
        work[:, ELAPSED] = 0
        seeds = [int(uniform(stream) * 2**53) for stream in streams]
        return [live.World(self.environment.fresh(), seed) for seed in seeds]

    @contextmanager
    def sampler(self, worlds: list[live.World], work: Array) -> Iterator[StepSampler]:
        narrator, space = self.narrator, self.environment.observations
        if self.environment.table is not None:
            yield self.table_sampler()
            return
        if isinstance(self.policy, Gaussian):
            # The addresses differ from one process to another.
            policy = self.policy._replace(generator_functions=generator_functions())
            narrator = narrator._replace(policy=policy)
        read = live.point_reader(space, self.sight.functions)
        with live.connected(worlds, work, self.places, read, self.environment.actions) as callback:
            source = live.Live(callback, self.places, len(space.low), self.sight.eyes)
            yield StepSampler(source, narrator, bench_for(self.policy), bench_for(self.policy))

    def episode_totals(self, work: Array) -> Array:
        """For each live replica, the number of its finished episodes and their summed returns."""
        return work[:, [self.places.mailbox + live.EPISODES, self.places.mailbox + live.RETURNS]]

    def points(self, observations: Any) -> Array:
        space = self.environment.observations
        direct = space.finite or self.sight.functions
        read = live.point_reader(space, self.sight.functions) if direct else space.coordinates
        return np.array([read(x) for x in observations], float).reshape(-1, self.sight.point_size)

    def read_off(self, theta: Array, mu: Array, points: Array) -> tuple[Array, Array]:
        """At each point: the value, and the action probabilities or the mean action."""
        return self.reader(theta, mu)(points)

    def reader(self, theta: Array, mu: Array) -> Callable[[Array], tuple[Array, Array]]:
        """`read_off` for one θ and μ, to call many times."""
        actions = self.environment.actions
        parts = self.sight.eyes, self.policy, self.sight.point_form
        vectors = np.array(theta, dtype=float), np.array(mu, dtype=float)
        scratch = bench_for(self.policy), np.zeros(self.sight.slot_size)

        def read(points: Array) -> tuple[Array, Array]:
            out = np.empty((len(points), 1 + (actions.count or len(actions.low))))
            self._reader(*parts, *vectors, points, *scratch, out)
            return out[:, 0], out[:, 1:]

        return read

    def _support(self) -> Array:
        table = self.environment.require_table()
        if isinstance(self.policy, Fixed):
            return self.policy.behaviour
        return np.full((table.n_states, table.n_actions), 1 / table.n_actions)

    @cached_property
    def _drawn_from(self) -> Array | None:
        """Under independent sampling: a fixed policy's visit frequencies, or else uniform."""
        if not self.independent:
            return None
        table, support = self.environment.require_table(), self._support()
        frequencies = table.reachable(support) * 1.0
        if isinstance(self.policy, Fixed):
            chain = Chain(table, support)
            behaviour = support[table.state, table.action][chain.outcomes]
            frequencies[chain.states] = chain.visit_frequencies(behaviour).clip(0)
        return frequencies / frequencies.sum()


@inline
def _read_off(
    owner: Any,
    dense: Any,
    eyes: Eyes,
    policy: Any,
    form: int | None,
    theta: Array,
    mu: Array,
    points: Array,
    lane: Array,
    slot: Array,
    out: Array,
) -> None:
    for k in range(len(points)):
        point = in_form(points[k], form)
        index = live.index_of(form, point)
        eyes.fill(point, slot)
        out[k, 0] = eyes.for_critic(point, slot).fold(1.0, 0, DotWith(theta))
        policy.load(mu, eyes.for_actor(point, slot), index, lane)
        policy.weigh(lane)
        policy.report(lane, window(out[k], 1, out.shape[1] - 1))
