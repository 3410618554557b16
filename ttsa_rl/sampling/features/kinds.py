"""The features that users choose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ttsa_rl import _inputs


@dataclass(frozen=True)
class TileCoding:
    """`tilings` shifted grids, each with `bins` intervals along every coordinate.

    A coordinate without bounds is squashed by tanh, on the scale seen in a short random walk. A
    grid of more than 32,749 cells is hashed.

    Args:
        tilings: The number of grids. One is plain state aggregation.
        bins: A number, or one for each coordinate. The default is 8, or 4 beyond three coordinates.
        low, high: The range to cover. The defaults are the space's bounds.
    """

    tilings: int = 8
    bins: ArrayLike | None = None
    low: ArrayLike | None = None
    high: ArrayLike | None = None

    def __str__(self) -> str:
        return f"tile coding, {self.tilings} tilings of {self.bins} bins"


@dataclass(frozen=True)
class Fourier:
    """cos(π c·x) for every c in {0, ..., order}^d, with x scaled to [0, 1] as in `TileCoding`.

    Args:
        order: The highest frequency along a coordinate.
        low, high: The range that is scaled to [0, 1]. The defaults are the space's bounds.
    """

    order: int = 3
    low: ArrayLike | None = None
    high: ArrayLike | None = None

    def __str__(self) -> str:
        return f"Fourier, order {self.order}"


@dataclass(frozen=True)
class Aggregation:
    """One feature for each group of states.

    Args:
        groups: For each state, a number that labels its group.
    """

    groups: ArrayLike

    def __str__(self) -> str:
        return "aggregated states"


@dataclass(frozen=True, init=False)
class Network:
    """A neural network in place of features, which learns from one sample at a time.

    Each hidden layer is linear, then normalised, then a leaky ReLU. Discrete parts of the
    observation enter one-hot, and the rest standardised. The theorems do not cover it.

    Args:
        hidden, more: The width of each hidden layer: `Network((32, 32))` or `Network(32, 32)`.

    Raises:
        InputError: If a width is not a whole number of at least 2.
    """

    hidden: Sequence[int] = (64, 64)

    def __init__(self, hidden: Sequence[int] | int = (64, 64), *more: int) -> None:
        listed = np.iterable(hidden) and not isinstance(hidden, str)
        widths = [*hidden, *more] if listed else [hidden, *more]  # type: ignore[misc]
        checked = (_inputs.count(width, "A hidden layer's width", 2, 1e5) for width in widths)
        object.__setattr__(self, "hidden", tuple(checked))

    def __str__(self) -> str:
        return f"network {'×'.join(map(str, self.hidden)) or 'with no hidden layer'}"


Features = (
    str | TileCoding | Fourier | Aggregation | Network | ArrayLike | Callable[[Any], ArrayLike]
)
FEATURE_KINDS = {kind.__name__: kind for kind in (TileCoding, Fourier, Aggregation, Network)}
TABULAR = ("one-hot", "seen")
BY_NAME = {"tiles": TileCoding(), "fourier": Fourier(), "aggregate": TileCoding(tilings=1)}
BY_NAME |= {"network": Network()}


def _spelt_out(features: object) -> object:
    features = from_fields(features) if isinstance(features, dict) else features
    return BY_NAME.get(features, features) if isinstance(features, str) else features


def goes_by_coordinates(features: object) -> bool:
    """As tiles and functions do. The others go by a state's index."""
    return callable(features) or isinstance(_spelt_out(features), TileCoding | Fourier | Network)


def is_network(features: object) -> bool:
    return isinstance(_spelt_out(features), Network)


def from_fields(fields: dict[str, Any]) -> object:
    """Features from {"kind": "TileCoding", "bins": 6, ...}."""
    rest = dict(fields)
    kind = FEATURE_KINDS[_inputs.choice(rest.pop("kind", None), "kind of features", FEATURE_KINDS)]
    for name in rest:
        _inputs.choice(name, f"field of {kind.__name__}", kind.__annotations__)
    return kind(**rest)
