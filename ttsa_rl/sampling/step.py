"""One transition, as an agent's rule sees it."""

from typing import Any, NamedTuple

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.jit.columns import Column
from ttsa_rl.jit.haste import borrows
from ttsa_rl.jit.parts import part, unless_none
from ttsa_rl.jit.terms import Scaled, Term
from ttsa_rl.lanes.protocols import Assessment, Outcome
from ttsa_rl.sampling.memory import Memory
from ttsa_rl.sampling.view import Scene, StateView


@borrows
class Sample(NamedTuple):
    """A step as the loop passes it on. `lane` holds the policy in its state."""

    outcome: Outcome
    assessed: Assessment
    trace: Term
    score_trace: Term
    lane: Column
    # The memory's work.
    recalled: Array | None


@borrows
class Backstage(NamedTuple):
    """All that a step's properties are worked out from, if the rule asks for them."""

    sample: Sample
    policy: Any
    memory: Memory | None
    theta: Array
    mu: Array
    next_lane: Column
    dense: bool | None


@part
class Step(NamedTuple):
    """The sample that `Agent.update` receives. Treat its vectors as NumPy arrays.

    Attributes:
        state, next_state: Indices from 0 in a finite space, otherwise arrays of coordinates.
        action: An index from 0, or an array, before it is clipped to the space.
        reward, terminated: As gymnasium gives them. A truncated step is not terminated.
        phi, next_phi: The critic's features. `next_phi` is zero if the step terminated. Where a
            nearly greedy agent discounts further at first, it is scaled down by that factor.
        trace: The eligibility trace of `phi`, which is `phi` itself if `trace_decay` is 0. Under
            `learns_action_values`, it is that of `here.features(action)`.
        score: ∇ log π(action | state), with respect to μ, or to θ if there is no actor.
        score_trace: The eligibility trace of an actor's `score`.
        log_pi: log π(action | state).
        kl: log(π(action | state) · the number of available actions), whose mean is π's
            divergence from uniform. It is 0 for a fixed policy, and for Box actions.
        rho: The importance ratio, π over the behaviour's probability. It is 1 on-policy.
        internal: Its contents may change.
    """

    state: Any
    action: Any
    reward: float
    next_state: Any
    terminated: bool
    phi: Array
    next_phi: Array
    trace: Array
    score: Array
    score_trace: Array
    log_pi: float
    kl: float
    rho: float
    internal: Backstage

    @property
    def here(self) -> StateView:
        """The state, with all its actions."""
        own = self.internal
        seen, lane = own.sample.outcome, own.sample.lane
        return StateView(
            Scene(seen.phi, 1.0, seen.place, own.policy, own.theta, own.mu, lane, True, own.dense)
        )

    @property
    def next(self) -> StateView:
        """The next state, with all its actions."""
        own = self.internal
        seen, lane = own.sample.outcome, own.next_lane
        phi, place = Scaled(seen.alive, seen.next_phi), seen.next_place
        return StateView(
            Scene(phi, seen.alive, place, own.policy, own.theta, own.mu, lane, False, own.dense)
        )

    @property
    def first(self) -> bool:
        """Whether the step begins an episode, or follows a restart."""
        return self.internal.sample.outcome.first

    @property
    def memory(self) -> Any:
        """What `remember` returned for the step before, or else `memory0`."""
        return _recalled(self.internal.memory, self.internal.sample.recalled)

    @property
    def info(self) -> Any:
        """The numbers that `info_keys` names, as in `step.info["cost"]`."""
        return _given(self.internal.sample.outcome.info)


def _no_memory(memory: None, own: None) -> None:
    raise InputError("This rule has no memory. Set memory0, and write remember().")


def _no_info(info: None) -> None:
    raise InputError('Name the numbers that the rule reads from info, as in info_keys = ["cost"].')


_recalled = unless_none(_no_memory)(lambda memory, own: memory.recall(own))
_given = unless_none(_no_info)(lambda info: info)
