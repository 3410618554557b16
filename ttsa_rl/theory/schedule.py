"""Step sizes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array


@dataclass(frozen=True)
class PowerSchedule:
    """Step n = 1, 2, ... has size scale · (n + offset)^(-exponent).

    The theorems need an exponent in (1/2, 1]. Smaller ones, down to the constant step of
    exponent 0, run but are marked as outside them. The offset tames the first steps and leaves
    every limit as it is.

    Args:
        scale: A positive number, or 0 to freeze the block.
        exponent: In [0, 1].
        offset: Added to n, and at least 0.

    Raises:
        InputError: If one of them is out of its range.

    Example:
        >>> from ttsa_rl import PowerSchedule
        >>> print(PowerSchedule(6, 1, offset=2)([1, 4]))
        [2. 1.]
    """

    scale: float
    exponent: float
    offset: float = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "scale", _inputs.number(self.scale, "A step's scale", 0))
        exponent = _inputs.number(self.exponent, "An exponent", 0, 1)
        object.__setattr__(self, "exponent", exponent if self.scale else 0.0)
        object.__setattr__(self, "offset", _inputs.number(self.offset, "A step's offset", 0))

    def __call__(self, n: ArrayLike) -> Any:
        """The size of step n, or of each in an array."""
        return self.scale * np.power(np.add(n, self.offset), -self.exponent)

    @property
    def within_theorems(self) -> bool:
        """Whether the exponent is above 1/2, as (A3) asks."""
        return self.exponent > 0.5

    def __str__(self) -> str:
        if not self.scale:
            return "0, so the block is frozen"
        base = f"(n + {self.offset:,.0f})" if self.offset else "n"
        decay = f" {base}^-{self.exponent:g}" if self.exponent else ", constant"
        mark = "" if self.within_theorems else " (outside the theorems)"
        return f"{self.scale:.4g}{decay}{mark}"


# One for each block.
Schedules = Sequence[PowerSchedule]
ScheduleLike = PowerSchedule | Sequence[float] | dict[str, float] | float | Callable[[int], float]


def as_schedule(value: object, name: str) -> PowerSchedule:
    """A schedule from itself, from its fields, or from one number: a constant step."""
    if isinstance(value, PowerSchedule):
        return value
    if callable(value):
        raise InputError(
            f"{name} is a function, and the theorems are about a PowerSchedule. Give one, or "
            "measure this schedule with sweep."
        )
    try:
        if isinstance(value, dict):
            return PowerSchedule(**value)
        if isinstance(value, list | tuple):
            return PowerSchedule(*value)
    except TypeError:
        raise InputError(f"{name} must be (scale, exponent, offset), not {value!r}.") from None
    return PowerSchedule(_inputs.number(value, name, 0), 0)


def elapsed(schedule: PowerSchedule, n: Array | float) -> Array:
    """The sum of the first n steps, by the midpoint rule."""
    first, last, power = schedule.offset + 0.5, n + schedule.offset + 0.5, 1 - schedule.exponent
    integral = (last**power - first**power) / power if power else np.log(last / first)
    return schedule.scale * integral


def beginning_at(size: float, exponent: float, offset: int = 1000) -> PowerSchedule:
    """Steps of about this size at first, which begin to fall after `offset`."""
    return PowerSchedule(float(f"{size * offset**exponent:.2g}"), exponent, offset)


def beyond(exponents: Sequence[float]) -> float:
    """That of a further time scale: half way from the largest to 1. Constant steps stay so."""
    return round((1 + max(exponents)) / 2, 6) if max(exponents) else 0.0
