"""What plugs into the recursion.

A `Sampler`, a `Gain` and a `Watcher` run inside the loop, so each is a part (see `jit.parts`). The
others are ordinary Python.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from ttsa_rl._inputs import Array
from ttsa_rl.jit.haste import borrows
from ttsa_rl.jit.terms import Term
from ttsa_rl.storage.records import RunRecord

if TYPE_CHECKING:
    from ttsa_rl.core.gains import Target
    from ttsa_rl.core.loop import Stepper
    from ttsa_rl.core.problem import Problem
    from ttsa_rl.core.recursion import Recursion
    from ttsa_rl.core.rule import Layout
    from ttsa_rl.core.spec import Spec

# Replicas step together in groups of at most so many, so that the processor can overlap their work.
LANES = 16
# A sample may be restated in so many lanes at once, which are numbered from 0.
RESTATED_LANES = 5

# By name, each with a row for each replica.
Arrays = dict[str, Array]


@borrows
class Replicas(NamedTuple):
    """The state of some replicas, a row each."""

    z: Array
    moment: Array
    visits: Array
    stream: Array
    work: Array  # The sampler's: its chain's state, traces and scratch.
    failure: Array  # The step at which the replica diverged, or 0, and the block.


class Sampler(Protocol):
    """Draws the samples. It sees all of z = (θ, μ), so either block may steer it.

    For a rule with a memory it also has `remember(owner, theta, mu, shown)`.
    """

    def width(self) -> int:
        """How many replicas make a group, which steps together."""

    def enter(self, state: Replicas, first: int, count: int) -> None:
        """Before a group's first step: copy out of the state whatever it will keep at hand."""

    def leave(self, state: Replicas, first: int, count: int) -> None:
        """After its last: copy that back."""

    def prepare(self, layout: "Layout", state: Replicas, first: int, count: int) -> None:
        """Do the part of a step that the group can do together."""

    def draw(self, owner: "Problem", stream: Array, work: Array, lane: int) -> object:
        """One replica's next sample."""

    def show(self, sample: Any, theta: Any, mu: Any, dense: bool | None) -> object:
        """The sample as the rule receives it. With `dense`, its vectors are real arrays."""

    def restate(self, layout: "Layout", z: Array, sample: Any, work: Array, lane: int) -> object:
        """The same outcome, as another z would describe it."""

    def likelihood_ratio(self, restated: Any, sample: Any) -> float:
        """How much likelier this step's draw was under the z that restated it."""

    def steered_from(self, layout: "Layout") -> int:
        """Where in z the block that steers it begins."""

    def sensitivity(self, sample: Any) -> Term:
        """The gradient in that block of the log-probability of drawing the sample."""

    def landmark(self, sample: Any) -> int:
        """A label of the state before it, such that the past is forgotten on its return, or -1."""


class World(Protocol):
    """A Python object that one replica samples from, such as a live environment."""

    def travels(self) -> bool:
        """Whether it can go to another process and carry on there."""

    def shared_generators(self) -> list[Any]:
        """The random generators that it borrows. A worker must use its own, not copies."""

    def takes_turns(self) -> bool:
        """Whether it must be sampled alone, because it borrows something that all worlds share."""


class SamplerFactory(Protocol):
    def first_work(self) -> Array:
        """One replica's `work` before the first step."""

    def worlds(self, streams: Array, work: Array) -> list[World]:
        """A world for each replica, or none if sampling needs none."""

    def sampler(
        self, worlds: list[Any], work: Array, width: int = 1
    ) -> AbstractContextManager[Sampler]:
        """A sampler for these replicas, in this process. `width` is a suggestion."""


class Gain(Protocol):
    def step_size(self, n: int, k: int) -> float:
        """Of step n, for a whole group, which has taken k steps in this call. Asked in order."""

    def apply(self, term: Term, size: float, target: "Target", replica: int) -> float:
        """Move a block along the term, by such a step. Returns the magnitude of what it moved."""


class Watcher(Protocol):
    def watch(self, stepper: "Stepper", sample: Any, r: int, n: int) -> None:
        """See replica r's n-th sample, before it moves the iterate."""


WatcherFactory = Callable[[Arrays], Watcher]


class Monitor:
    """Follows a run. Override what you need: the defaults do nothing."""

    # Those of its arrays that a stored run may lack. They then begin afresh.
    optional_arrays: tuple[str, ...] = ()
    calls_the_rule = False

    def floats_per_replica(self, size: int) -> float:
        """About how much it keeps, for a z of this size. Asked before anything is allocated."""
        return 0

    def new_arrays(self, recursion: "Recursion") -> Arrays:
        """Its own state, which is split among workers and stored like the replicas'.

        An array named "theta_gain" or "mu_gain" gives each replica its own transposed gain.
        """
        return {}

    def watcher(self, spec: "Spec") -> WatcherFactory | None:
        """What builds its part of the loop from those arrays, if it must see every sample."""
        return None

    def next_stop(self, n: int) -> int:
        """The next step after n that it must see. Every snapshot is a stop anyway."""
        return sys.maxsize

    def on_stop(self, recursion: "Recursion") -> None:
        """Called at every stop, not only its own. Results must not depend on the others."""

    def save(self, record: RunRecord) -> None:
        """Fill in what it keeps outside its arrays."""

    def restore(self, record: RunRecord) -> None:
        """Take that back."""
