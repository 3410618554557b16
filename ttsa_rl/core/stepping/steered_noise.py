"""The sampler of a generic problem whose noise depends on the iterates.

A step's sample is kept as its random numbers, and is drawn only when the rule is asked. So asking
at another point draws it anew from there, with common random numbers, and a finite difference of
the rule includes the change in what is sampled.
"""

from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.stepping.noise import Noise, NoiseFactory, next_sample
from ttsa_rl.core.stepping.protocols import Layout, Taken, World, leading
from ttsa_rl.core.stepping.streams import WORDS, generator_functions, open_generator, random_word
from ttsa_rl.jit.native import apart, window
from ttsa_rl.jit.parts import inline, part


class _Lot(NamedTuple):
    """A step's random numbers. `work` holds the previous sample, and then this one."""

    owner: object
    seed: tuple[np.uint64, np.uint64, np.uint64]
    work: Array


class _Fields(NamedTuple):
    generator_functions: tuple[int, ...]
    memory: Any
    label: int
    taken: Taken
    # Each step has a stream of its own, since one point may use more numbers than another.
    stream: Array


@part
class SteeredNoise(_Fields):
    """A `Sampler`."""

    width, enter, leave, prepare = Noise.width, Noise.enter, Noise.leave, Noise.prepare
    likelihood_ratio, steered_from = Noise.likelihood_ratio, Noise.steered_from
    sensitivity, regeneration_state = Noise.sensitivity, Noise.regeneration_state

    def draw(self, rule: Any, z: Array, stream: Array, work: Array, lane: int) -> _Lot:
        seed = random_word(stream), random_word(stream), random_word(stream)
        return _Lot(rule.owner, seed, _moved_on(work))

    def restate(self, layout: Layout, z: Array, sample: _Lot, work: Array, lane: int) -> _Lot:
        return _Lot(sample.owner, sample.seed, _moved_on(work))

    def show(self, sample: _Lot, blocks: tuple, dense: bool | None) -> object:
        stream, size = self.stream, len(sample.work) // 2
        stream[0], stream[1], stream[2] = sample.seed
        stream[3] = stream[4] = 0
        present = window(sample.work, size, size)
        for i in range(size):
            present[i] = sample.work[i]
        rng = open_generator(stream, self.generator_functions)
        return next_sample(self.memory, sample.owner, rng, present, leading(self.taken, blocks))


class SteeredFactory(NamedTuple):
    """A `SamplerFactory`, for a `sample` that takes so many `blocks`."""

    plain: NoiseFactory
    blocks: int

    def first_work(self) -> Array:
        return np.tile(self.plain.first, 2)

    def worlds(self, streams: Array, work: Array) -> list[World]:
        return []

    def sampler(
        self, worlds: list[World], work: Array, width: int = 1, steps: int = 1
    ) -> nullcontext[Any]:
        shared = generator_functions(), self.plain.memory, -1 if self.plain.markov else 0
        own = (0,) * self.blocks, apart(WORDS, dtype=np.uint64)
        return nullcontext(SteeredNoise(*shared, *own))


@inline
def _moved_on(work: Array) -> Array:
    size = len(work) // 2
    for i in range(size):
        work[i] = work[size + i]
    return work
