"""One random stream for each replica, derived from (seed, replica index).

A stream is the state of NumPy's SFC64 generator, kept as a row of an array so that it can be
saved, sent to a worker, and advanced inside compiled code.
"""

import ctypes
import threading
from functools import lru_cache

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.jit.native import generator_on
from ttsa_rl.jit.parts import compiled_form, inline

WORDS = 5
_local = threading.local()


def new_streams(seed: int, replicas: int, first: int = 0) -> Array:
    return _streams(seed, replicas, first).copy()


# A sweep asks for the same ones in every cell.
@lru_cache(maxsize=8)
def _streams(seed: int, replicas: int, first: int) -> Array:
    streams = np.zeros((replicas, WORDS), dtype=np.uint64)
    for index, stream in enumerate(streams, first):
        bits = np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(index,)))
        stream[:4] = bits.state["state"]["state"]
    return streams


def side_seed(seed: int, purpose: str) -> int:
    """A seed for side work, such as a pilot run, that shares no stream with `seed`'s replicas."""
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode()))
    return int(sequence.generate_state(1, np.uint64)[0] >> 15)


def generator_functions() -> tuple[int, ...]:
    """Where SFC64's C functions live in this process."""
    interface = _generator().bit_generator.ctypes
    functions = interface.next_uint64, interface.next_uint32, interface.next_double
    return tuple(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)


def open_generator(stream: Array, functions: tuple[int, ...] | None) -> np.random.Generator:
    """A Generator that continues the stream. Pair it with `close_generator`."""
    rng = _generator()
    _local.words[:] = stream
    return rng


def close_generator(stream: Array, rng: np.random.Generator) -> None:
    stream[:] = _local.words


def random_word(stream: Array) -> np.uint64:
    """The stream's next 64 bits."""
    rng = open_generator(stream, None)
    word = np.uint64(rng.bit_generator.random_raw())
    close_generator(stream, rng)
    return word


@inline
def uniform(stream: Array) -> float:
    """The stream's next number in [0, 1), as NumPy would draw it."""
    return np.int64(random_word(stream) >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]


def _generator() -> np.random.Generator:
    if not hasattr(_local, "rng"):
        _local.rng = np.random.Generator(np.random.SFC64(0))
        address = _local.rng.bit_generator.ctypes.state_address
        _local.words = np.ctypeslib.as_array((ctypes.c_uint64 * WORDS).from_address(address))
    return _local.rng


def _inlined_word(stream: Array) -> np.uint64:
    """SFC64 spelt out, bit for bit, because a call through a pointer cannot be inlined."""
    a, b, c, counter = stream[0], stream[1], stream[2], stream[3]
    bits = a + b + counter
    stream[0] = b ^ (b >> np.uint64(11))
    stream[1] = c + (c << np.uint64(3))
    stream[2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + bits
    stream[3] = counter + np.uint64(1)
    return bits


compiled_form(random_word)(lambda stream: _inlined_word)
compiled_form(open_generator)(lambda stream, functions: lambda s, f: generator_on(s, f))
compiled_form(close_generator)(lambda stream, rng: lambda s, r: None)
