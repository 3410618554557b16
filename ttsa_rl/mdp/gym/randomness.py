"""The random generators that environments draw from besides `np_random`, and how to seed them."""

import random
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import Env, Space

from ttsa_rl.core.parcels import GLOBAL_GENERATORS


class _QuickToChoose(np.random.Generator):
    """The same draws. NumPy's `choice` spends most of its time on unused options."""

    def choice(self, a: Any, *options: Any, **named: Any) -> Any:  # type: ignore[override]
        if options or named or type(a) not in (list, tuple) or not a:
            return super().choice(a, *options, **named)
        return np.array(a)[self.below(len(a))]

    def below(self, n: int) -> int:
        """`integers(n)`, by Lemire's method: scale 32 bits, and refuse those that would bias it."""
        source = self.bit_generator.ctypes
        while n > 1:
            index, remainder = divmod(source.next_uint32(source.state) * n, 2**32)
            if remainder >= 2**32 % n:
                return index
        return 0


def quicken_choices(env: Env) -> None:
    """Dealing a card with `np_random.choice(deck)` is most of a simple environment's step.

    Only a generator that gymnasium made is replaced, since any other may be shared.
    """
    own = vars(env)
    if type(own.get("_np_random")) is np.random.Generator and own.get("_np_random_seed", -1) != -1:
        own["_np_random"] = _QuickToChoose(own["_np_random"].bit_generator)


def is_generator(item: object) -> bool:
    known = isinstance(item, np.random.Generator | np.random.RandomState | random.Random)
    return (known and not isinstance(item, random.SystemRandom)) or _is_torchs(item)


def shared_generators(shared: Iterable[object], with_globals: bool) -> list[Any]:
    found = [*(GLOBAL_GENERATORS if with_globals else []), *filter(is_generator, shared)]
    return list({id(generator): generator for generator in found}.values())


def reseed(item: Any, seed: int, index: int) -> None:
    """Start a generator or a space on the stream numbered `index` of this seed."""
    sequence = np.random.SeedSequence(seed, spawn_key=(index,))
    if isinstance(item, np.random.Generator):
        set_state(item, type(item.bit_generator)(sequence).state)
    elif isinstance(item, np.random.RandomState):
        item.seed(sequence.generate_state(4))
    else:
        start = item.seed if isinstance(item, random.Random | Space) else item.manual_seed
        start(int(sequence.generate_state(1, np.uint64)[0] >> 1))


def state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def _is_torchs(item: object) -> bool:
    return type(item).__name__ == "Generator" and hasattr(item, "manual_seed")
