"""Puts features, a policy and traces together into a sampler, and lays out its work."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.protocols import World
from ttsa_rl.core.streams import generator_functions, uniform
from ttsa_rl.mdp import live
from ttsa_rl.mdp.chain import Chain
from ttsa_rl.mdp.environment import Environment
from ttsa_rl.mdp.features import FeaturePair
from ttsa_rl.mdp.policies import Fixed, Gaussian, new_lanes
from ttsa_rl.mdp.protocols import OutcomeSource, Policy
from ttsa_rl.mdp.readout import Readout
from ttsa_rl.mdp.simulated import Simulator, simulator
from ttsa_rl.mdp.step import ELAPSED, HEADER_SIZE, StepBuilder, StepSampler
from ttsa_rl.mdp.traces import Trace
from ttsa_rl.mdp.world import LiveCopy


@dataclass
class StepSamplerFactory:
    """A `SamplerFactory`. `score_size` is the length of ∇ log π, and traces fall by `decay`."""

    environment: Environment
    features: FeaturePair
    policy: Policy
    score_size: int
    decay: float
    independent: bool

    def __post_init__(self) -> None:
        table, features, used = self.environment.table, self.features, HEADER_SIZE
        traces: list[Trace | None] = []
        for size in (features.critic.encoder.size, self.score_size):
            traces.append(trace := Trace(used, size, self.decay) if self.decay and size else None)
            used += trace.work_size() if trace else 0
        memoryless = table is not None and not (table.time_limit or self.decay or self.independent)
        self._builder = StepBuilder(self.policy, traces[0], traces[1], memoryless)
        sizes = len(self.environment.actions.low), features.point_size, features.slot_size
        self._layout = live.WorkLayout(used, *sizes, features.point_form)
        self._work_size = used if table else self._layout.end
        self.readout = Readout(self.environment, features, self.policy)

    def first_work(self) -> Array:
        return np.zeros(self._work_size)

    def worlds(self, streams: Array, work: Array) -> list[World]:
        """Fresh environments, seeded from the replicas' streams. Each begins a new episode."""
        if self.environment.table:
            return []
        work[:, ELAPSED] = 0
        seeds = [int(uniform(stream) * 2**53) for stream in streams]
        return list(self.environment.worlds(seeds))

    @contextmanager
    def sampler(self, worlds: list[LiveCopy], work: Array) -> Iterator[StepSampler]:
        if self.environment.table:
            yield self.sampler_on(self.simulator)
            return
        space, actions = self.environment.observations, self.environment.actions
        read = live.point_reader(space, self.features.functions)
        with live.connected(worlds, work, self._layout, read, actions) as callback:
            source = live.Live(callback, self._layout, len(space.low), self.features.encoders)
            yield self.sampler_on(source)

    def sampler_on(self, source: OutcomeSource) -> StepSampler:
        policy = self.policy
        if isinstance(policy, Gaussian):
            # The addresses differ from one process to another.
            policy = policy._replace(generator_functions=generator_functions())
        builder = self._builder._replace(policy=policy)
        return StepSampler(source, builder, new_lanes(policy), new_lanes(policy))

    @cached_property
    def simulator(self) -> Simulator:
        return simulator(self.environment.require_table(), self.features.encoders, self._drawn_from)

    def chain(self) -> Chain:
        return Chain(self.environment.require_table(), self._support(), self._drawn_from)

    def episode_totals(self, work: Array) -> Array:
        """For each live replica, the number of its finished episodes and their summed returns."""
        return work[:, self._layout.mailbox :][:, [live.EPISODES, live.RETURNS]]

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
