"""Puts features, a policy and traces together into a sampler, and lays out its work."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.protocols import Monitor, World
from ttsa_rl.core.streams import generator_functions, uniform
from ttsa_rl.jit.native import apart
from ttsa_rl.mdp import live
from ttsa_rl.mdp.chain import Chain
from ttsa_rl.mdp.environment import Environment
from ttsa_rl.mdp.features import FeaturePair
from ttsa_rl.mdp.lanes import ELAPSED, Group, lane_size
from ttsa_rl.mdp.memory import Memory
from ttsa_rl.mdp.on_values import OnValues
from ttsa_rl.mdp.points import Points
from ttsa_rl.mdp.policies import FEW_ACTIONS, Fixed, Gaussian
from ttsa_rl.mdp.protocols import OutcomeSource, Policy
from ttsa_rl.mdp.sampler import HEADER_SIZE, SPARE_LANES, StepBuilder, StepSampler
from ttsa_rl.mdp.search import Search
from ttsa_rl.mdp.simulated import Simulator, simulator
from ttsa_rl.mdp.table import Table
from ttsa_rl.mdp.tally import LiveTally, TableTally
from ttsa_rl.mdp.traces import Trace
from ttsa_rl.mdp.world import LiveCopy


@dataclass
class StepSamplerFactory:
    """A `SamplerFactory`. `score_size` is the length of an actor's ∇ log π.

    Traces fall by `decay`. `width` is the number of actions if θ holds action values.
    """

    environment: Environment
    features: FeaturePair
    policy: Policy
    score_size: int
    decay: float
    independent: bool
    search: Search
    width: int | None
    memory: Memory | None
    info_keys: tuple[str, ...]

    def __post_init__(self) -> None:
        environment, features, used = self.environment, self.features, HEADER_SIZE
        table, self.points = environment.table, Points(environment, features)
        traces: list[Trace | None] = []
        for size in (self.critic_size, self.score_size):
            traces.append(trace := Trace(used, size, self.decay) if self.decay and size else None)
            used += trace.work_size() if trace else 0
        clocked = table is None or table.time_limit or self.search.restart_every
        memoryless = not (clocked or self.remembers or self.independent)
        if self.memory:
            self.memory, used = self.memory._replace(start=used), used + 2 * len(self.memory.first)
        forgets = not (self.memory and self.memory.outlasts_episodes)
        kind = memoryless, forgets, isinstance(self.policy, OnValues)
        self._builder = StepBuilder(
            self.policy, self.width, traces[0], traces[1], self.memory, *kind
        )
        sizes = len(environment.actions.low), self.points.layout.size, features.slot_size
        self._layout = live.WorkLayout(used + len(self.info_keys), *sizes)
        self._search_start = used = used if table else self._layout.end
        used += self.search.work_size(not table, features.rows * environment.actions.count)
        self._work_size = used + self.points.memory_size

    @property
    def critic_size(self) -> int:
        """How many of θ's first entries are the weights of values, or of action values."""
        return int(self.features.critic.encoder.size) * (self.width or 1)

    @property
    def remembers(self) -> bool:
        return bool(self.decay or self.memory)

    @property
    def markov(self) -> bool:
        """Whether a sample depends on the one before."""
        afresh = self.independent or (self.environment.table and self.search.restart_every == 1)
        return not (afresh and self._builder.forgets)

    def first_work(self) -> Array:
        work = np.zeros(self._work_size)
        if memory := self.memory:
            work[memory.start :][: 2 * len(memory.first)] = np.tile(memory.first, 2)
        return work

    def worlds(self, streams: Array, work: Array) -> list[World]:
        """Fresh environments, seeded from the replicas' streams. Each begins a new episode."""
        if self.environment.table:
            return []
        work[:, ELAPSED] = 0
        seeds = [int(uniform(stream) * 2**53) for stream in streams]
        return list(self.environment.worlds(seeds))

    @contextmanager
    def sampler(self, worlds: list[LiveCopy], work: Array, width: int = 1) -> Iterator[StepSampler]:
        space, actions = self.environment.observations, self.environment.actions
        with ExitStack() as stack:
            source: OutcomeSource
            if worlds:
                link = live.connected(
                    worlds, work, self._layout, self.points, actions, self.info_keys
                )
                parts = self._layout, self.points.layout, len(space.low), self.features.encoders
                source = live.Live(
                    stack.enter_context(link), *parts, live.info_like(self.info_keys)
                )
            else:
                source = self.simulator
            source = self.search.around(source, self._search_start, actions.count)
            # With many actions, vector instructions are better spent on one replica's.
            yield self.sampler_on(source, 1 if worlds or actions.count > FEW_ACTIONS else width)

    def sampler_on(self, source: Any, width: int = 1) -> StepSampler:
        """`source` is an `OutcomeSource`, or None for a sampler that only restates outcomes."""
        policy = self.policy
        if isinstance(policy, Gaussian):
            # The addresses differ from one process to another.
            policy = policy._replace(generator_functions=generator_functions())
        builder = self._builder._replace(policy=policy)
        spare_lanes = apart(SPARE_LANES, lane_size(policy))
        return StepSampler(source, builder, Group.of(width, policy), spare_lanes)

    @cached_property
    def simulator(self) -> Simulator:
        return simulator(self._restarted, self.features.encoders, self._drawn_from)

    def chain(self) -> Chain:
        return Chain(self._restarted, self._support, self._drawn_from)

    def episode_totals(self, work: Array) -> Array:
        """For each live replica, the number of its finished episodes and their summed returns."""
        return work[:, self._layout.mailbox :][:, [live.EPISODES, live.RETURNS]]

    def tally(self) -> list[Monitor]:
        """What counts a run's outcomes, if each state has weights of its own."""
        table, actions = self.environment.table, self.environment.actions
        if not (self.features.tabular and actions.discrete):
            return []
        return [TableTally(table) if table else LiveTally(self.features.rows, actions.count)]

    @property
    def _support(self) -> Array:
        return support_of(self.policy, self.environment.require_table())

    @cached_property
    def _restarted(self) -> Table:
        table, every = self.environment.require_table(), self.search.restart_every
        return table.restarted(every, self._support) if every else table

    @cached_property
    def _drawn_from(self) -> Array | None:
        """Under independent sampling: a fixed policy's visit frequencies, or else uniform."""
        if not self.independent:
            return None
        table, support = self.environment.require_table(), self._support
        frequencies = table.reachable(support) * 1.0
        if isinstance(self.policy, Fixed):
            chain = Chain(table, support)
            behaviour = support[table.state, table.action][chain.outcomes]
            frequencies[chain.states] = chain.visit_frequencies(behaviour).clip(0)
        return frequencies / frequencies.sum()


def support_of(policy: Policy, table: Table) -> Array:
    """A policy that takes the actions which this one can."""
    return policy.behaviour if isinstance(policy, Fixed) else table.uniform
