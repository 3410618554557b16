"""gymnasium's spaces, as indices from 0 or as flat vectors."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from ttsa_envs.labels import Label, Labels
from ttsa_rl._display import jsonable
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array

# Some environments spell "unbounded" as the largest float32.
_BOUNDLESS = 1e30
MOST_STATES, _MOST_REMEMBERED = 2**21, 2**15
_SUPPORTED = spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary | spaces.Box


class Observations:
    """Any space has coordinates between `low` and `high`. In a `whole` one they are integers.

    If those give few enough points to list, `count` is their number, and otherwise it is 0. A rule
    sees the points of a `finite` space as indices, and those of any other as coordinates, so an
    integer Box has a count without being finite. A `discrete` space has a label for each point.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.labels = space, _labels(space)
        self._indices = _indices(self.labels)
        leaves = [spaces.Discrete(space.n)] if isinstance(space, Labels) else _leaves(space, space)
        self.low, self.high = map(np.concatenate, zip(*map(_bounds, leaves)))
        boxes = [leaf for leaf in leaves if isinstance(leaf, spaces.Box)]
        self.whole = all(np.dtype(box.dtype).kind in "biu" for box in boxes)
        sizes = self.high - self.low + 1
        listable = self.whole and np.log2(sizes).sum() <= math.log2(MOST_STATES)
        self.sizes = [int(n) for n in sizes] if listable else []
        self.count = math.prod(self.sizes) if listable else 0
        self.finite = bool(self.count) and not boxes
        self.discrete = self.finite and bool(self.labels)
        self._tuples: dict[tuple, int] = {}
        self._lows = [int(low) for low in self.low] if listable else []

    def coordinates(self, observation: object) -> Array:
        try:
            point = np.array(_flat(self.space, observation), dtype=float)
        except (TypeError, ValueError, KeyError):
            raise self._foreign(observation) from None
        if point.shape != self.low.shape or not np.isfinite(point).all():
            raise self._foreign(observation)
        return point

    def index(self, observation: Any) -> int:
        """Tuples, such as Blackjack's, are worked out once and then looked up."""
        if type(observation) is not tuple:
            return self._index(observation)
        try:
            index = self._tuples.get(observation)
        except TypeError:
            return self._index(observation)
        if index is None:
            index = self._index(observation)
            unchanging = all(isinstance(value, int | np.generic) for value in observation)
            if unchanging and len(self._tuples) < _MOST_REMEMBERED:
                self._tuples[observation] = index
        return index

    def _index(self, observation: Any) -> int:
        try:
            if self._indices:
                return self._indices[observation]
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
        if self.discrete:
            return self.labels[index]
        values = iter(np.add(np.unravel_index(index, self.sizes), self._lows).tolist())
        return _nested(self.space, values)

    def name(self, index: int) -> str:
        """For people to read."""
        observation = self.observation(index)
        return str(observation if self.finite else jsonable(observation))

    def _foreign(self, observation: object) -> InputError:
        pair = isinstance(observation, tuple) and observation and isinstance(observation[-1], dict)
        hint = " Unpack it first: observation, info = env.reset()." if pair else ""
        return InputError(f"{observation!r} is not a valid point of {self.space}.{hint}")


class Actions:
    """`count` discrete actions, each with its label, or a vector between `low` and `high`."""

    def __init__(self, space: Space) -> None:
        if not isinstance(space, spaces.Discrete | spaces.Box | Labels):
            raise InputError(
                f"Actions must be Discrete or Box, not {space}. Wrap the environment, with "
                "gymnasium.wrappers.TransformAction say."
            )
        self.space, self.labels = space, _labels(space)
        self.count, self.discrete = len(self.labels), bool(self.labels)
        self.low, self.high = _bounds(
            spaces.Discrete(space.n) if isinstance(space, Labels) else space
        )
        self.start = int(self.low[0]) if self.discrete else 0

    def for_env(self, action: Any) -> Label | Array:
        """An index's label, or a vector clipped to the space."""
        if self.discrete:
            return self.labels[int(action)]
        clipped = np.minimum(np.maximum(action, self.low), self.high)
        return clipped.astype(self.space.dtype).reshape(self.space.shape)

    def mask(self, given: Any) -> Array:
        """Whether each action is available, from an `action_mask`."""
        mask = np.ravel(given)
        if mask.shape != (self.count,) or not {*mask.tolist()} <= {0, 1}:
            raise InputError(
                f"An action mask must hold a 0 or a 1 for each of the {self.count} actions, but "
                f"this one is {given!r}."
            )
        return mask != 0

    def mask_in(self, info: object) -> Array:
        """The mask of a state in which something must be done."""
        if not isinstance(info, Mapping) or "action_mask" not in info:
            raise InputError(
                'Action masks were asked for, but the environment gave no info["action_mask"]. '
                "Return one from both reset and step, or leave action_mask unset."
            )
        if not (mask := self.mask(info["action_mask"])).any():
            raise InputError(
                'An info["action_mask"] allows no action, though the episode goes on. Return '
                "terminated=True there."
            )
        return mask


def _labels(space: Space) -> Sequence[Label]:
    if isinstance(space, spaces.Discrete):
        return range(int(space.start), int(space.start + space.n))
    return space.labels if isinstance(space, Labels) else ()


def _indices(labels: Sequence[Label]) -> dict[Label, int]:
    return {} if isinstance(labels, range) else {label: i for i, label in enumerate(labels)}


def _leaves(space: Space, whole: Space) -> list[Space]:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        parts = space.values() if isinstance(space, spaces.Dict) else space
        return [leaf for inner in parts for leaf in _leaves(inner, whole)]
    if isinstance(space, _SUPPORTED):
        return [space]
    raise InputError(
        f"Observations from {type(space).__name__} are not supported: they must be Discrete, "
        f"MultiDiscrete, MultiBinary or Box, or a Tuple or Dict of those. {_remedy(whole)}"
    )


def _remedy(space: Space) -> str:
    """The wrapper that mends a space with an unsupported part."""
    parts: dict[object, Space] = dict(enumerate(space)) if isinstance(space, spaces.Tuple) else {}
    parts = dict(space.items()) if isinstance(space, spaces.Dict) else parts
    if not (kept := [key for key, part in parts.items() if isinstance(part, _SUPPORTED)]):
        return "Convert them with gymnasium.wrappers.TransformObservation(env, function, space)."
    minigrid = ", or MiniGrid's ImgObsWrapper(env)" if {"image", "mission"} <= {*parts} else ""
    return f"Keep the rest with gymnasium.wrappers.FilterObservation(env, {kept}){minigrid}."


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
