"""What plugs into the recursion.

A `Sampler` and a `Gain` run inside the loop, so each is a part (see `jit.parts`). The
others are ordinary Python.
"""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from ttsa_rl._inputs import Array
from ttsa_rl.core.stepping.state import Replicas
from ttsa_rl.jit.native import window
from ttsa_rl.jit.parts import borrows, part, unless_empty
from ttsa_rl.jit.terms import Term

# Replicas step together in groups of at most so many, so that the processor can overlap their work.
LANES = 16
# A sample may be restated in so many lanes at once, which are numbered from 0.
RESTATED_LANES = 5


# How many of the first blocks a method takes: a tuple that long, whose length the compiler knows.
Taken = tuple[int, ...]


@part
class Takes(NamedTuple):
    """What each of the optional methods takes. A rule with further blocks may leave them out."""

    bias: Taken
    project: Taken
    jacobian: Taken
    remember: Taken


@unless_empty(lambda taken, blocks: ())
def leading(taken: Taken, blocks: tuple) -> tuple:
    return (blocks[0],) + leading(taken[1:], blocks[1:])


@part
class Layout(NamedTuple):
    """The blocks, as the compiler needs them. `Spec.blocks` has their names.

    Attributes:
        sizes, forms: Each one's length, and whether it is a number (0.0) or an array (None).
        alone, remembers: Whether `update` takes θ alone, and whether the rule has a memory. They
            are True or None, which the compiler can tell apart.
    """

    sizes: tuple[int, ...]
    forms: tuple[float | None, ...]
    takes: Takes
    alone: bool | None = None
    remembers: bool | None = None

    def first(self, block: int) -> int:
        """Where in z the block begins."""
        coordinate = 0
        for earlier in range(block):
            coordinate += self.sizes[earlier]
        return coordinate

    def part(self, z: Array, block: int) -> Array:
        return window(z, self.first(block), self.sizes[block])


@borrows
class Target(NamedTuple):
    """One block of one replica, during one step."""

    z: Array
    moment: Array
    visits: Array
    steps_before: float
    work: Array


class Sampler(Protocol):
    """Draws the samples. It sees all of z, so any block may steer it.

    For a rule with a memory it also has `remember(owner, blocks, shown)`.
    """

    def width(self) -> int:
        """How many replicas make a group, which steps together."""

    def enter(self, state: Replicas, first: int, count: int) -> None:
        """Before a group's first step: copy out of the state whatever it will keep at hand."""

    def leave(self, state: Replicas, first: int, count: int) -> None:
        """After its last: copy that back."""

    def prepare(self, layout: Layout, state: Replicas, first: int, count: int) -> None:
        """Do the part of a step that the group can do together."""

    def draw(self, rule: Any, z: Array, stream: Array, work: Array, lane: int) -> object:
        """One replica's next sample. `rule` is a `Rule`."""

    def show(self, sample: Any, blocks: tuple, dense: bool | None) -> object:
        """The sample as the rule receives it. With `dense`, its vectors are real arrays."""

    def restate(self, layout: Layout, z: Array, sample: Any, work: Array, lane: int) -> object:
        """The same outcome, as another z would describe it."""

    def likelihood_ratio(self, restated: Any, sample: Any) -> float:
        """How much likelier this step's draw was under the z that restated it."""

    def steered_from(self, layout: Layout) -> int:
        """Where in z the block that steers it begins."""

    def sensitivity(self, sample: Any) -> Term:
        """The gradient in that block of the log-probability of drawing the sample."""

    def regeneration_state(self, sample: Any) -> int:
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
        self, worlds: list[Any], work: Array, width: int = 1, steps: int = 1
    ) -> AbstractContextManager[Sampler]:
        """A sampler for these replicas, in this process. `width` is a suggestion.

        It will be asked for at most so many `steps`.
        """


class Gain(Protocol):
    def step_size(self, n: int, k: int) -> float:
        """Of step n, for a whole group, which has taken k steps in this call. Asked in order."""

    def apply(self, term: Term, size: float, target: Target, replica: int) -> float:
        """Move a block along the term, by such a step. Returns the magnitude of what it moved."""
