"""How large a run's steps are, and which iterates it averages."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._display import brief
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.rule import Layout
from ttsa_rl.theory.schedule import PowerSchedule, schedule

# Ten round numbers a decade. They ignore a run's length, so a resumed run takes the same ones.
_DECADE = (100, 125, 160, 200, 250, 320, 400, 500, 640, 800)
SNAPSHOTS = np.unique([m * 10**e // 100 for e in range(16) for m in _DECADE])


@dataclass(frozen=True)
class Steps:
    theta_steps: PowerSchedule
    mu_steps: PowerSchedule
    theta_gain: Array
    mu_gain: Array
    per_visit: bool
    burn_in: float

    @classmethod
    def checked(cls, layout: Layout, given: dict[str, Any]) -> "Steps":
        burn_in = _inputs.number(given["burn_in"], "burn_in", 0)
        if burn_in >= 1:
            burn_in = _inputs.count(burn_in, "burn_in, a share below 1 or a number of steps,")
        if given["per_visit"] not in (None, True, False):
            raise InputError(f"per_visit must be True or False, not {given['per_visit']!r}.")
        steps = cls(
            schedule(given["theta_steps"], "theta_steps"),
            schedule(given["mu_steps"], "mu_steps"),
            _inputs.gain(given["theta_gain"], "theta_gain", layout.theta_dim),
            _inputs.gain(given["mu_gain"], "mu_gain", layout.mu_dim),
            bool(given["per_visit"]),
            burn_in,
        )
        if steps.per_visit and max(steps.theta_gain.ndim, steps.mu_gain.ndim) > 1:
            raise InputError("A matrix gain moves all coordinates at once. Set per_visit=False.")
        return steps

    @property
    def schedules(self) -> tuple[PowerSchedule, PowerSchedule]:
        return self.theta_steps, self.mu_steps

    @property
    def gains(self) -> tuple[Array, Array]:
        return self.theta_gain, self.mu_gain

    @property
    def smaller(self) -> int:
        """The block whose steps are eventually the smaller: 0 for θ, 1 for μ."""
        return int(self.mu_gain.size > 0 and self.mu_steps.exponent > self.theta_steps.exponent)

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
        clock = ", n counting each coordinate's visits" if self.per_visit else ""
        share = f"the first {self.burn_in:.0%} of the steps"
        once = ", once the run is longer" if self.burn_in else ""
        described = {
            "theta steps": f"{self.theta_steps}{clock}",
            "theta gain": brief(self.theta_gain),
            "mu steps": f"{self.mu_steps}{clock}",
            "mu gain": brief(self.mu_gain),
            "burn-in": share if 0 < self.burn_in < 1 else f"{self.burn_in:,.0f} steps{once}",
        }
        return {k: v for k, v in described.items() if self.mu_gain.size or k[:2] != "mu"}


STEP_SETTINGS = tuple(field.name for field in fields(Steps))
