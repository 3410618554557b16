"""The sampler of a generic problem, whose `sample` method supplies the noise."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.protocols import Replicas, World
from ttsa_rl.core.rule import Layout
from ttsa_rl.core.streams import close_generator, generator_functions, open_generator
from ttsa_rl.jit.native import window
from ttsa_rl.jit.parts import part, unless_none
from ttsa_rl.jit.terms import Zero
from ttsa_rl.jit.vectors import in_form, term_of


class Memory(NamedTuple):
    """The length of a Markov sample, and its form as `in_form` takes it."""

    size: int
    form: float | int | None


@part
class Noise(NamedTuple):
    """A `Sampler`. `label` is every sample's landmark."""

    generator_functions: tuple[int, ...]
    memory: Memory | None
    label: int

    def prepare(self, layout: Layout, state: Replicas, first: int, lanes: int) -> None:
        pass

    def draw(self, owner: object, stream: Array, work: Array, replica: int, lane: int) -> object:
        rng = open_generator(stream, self.generator_functions)
        sample = _next(self.memory, owner, rng, work)
        close_generator(stream, rng)
        return sample

    def with_arrays(self, sample: object) -> object:
        return sample

    def restate(self, layout: Layout, z: Array, sample: object, work: Array, lane: int) -> object:
        return sample

    def likelihood_ratio(self, restated: object, sample: object) -> float:
        return 1.0

    def sensitivity(self, sample: object) -> Zero:
        return Zero(0)

    def landmark(self, sample: object) -> int:
        return self.label


class NoiseFactory(NamedTuple):
    """A `SamplerFactory`. `sample0` is None if `sample` does not take the previous one."""

    sample0: ArrayLike | None
    markov: bool

    def first_work(self) -> Array:
        return np.zeros(0) if self.sample0 is None else _inputs.vector(self.sample0, "sample0")

    def worlds(self, streams: Array, work: Array) -> list[World]:
        return []

    def sampler(self, worlds: list[World], work: Array) -> nullcontext[Noise]:
        memory = None
        if self.sample0 is not None:
            number = 0 if isinstance(self.sample0, int | np.integer) else 0.0
            memory = Memory(work.shape[1], None if np.ndim(self.sample0) else number)
        return nullcontext(Noise(generator_functions(), memory, -1 if self.markov else 0))


@part
class _Assign(NamedTuple):
    target: Array

    def put(self, i: int, value: float) -> float:
        self.target[i] = value
        return 0.0


@unless_none(lambda form, stored: True)
def _holds(form: float, stored: Array) -> bool:
    return not abs(in_form(stored, form) - stored[0]) > 0


@unless_none(lambda memory, owner, rng, work: owner.sample(rng))
def _next(memory: Memory, owner: Any, rng: np.random.Generator, work: Array) -> object:
    previous = window(work, 0, memory.size)
    sample = owner.sample(rng, in_form(previous, memory.form))
    term = term_of(sample)
    if term.size() != memory.size:
        raise InputError("sample() must return as many numbers as sample0 holds.")
    term.fold(1.0, 0, _Assign(previous))
    if not _holds(memory.form, previous):
        raise InputError(
            "sample0 is an integer, but sample() returned a fraction. Write 0.0 for 0."
        )
    return sample
