"""From the observer's sums to matrices. Any leading axes (epochs, replicas) pass through."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.estimation import observer as rows


class Tally(NamedTuple):
    matrices: Array
    vectors: Array
    counts: Array

    @classmethod
    def total(cls, tallies: Sequence["Tally"]) -> "Tally":
        return cls(*(np.sum(field, axis=0) for field in zip(*tallies)))

    @classmethod
    def within(cls, arrays: dict[str, Array]) -> "Tally":
        """The open epoch's. It shares the observer's arrays."""
        return cls(*(arrays[name] for name in cls._fields))

    def of(self, replica: int) -> "Tally":
        return Tally(*(field[replica] for field in self))

    def without(self, other: "Tally") -> "Tally":
        return Tally(*(mine - theirs for mine, theirs in zip(self, other)))

    @property
    def nudges(self) -> Array:
        return self.vectors[..., rows.NUDGES, :]

    @property
    def steps(self) -> Array:
        return self.counts[..., rows.STEPS]

    @property
    def cycles(self) -> Array:
        return self.counts[..., rows.CYCLES]

    @property
    def touched(self) -> Array:
        return np.diagonal(self.matrices[..., rows.ONE_STEP, :, :], axis1=-2, axis2=-1) > 0

    def rule_jacobian(self) -> Array:
        """The mean derivative of the rule, with the sample held fixed."""
        return self._per_nudge(rows.JACOBIAN)

    def jitter(self) -> Array:
        return np.maximum(self._per_nudge(rows.JACOBIAN_SQUARES) - self.rule_jacobian() ** 2, 0)

    def sampling_term(self) -> Array:
        return self._per_step(rows.SAMPLING, rows.STEPS_IN_CYCLES).mT

    def Q(self) -> Array:
        return self.rule_jacobian() + self.sampling_term()

    def Gamma(self, long_run: bool) -> Array:
        """A mean of outer products, so positive semi-definite."""
        if long_run:
            return self._per_step(rows.LONG_RUN, rows.STEPS_IN_CYCLES)
        return self._per_step(rows.ONE_STEP, rows.STEPS)

    def cycle_correlation(self) -> Array:
        """Each coordinate's correlation between one cycle's sum and the next."""
        variance = np.diagonal(self.matrices[..., rows.LONG_RUN, :, :], axis1=-2, axis2=-1)
        return self.vectors[..., rows.LAG_PRODUCT, :] / np.where(variance > 0, variance, 1)

    def _per_nudge(self, row: int) -> Array:
        return (self.matrices[..., row, :, :] / np.maximum(self.nudges, 1)[..., None]).mT

    def _per_step(self, row: int, count: int) -> Array:
        return self.matrices[..., row, :, :] / np.maximum(self.counts[..., count, None, None], 1)
