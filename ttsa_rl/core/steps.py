"""How large a run's steps are, and which iterates it averages."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ttsa_rl import _inputs
from ttsa_rl._display import brief
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.theory.blocks import Block, Blocks, Order
from ttsa_rl.theory.function_schedule import FunctionSchedule
from ttsa_rl.theory.matrices import as_matrix
from ttsa_rl.theory.schedule import (
    PowerSchedule,
    ScheduleLike,
    Schedules,
    as_schedule,
    beyond,
)

# Ten round numbers a decade. They ignore a run's length, so a resumed run takes the same ones.
_DECADE = (100, 125, 160, 200, 250, 320, 400, 500, 640, 800)
SNAPSHOTS = np.unique([m * 10**e // 100 for e in range(16) for m in _DECADE])


class StepSettings(TypedDict, total=False):
    """As users give them. `Run` documents them. Further blocks have theirs too."""

    theta_steps: ScheduleLike | None
    mu_steps: ScheduleLike | None
    theta_gain: ArrayLike | None
    mu_gain: ArrayLike | None
    per_visit: bool | str | None
    burn_in: float | None


# As `per_visit`, for a default: a function counts what its author had in mind, the run's steps.
UNLESS_A_FUNCTION = "unless a function"


# So many blocks leave little room between their exponents, so any more need steps of their own.
_MOST_WITH_DEFAULTS = 4


class Smaller(NamedTuple):
    """As a further block's default schedule: below those of the blocks before it.

    It begins at half of their smallest step, gain included, and falls faster than any of them,
    unless the user gave it an `exponent`. A preset's `usual` one stands while it has that exponent.
    """

    exponent: float | None = None
    usual: PowerSchedule | None = None

    def than(self, earlier: Sequence["BlockSteps"], name: str) -> PowerSchedule:
        if len(earlier) >= _MOST_WITH_DEFAULTS and self.exponent is None:
            raise InputError(
                f"Only {_MOST_WITH_DEFAULTS} blocks get default step sizes. Set {name}, as in "
                "(0.5, 0.98, 1000), or give exponents one for each block."
            )
        moving = [own for own in earlier if own.block.size and not own.is_frozen]
        first = min((own.schedule(1) * np.abs(own.gain).max() for own in moving), default=0.1) / 2
        powers = [own.schedule for own in moving if not own.is_function] or [
            PowerSchedule(1, 0.8, 1000)
        ]
        last = max(powers, key=lambda own: own.exponent)
        exponent = beyond([last.exponent]) if self.exponent is None else self.exponent
        if self.usual and self.usual.exponent == exponent:
            return self.usual
        scale = (float(first) or 0.05) * (1 + last.offset) ** exponent
        return PowerSchedule(float(f"{scale:.2g}"), exponent, last.offset * bool(exponent))


def step_names(blocks: Collection[str]) -> list[str]:
    """The settings of `StepSettings`, for blocks of these names."""
    return [
        *(f"{name}_{what}" for what in ("steps", "gain") for name in blocks),
        "per_visit",
        "burn_in",
    ]


class Counts(Enum):
    """What a block's schedule counts: the run's steps, its episodes, or a coordinate's updates."""

    STEPS, EPISODES, VISITS = range(3)


class BlockSteps(NamedTuple):
    """A block, and how it moves. The gain is a diagonal or a matrix."""

    block: Block
    schedule: Any  # A `PowerSchedule` or, outside the theory, a `FunctionSchedule`.
    gain: Array
    clock: Counts

    @property
    def part(self) -> slice:
        return self.block.part

    @property
    def is_function(self) -> bool:
        return isinstance(self.schedule, FunctionSchedule)

    @property
    def is_frozen(self) -> bool:
        return not (self.is_function or self.schedule.scale)


