"""gymnasium's spaces, as indices from 0 or as flat vectors."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array

# Some environments spell "unbounded" as the largest float32.
_BOUNDLESS = 1e30


class Observations:
    """A finite space has `count` states. Any space has coordinates between `low` and `high`."""

    def __init__(self, space: Space) -> None:
        self.space = space
        leaves = _leaves(space)
        self.low, self.high = map(np.concatenate, zip(*map(_bounds, leaves)))
        self.finite = not any(isinstance(leaf, spaces.Box) for leaf in leaves)
        self.sizes = [int(n) for n in self.high - self.low + 1] if self.finite else []
        self.count = math.prod(self.sizes) if self.finite else 0
        self.discrete = isinstance(space, spaces.Discrete)
        self._lows = [int(low) for low in self.low] if self.finite else []

    def coordinates(self, observation: object) -> Array:
        try:
            point = np.array(_flat(self.space, observation), dtype=float)
        except (TypeError, ValueError, KeyError):
            raise self._foreign(observation) from None
        if point.shape != self.low.shape or not np.isfinite(point).all():
            raise self._foreign(observation)
        return point

    def index(self, observation: Any) -> int:
        try:
            values = (observation,) if self.discrete else _flat(self.space, observation)
            index = 0
            for value, low, size in zip(values, self._lows, self.sizes, strict=True):
                if not 0 <= value - low < size or value != int(value):
                    raise ValueError
                index = index * size + int(value) - low
        except (TypeError, ValueError, KeyError):
            raise self._foreign(observation) from None
        return index

    def grid(self) -> Array:
        """The coordinates of every state, in the order of their indices."""
        return np.indices(self.sizes).reshape(len(self.sizes), -1).T + self.low

    def observation(self, index: int) -> object:
        values = iter(np.add(np.unravel_index(index, self.sizes), self._lows).tolist())
        return _nested(self.space, values)

    def _foreign(self, observation: object) -> InputError:
        pair = isinstance(observation, tuple) and observation and isinstance(observation[-1], dict)
        hint = " Unpack it first: observation, info = env.reset()." if pair else ""
        return InputError(f"{observation!r} is not a valid point of {self.space}.{hint}")


class Actions:
    """`count` discrete actions, or a vector between `low` and `high`."""

    def __init__(self, space: Space) -> None:
        if not isinstance(space, spaces.Discrete | spaces.Box):
            raise InputError(
                f"Actions must be Discrete or Box, not {space}. Wrap the environment, with "
                "gymnasium.wrappers.TransformAction say."
            )
        self.space = space
        self.discrete = isinstance(space, spaces.Discrete)
        self.low, self.high = _bounds(space)
        self.count = int(self.high[0] - self.low[0]) + 1 if self.discrete else 0
        self.start = int(self.low[0]) if self.discrete else 0

    def for_env(self, action: Any) -> int | Array:
        """An index as a Python int of the space, or a vector clipped to it."""
        if self.discrete:
            return int(action) + self.start
        clipped = np.minimum(np.maximum(action, self.low), self.high)
        return clipped.astype(self.space.dtype).reshape(self.space.shape)


def _leaves(space: Space) -> list[Space]:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        parts = space.values() if isinstance(space, spaces.Dict) else space
        return [leaf for inner in parts for leaf in _leaves(inner)]
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary | spaces.Box):
        return [space]
    raise InputError(
        f"Observations from {space} are not supported. Use Discrete, MultiDiscrete, MultiBinary "
        "or Box spaces, or a Tuple or Dict of them."
    )


def _bounds(leaf: Any) -> tuple[Array, Array]:
    if isinstance(leaf, spaces.Box):
        low, high = leaf.low.ravel().astype(float), leaf.high.ravel().astype(float)
        return np.where(low < -_BOUNDLESS, -np.inf, low), np.where(high > _BOUNDLESS, np.inf, high)
    if isinstance(leaf, spaces.MultiBinary):
        return np.zeros(math.prod(leaf.shape)), np.ones(math.prod(leaf.shape))
    low = np.ravel(leaf.start).astype(float)
    return low, low + np.ravel(leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec) - 1


def _flat(space: Space, observation: Any) -> list[float]:
    if isinstance(space, spaces.Discrete):
        return [observation]
    if isinstance(space, spaces.Tuple):
        return [x for pair in zip(space.spaces, observation, strict=True) for x in _flat(*pair)]
    if isinstance(space, spaces.Dict):
        return [x for key, inner in space.items() for x in _flat(inner, observation[key])]
    return np.ravel(observation).tolist()


def _nested(space: Any, values: Iterator[int]) -> object:
    if isinstance(space, spaces.Discrete):
        return next(values)
    if isinstance(space, spaces.Tuple):
        return tuple(_nested(inner, values) for inner in space)
    if isinstance(space, spaces.Dict):
        return {key: _nested(inner, values) for key, inner in space.items()}
    flat = [next(values) for _ in range(math.prod(space.shape))]
    return np.array(flat, dtype=space.dtype).reshape(space.shape)
