"""The blocks of the recursion, and the order of their time scales."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
from numpy.typing import ArrayLike

from ttsa_rl._inputs import Array

SYMBOLS = {"theta": "θ", "mu": "μ"}
# Their places among the blocks.
THETA, MU = range(2)
# The blocks' places, from the one with the largest steps to the one with the smallest.
Order = tuple[int, ...]


@dataclass(frozen=True)
class Block:
    """Coordinates that share their step sizes. `first` is the first of them in z."""

    place: int
    name: str
    first: int
    size: int

    @property
    def part(self) -> slice:
        """Its coordinates in the joint vector z."""
        return slice(self.first, self.first + self.size)

    @property
    def symbol(self) -> str:
        return SYMBOLS[self.name]


class Blocks(tuple[Block, ...]):
    """The blocks that make up z, side by side. A problem without μ has an empty one."""

    @classmethod
    def of(cls, *sizes: int) -> "Blocks":
        pairs = enumerate(zip(SYMBOLS, sizes))
        return cls(Block(k, name, sum(sizes[:k]), size) for k, (name, size) in pairs)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(block.size for block in self)

    @property
    def present(self) -> list[Block]:
        return [block for block in self if block.size]

    def among(self, coordinates: Array) -> "Blocks":
        """Those of a vector that keeps only these coordinates of z, in their order."""
        ends = np.searchsorted(coordinates, np.cumsum([0, *self.sizes]))
        return Blocks.of(*np.diff(ends).tolist())

    def coordinates(self, places: Sequence[int]) -> Array:
        return np.flatnonzero(np.isin(self.per_coordinate(range(len(self))), places))

    def per_coordinate(self, per_block: ArrayLike) -> Array:
        return np.repeat(per_block, self.sizes)

    def split(self, z: Array) -> list[Array]:
        """Each block's part, along the last axis."""
        return [z[..., block.part] for block in self]

    def symbol(self, i: int) -> str:
        """Of coordinate i of z."""
        block = next(block for block in self if i < block.part.stop)
        return f"{block.symbol}[{i - block.first}]"

    def order(self, exponents: Sequence[float]) -> Order:
        """Steps that fall faster are smaller. On a tie θ's count as such, as in the paper."""
        ranked = sorted(self, key=lambda own: (own.size > 0, exponents[own.place], -own.place))
        return tuple(block.place for block in ranked)


class Regime(Enum):
    """The kinds of step sizes that have a limit theory. The paper's is the first."""

    TWO_SCALES = "two time scales"
    ONE_SCALE = "equal exponents"
    CONSTANT = "constant steps"

    @staticmethod
    def of(exponents: Sequence[float], blocks: Blocks) -> "Regime":
        """A block on its own, with steps that fall, is a special case of the paper's."""
        distinct = {exponents[block.place] for block in blocks.present}
        if distinct == {0}:
            return Regime.CONSTANT
        tied = len(distinct) < len(blocks.present)
        return Regime.ONE_SCALE if tied else Regime.TWO_SCALES
