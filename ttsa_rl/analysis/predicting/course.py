"""What a prediction is asked for, what it may cost, and what it gives."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ttsa_rl._errors import NoPrediction
from ttsa_rl._inputs import Array
from ttsa_rl.core.spec import Spec
from ttsa_rl.core.steps import StepSizes
from ttsa_rl.theory.blocks import Blocks

TOO_COSTLY = "it would take longer than running it"
_MOST_FLOATS = 3e7


@dataclass(frozen=True)
class Course:
    """A run that is looked at after each of these rising counts of steps or episodes.

    `seconds` is about what each method of predicting it may take.
    """

    spec: Spec
    sizes: StepSizes
    at: Array
    by_episode: bool
    seconds: float

    @property
    def schedules(self) -> list[Any]:
        return [own.schedule for own in self.sizes.present]

    @property
    def is_constant(self) -> bool:
        return all(own.exponent == 0 for own in self.schedules)

    def gain(self, steps: Array) -> Array:
        """The matrix A that multiplies (X, Y), given each coordinate's step size."""
        return self.sizes.gain * steps

    def spread(self, by_block: Any) -> Array:
        """From a number for each block to one for each coordinate."""
        return Blocks(self.spec.blocks.present).per_coordinate(by_block)


class Moments(NamedTuple):
    """Of z at each record, along the first axis.

    The `other` two are what they would be if the terms that were left out were as large as the
    last that were kept. So they tell how far the first two can be trusted.
    """

    mean: Array
    covariance: Array
    other_mean: Array
    other_covariance: Array

    @staticmethod
    def stacked(each: list[Any]) -> "Moments":
        return Moments(*map(np.array, zip(*each)))


class Budget:
    """Counts estimated seconds, not real ones, so that every machine gives the same answer."""

    def __init__(self, seconds: float) -> None:
        self._left = seconds

    def spend(self, seconds: float) -> None:
        self.require(seconds)
        self._left -= seconds

    def require(self, seconds: float, floats: float = 0) -> None:
        if seconds > self._left or floats > _MOST_FLOATS:
            raise NoPrediction(TOO_COSTLY)
