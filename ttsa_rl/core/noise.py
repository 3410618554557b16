"""Samplers for generic problems, whose `sample` method supplies the noise.

Every sampler is a part with these methods:

- `prepare(layout, state, first, lanes)`: work that a group of replicas can do together;
- `draw(owner, stream, work, replica, lane)`: one replica's next sample;
- `with_arrays(sample)`: the sample with real arrays in place of unstored vectors;
- `restate(mu, sample, work, lane)`: the same outcome as another μ would describe it;
- `sensitivity(sample)`: the gradient in μ of the log-probability of drawing it;
- `landmark(sample)`: a label of the chain's state before it, such that the past is forgotten
  whenever a label returns, or -1.
"""

from typing import Any, NamedTuple

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.jit.native import window
from ttsa_rl.core.jit.parts import part, unless_none
from ttsa_rl.core.jit.vectors import term_of
from ttsa_rl.core.rule import in_form
from ttsa_rl.core.streams import close_generator, open_generator
from ttsa_rl.core.terms import Zero


class Memory(NamedTuple):
    """The length of a Markov sample, and its form as `in_form` takes it."""

    size: int
    form: float | int | None


@part
class Noise(NamedTuple):
    generator_functions: tuple[int, ...]
    memory: Memory | None
    label: int

    def prepare(self, layout: Any, state: Any, first: int, lanes: int) -> None:
        pass

    def draw(self, owner: Any, stream: Array, work: Array, replica: int, lane: int) -> Any:
        rng = open_generator(stream, self.generator_functions)
        sample = _next(self.memory, owner, rng, work)
        close_generator(stream, rng)
        return sample

    def with_arrays(self, sample: Any) -> Any:
        return sample

    def restate(self, mu: Array, sample: Any, work: Array, lane: int) -> Any:
        return sample

    def sensitivity(self, sample: Any) -> Zero:
        return Zero(0)

    def landmark(self, sample: Any) -> int:
        return self.label


@part
class _Assign(NamedTuple):
    target: Array

    def put(self, i: int, value: float) -> float:
        self.target[i] = value
        return 0.0


@unless_none(lambda form, stored: True)
def _holds(form: Any, stored: Array) -> bool:
    return not abs(in_form(stored, form) - stored[0]) > 0


@unless_none(lambda memory, owner, rng, work: owner.sample(rng))
def _next(memory: Any, owner: Any, rng: Any, work: Array) -> Any:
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
