"""What an agent's rule carries from one step to the next.

It lives in the sampler's work, like a trace. So each replica has its own, and so has each point
at which an estimator restates the samples.
"""

from typing import Any, NamedTuple

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.jit import packing
from ttsa_rl.jit.facts import MISSING, plain
from ttsa_rl.jit.native import window
from ttsa_rl.jit.parts import part, unless_none


@part
class Memory(NamedTuple):
    """Its work holds the memory that this step sees, and then the one for the next step.

    A step only reads the first and writes the second, so it can be put to the rule many times.
    `like` has the types and shapes of the rule's `memory0`, and `first` its numbers.
    """

    start: int
    like: Any
    first: Array
    outlasts_episodes: bool

    def work_size(self) -> int:
        return 2 * len(self.first)

    def turn(self, new_episode: bool, work: Array) -> Array:
        size, cleared = len(self.first), new_episode and not self.outlasts_episodes
        own = window(work, self.start, 2 * size)
        for i in range(size):
            own[i] = self.first[i] if cleared else own[size + i]
        return own

    def recall(self, own: Array) -> Any:
        return packing.unpack(self.like, own)

    def keep(self, value: object, own: Array) -> None:
        packing.pack(self.like, value, window(own, len(self.first), len(self.first)))


@unless_none(lambda memory, new_episode, work: None)
def turned(memory: Memory, new_episode: bool, work: Array) -> Array:
    """The memory's work, moved on by a step."""
    return memory.turn(new_episode, work)


@unless_none(lambda memory, numbers, work: None)
def implant(memory: Memory, numbers: Array, work: Array) -> None:
    """Make these what the next step remembers."""
    for i in range(len(numbers)):
        work[memory.start + len(numbers) + i] = numbers[i]


def memory_of(memory0: object, outlasts_episodes: bool) -> Memory:
    """Its `start` is left for the sampler to choose."""
    if (like := plain(_in_tuples(memory0))) is not MISSING:
        first = np.zeros(packing.size_of(like))
        try:
            packing.pack(like, like, first)
            return Memory(0, like, first, outlasts_episodes)
        except (TypeError, ValueError):
            pass
    raise InputError(f"memory0 must be a number, an array or a tuple of them, not {memory0!r}.")


def _in_tuples(value: object) -> object:
    """Older stored runs give a tuple back as a list."""
    return tuple(map(_in_tuples, value)) if isinstance(value, list) else value
