"""The blocks of the recursion, and the order of their time scales."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from itertools import accumulate, groupby

import numpy as np
from numpy.typing import ArrayLike

from ttsa_rl._inputs import Array

SYMBOLS = {"theta": "θ", "mu": "μ"}
# Their places among the blocks.
THETA, MU = range(2)
# The blocks' places, from the one with the largest steps to the one with the smallest.
Order = tuple[int, ...]
# The same, with the blocks that share a time scale together.
Scales = tuple[Order, ...]
# The name and size of each block after θ and μ, as they are stored. None if there are none.
Further = list[tuple[str, int]] | None


def symbol_of(name: str) -> str:
    return SYMBOLS.get(name, name)


def listed(words: Sequence[str]) -> str:
    """As in "θ, μ and price"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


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
        return symbol_of(self.name)


class Blocks(tuple[Block, ...]):
    """The blocks that make up z, side by side. A problem without μ has an empty one."""

    @classmethod
    def of(cls, dims: Mapping[str, int]) -> "Blocks":
        """From each one's name and size, in their order."""
        sizes = dims.values()
        return cls(map(Block, range(len(dims)), dims, accumulate(sizes, initial=0), sizes))

    @classmethod
    def stored(cls, total: int, theta_dim: int, further: Further) -> "Blocks":
        """μ has the coordinates that the others leave."""
        rest = dict(further or [])
        return cls.of({"theta": theta_dim, "mu": total - theta_dim - sum(rest.values())} | rest)

    @property
    def dims(self) -> dict[str, int]:
        return {block.name: block.size for block in self}

    @property
    def further(self) -> Further:
        return [*self.dims.items()][MU + 1 :] or None

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(block.size for block in self)

    @property
    def present(self) -> list[Block]:
        return [block for block in self if block.size]

    def among(self, coordinates: Array) -> "Blocks":
        """Those of a vector that keeps only these coordinates of z, in their order."""
        ends = np.searchsorted(coordinates, np.cumsum([0, *self.sizes]))
        return Blocks.of(dict(zip(self.dims, np.diff(ends).tolist())))

    def coordinates(self, places: Sequence[int]) -> Array:
        return np.flatnonzero(np.isin(self.per_coordinate(range(len(self))), places))

    def per_coordinate(self, per_block: ArrayLike) -> Array:
        return np.repeat(per_block, self.sizes)

    def split(self, z: Array) -> list[Array]:
        """Each block's part, along the last axis."""
        return [z[..., block.part] for block in self]

    def holding(self, i: int) -> Block:
        """The one that coordinate i of z belongs to."""
        return next(block for block in self if i < block.part.stop)

    def symbol(self, i: int) -> str:
        """Of coordinate i of z."""
        block = self.holding(i)
        return f"{block.symbol}[{i - block.first}]"

    def order(self, exponents: Sequence[float]) -> Order:
        """Steps that fall faster are smaller. On a tie θ's count as such, as in the paper."""
        ranked = sorted(self, key=lambda own: (own.size > 0, exponents[own.place], -own.place))
        return tuple(block.place for block in ranked)

    def scales(self, exponents: Sequence[float]) -> Scales:
        """That order, without the empty blocks. Those with equal exponents share a time scale."""
        present = (place for place in self.order(exponents) if self[place].size)
        return tuple(tuple(tied) for _, tied in groupby(present, exponents.__getitem__))


class Regime(Enum):
    """The kinds of step sizes that have a limit theory. The paper's are of the first."""

    NESTED = "two time scales, or more"
    ONE_SCALE = "equal exponents"
    CONSTANT = "constant steps"

    @staticmethod
    def of(exponents: Sequence[float], blocks: Blocks) -> "Regime":
        """A block on its own, with steps that fall, is a special case of the paper's."""
        distinct = {exponents[block.place] for block in blocks.present}
        if distinct == {0}:
            return Regime.CONSTANT
        tied = len(distinct) == 1 < len(blocks.present)
        return Regime.ONE_SCALE if tied else Regime.NESTED
