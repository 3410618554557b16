"""An agent's sampler: from a source's outcomes and a policy's choices to the rule's steps."""

from typing import Any, NamedTuple

from ttsa_rl._inputs import Array
from ttsa_rl.core.protocols import RESTATED_LANES, Layout, Replicas
from ttsa_rl.jit.columns import Column, column
from ttsa_rl.jit.haste import borrows
from ttsa_rl.jit.native import one_at_a_time, row, window
from ttsa_rl.jit.parts import part, unless_none
from ttsa_rl.jit.terms import Scaled, Strided, Term
from ttsa_rl.jit.vectors import shown
from ttsa_rl.lanes.lane import RESPONSE, Group
from ttsa_rl.lanes.protocols import Outcome, OutcomeSource, Policy
from ttsa_rl.sampling.memory import Memory, turned
from ttsa_rl.sampling.step import Backstage, Sample, Step
from ttsa_rl.sampling.traces import Trace, traced

# A replica's work begins with what its lane gives back, and then this.
_LAST_RHO, HEADER_SIZE = RESPONSE + 1, RESPONSE + 2
SPARE_LANES = RESTATED_LANES + 1


@part
@borrows
class StepBuilder(NamedTuple):
    """Turns outcomes into samples. Tables and live environments share it."""

    policy: Policy
    # The number of actions, if the critic's weights go by action too.
    width: int | None
    critic_trace: Trace | None
    actor_trace: Trace | None
    memory: Memory | None
    # Whether the state alone decides the future: no clock, no trace, nothing hidden.
    memoryless: bool
    # Whether a new episode forgets the past.
    forgets: bool
    acts_on_theta: bool

    def build(self, outcome: Outcome, lane: Column, work: Array) -> Sample:
        """The policy must have assessed the outcome's action in this lane."""
        assessed = self.policy.assessment(outcome.place.features, lane)
        same_episode = 0.0 if outcome.first else 1.0
        term, carry = _to_trace(self.width, outcome, assessed.rho, work[_LAST_RHO])
        trace = traced(self.critic_trace, term, same_episode * carry, work)
        score_trace = traced(self.actor_trace, assessed.score, same_episode * assessed.rho, work)
        if self.critic_trace is not None:
            work[_LAST_RHO] = assessed.rho
        recalled = turned(self.memory, outcome.first, work)
        return Sample(outcome, assessed, trace, score_trace, lane, recalled)


@unless_none(lambda width, outcome, rho, last_rho: (outcome.phi, last_rho))
def _to_trace(width: int, outcome: Outcome, rho: float, last_rho: float) -> tuple[Term, float]:
    """An action value's trace is cut as in Retrace, which for a greedy π is Watkins's Q(λ)."""
    return Strided(outcome.phi, width, outcome.action), min(rho, 1.0)  # type: ignore[arg-type]


@part
@borrows
class StepSampler(NamedTuple):
    """A `Sampler`. The spare lanes are for restating a step, and the last for its next state."""

    source: OutcomeSource
    builder: StepBuilder
    group: Group
    spare_lanes: Array

    def width(self) -> int:
        return len(self.group.like)

    def enter(self, state: Replicas, first: int, count: int) -> None:
        for k in range(count):
            self.group.take(k, row(state.stream, first + k), row(state.work, first + k))

    def leave(self, state: Replicas, first: int, count: int) -> None:
        for k in range(count):
            self.group.give_back(k, row(state.stream, first + k), row(state.work, first + k))

    def prepare(self, layout: Layout, state: Replicas, first: int, count: int) -> None:
        """Idle lanes take part too, which keeps each loop one of whole vector instructions.

        That does no harm on a table, and a live environment has a group to itself.
        """
        source, policy, group = self.source, self.builder.policy, self.group
        for k in range(len(group.like)):
            source.begin(group.stream(k), group.lane(k))
            policy.roll(group.stream(k), group.lane(k))
            source.roll(group.stream(k), group.lane(k))
        for k in range(count):
            one_at_a_time()
            z, lane = row(state.z, first + k), group.lane(k)
            place = source.present(lane, row(state.work, first + k), first + k)
            policy.keep_time(row(state.work, first + k))
            policy.load(z, window(z, layout.theta_dim, layout.mu_dim), place, lane)
        for k in range(len(group.like)):
            policy.weigh(group.lane(k))
        for k in range(len(group.like)):
            policy.choose(group.lane(k))
        for k in range(count):
            one_at_a_time()
            lane = group.lane(k)
            source.act(policy.action(lane), lane, row(state.work, first + k), first + k)
        for k in range(len(group.like)):
            policy.assess(group.lane(k))

    def draw(self, owner: object, stream: Array, work: Array, lane: int) -> Sample:
        own = self.group.lane(lane)
        outcome = self.source.arrive(self.builder.policy.action(own), own, work)
        return self.builder.build(outcome, own, work)

    def spare_lane(self, k: int) -> Column:
        return column(row(self.spare_lanes, k), 0, 1)

    def sample_under(
        self, layout: Layout, z: Array, outcome: Outcome, work: Array, lane: int
    ) -> Sample:
        policy, own = self.builder.policy, self.spare_lane(lane)
        policy.load(z, window(z, layout.theta_dim, layout.mu_dim), outcome.place, own)
        policy.weigh(own)
        policy.impose(outcome.action, own)
        policy.assess(own)
        return self.builder.build(outcome, own, work)

    def restate(self, layout: Layout, z: Array, sample: Sample, work: Array, lane: int) -> Sample:
        return self.sample_under(layout, z, sample.outcome, work, lane)

    def likelihood_ratio(self, restated: Sample, sample: Sample) -> float:
        return restated.assessed.behaviour / sample.assessed.behaviour

    def steered_from(self, layout: Layout) -> int:
        return 0 if self.builder.acts_on_theta else layout.theta_dim

    def sensitivity(self, sample: Sample) -> Scaled:
        return Scaled(sample.assessed.pull, sample.assessed.score)

    def landmark(self, sample: Sample) -> int:
        if self.builder.memoryless:
            return int(sample.outcome.place.row)
        return 0 if sample.outcome.first and self.builder.forgets else -1

    def show(self, sample: Sample, theta: Array, mu: Array, dense: bool | None) -> Step:
        outcome, assessed, builder = sample.outcome, sample.assessed, self.builder
        next_lane = self.spare_lane(SPARE_LANES - 1)
        return Step(
            outcome.state,
            outcome.action,
            outcome.reward,
            outcome.next_state,
            outcome.terminated,
            shown(dense, outcome.phi),
            shown(dense, Scaled(outcome.alive, outcome.next_phi)),
            shown(dense, sample.trace),
            shown(dense, assessed.score),
            shown(dense, sample.score_trace),
            assessed.log_pi,
            assessed.kl,
            assessed.rho,
            Backstage(sample, builder.policy, builder.memory, theta, mu, next_lane, dense),
        )

    def remember(self, owner: Any, theta: Array, mu: Array, step: Step) -> None:
        own = step.internal
        own.memory.keep(owner.remember(theta, mu, step), own.sample.recalled)  # type: ignore[union-attr, arg-type]