@dataclass(frozen=True)
class StepSizes:
    blocks: tuple[BlockSteps, ...]
    per_visit: bool | str
    burn_in: float

    @classmethod
    def checked(cls, blocks: Blocks, given: Mapping[str, object]) -> "StepSizes":
        burn_in = _inputs.number(given["burn_in"], "burn_in", 0)
        if burn_in >= 1:
            burn_in = _inputs.count(burn_in, "burn_in, a share below 1 or a number of steps,")
        per_visit: Any = given.get("per_visit")
        by_default = isinstance(per_visit, str) and per_visit == UNLESS_A_FUNCTION
        each: list[BlockSteps] = []
        per_visit = by_default or _inputs.flag(per_visit, "per_visit")
        for block in blocks:
            schedule = given[name := f"{block.name}_steps"]
            if isinstance(schedule, Smaller):
                schedule = schedule.than(each, name)
            elif not callable(schedule):
                schedule = as_schedule(schedule, name)
            elif not isinstance(schedule, PowerSchedule | FunctionSchedule):
                schedule = FunctionSchedule(schedule, name)
            clock = Counts.VISITS if per_visit else Counts.STEPS
            if isinstance(schedule, FunctionSchedule) and (by_default or schedule.by_episode):
                clock = Counts.EPISODES if schedule.by_episode else Counts.STEPS
            gain = _inputs.gain(given.get(name := f"{block.name}_gain"), name, block.size)
            if clock is Counts.VISITS and gain.ndim > 1:
                raise InputError("A matrix gain moves every coordinate. Set per_visit=False.")
            each.append(BlockSteps(block, schedule, gain, clock))
        counted = [own.clock is Counts.VISITS for own in each if own.block.size]
        mixed = by_default and any(counted) and not all(counted)
        return cls(tuple(each), UNLESS_A_FUNCTION if mixed else any(counted), burn_in)

    @property
    def present(self) -> list[BlockSteps]:
        return [own for own in self.blocks if own.block.size]

    @property
    def schedules(self) -> Schedules:
        return [own.schedule for own in self.blocks]

    @property
    def order(self) -> Order:
        blocks = Blocks(own.block for own in self.blocks)
        return blocks.order([own.exponent for own in self.schedules])

    def ranked(self, usual_exponents: Sequence[float]) -> list[Block]:
        """From the largest steps down. Where exponents do not tell, their sizes do."""
        powers = not any(own.is_function for own in self.present)

        def rank(own: BlockSteps) -> tuple[float, ...]:
            exponent, usual = own.schedule.exponent, usual_exponents[own.block.place]
            return own.is_frozen, exponent if powers else 0, -own.schedule(10_000), usual

        return [own.block for own in sorted(self.present, key=rank)]

    def require_unfrozen(self, what: str) -> None:
        for own in self.present:
            if own.is_frozen:
                raise InputError(
                    f"{own.block.name}_steps=0 freezes {own.block.symbol}, so the run never nears "
                    f"the solution that {what} about. Give it steps, or follow the other block "
                    'with sweep and the metric "tracking_error".'
                )

    @cached_property
    def gain(self) -> Array:
        """All the blocks' gains, as one matrix."""
        return block_diag(*(as_matrix(own.gain) for own in self.present))

    def settings(self) -> dict[str, Any]:
        """What `checked` would turn back into these."""
        found = {f"{own.block.name}_steps": own.schedule for own in self.blocks}
        found |= {f"{own.block.name}_gain": own.gain for own in self.blocks}
        return found | {"per_visit": self.per_visit, "burn_in": self.burn_in}

    def window_start(self, n: int) -> int:
        """The step after which the average at step n begins.

        A share of the run is rounded to a snapshot, since no other past sum is kept.
        """
        if self.burn_in >= 1:
            return int(self.burn_in) if n > self.burn_in else 0
        earlier = SNAPSHOTS[: np.searchsorted(SNAPSHOTS, n)]
        if self.burn_in == 0 or not len(earlier):
            return 0
        return int(earlier[np.abs(np.log(earlier / (self.burn_in * n))).argmin()])

    def described(self) -> dict[str, str]:
        described = {}
        for own in self.present:
            clock = ", n counting each coordinate's visits" * (own.clock is Counts.VISITS)
            name = own.block.name.replace("_", " ")
            described[f"{name} steps"] = f"{own.schedule}{clock}"
            described[f"{name} gain"] = brief(own.gain)
        if 0 < self.burn_in < 1:
            return described | {"burn-in": f"the first {self.burn_in:.0%} of the steps"}
        once = ", once the run is longer" if self.burn_in else ""
        return described | {"burn-in": f"{self.burn_in:,.0f} steps{once}"}
