"""From the observer's sums to matrices. Any leading axes (epochs, replicas) pass through."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.estimation import observer as rows


class Tally(NamedTuple):
    matrices: Array
    vectors: Array
    counts: Array

    @classmethod
    def total(cls, tallies: Sequence["Tally"]) -> "Tally":
        return cls(*(reduce(np.add, field) for field in zip(*tallies)))

    @classmethod
    def within(cls, arrays: dict[str, Array]) -> "Tally":
        """The open epoch's. It shares the observer's arrays."""
        return cls(*(arrays[name] for name in cls._fields))

    def of(self, replica: int | slice) -> "Tally":
        return Tally(*(field[replica] for field in self))

    def without(self, other: "Tally") -> "Tally":
        return Tally(*(mine - theirs for mine, theirs in zip(self, other)))

    @property
    def perturbations(self) -> Array:
        return self.vectors[..., rows.PERTURBATIONS, :]

    @property
    def steps(self) -> Array:
        return self.counts[..., rows.STEPS]

    @property
    def cycles(self) -> Array:
        return self.counts[..., rows.CYCLES]

    @property
    def touched(self) -> Array:
        return np.diagonal(self.matrices[..., rows.ONE_STEP, :, :], axis1=-2, axis2=-1) > 0

    @property
    def touches(self) -> Array:
        """How often the rule moved each coordinate."""
        return self.vectors[..., rows.TOUCHES, :]

    @property
    def summed(self) -> Array:
        """The number of samples in `mean`."""
        return self.counts[..., rows.SUMMED]

    @property
    def mean(self) -> Array:
        """Of the rule at the expansion point, as if the policy there had drawn the samples."""
        return self.vectors[..., rows.WEIGHTED, :] / np.maximum(self.summed, 1)[..., None]

    @property
    def mean_square_weight(self) -> Array:
        return self.counts[..., rows.WEIGHT_SQUARES] / np.maximum(self.summed, 1)

    @property
    def far_from_policy(self) -> Array:
        """Whether the weights are too uneven to trust. Very uneven ones may all come out tiny."""
        return ~((self.mean_square_weight > 0.7) & (self.mean_square_weight < 2.5))

    @property
    def curvature(self) -> Array:
        """The rule's mean at the expansion point ± the probe, less its mean at that point."""
        return self.vectors[..., rows.CURVATURE, :] / np.maximum(
            self.counts[..., rows.PROBES, None], 1
        )

    @property
    def expansion_point(self) -> Array:
        """Of a single epoch, as is `probe`."""
        return self.vectors[..., rows.EXPANSION_POINT, :]

    @property
    def probe(self) -> Array:
        return self.vectors[..., rows.PROBE, :]

    def rule_jacobian(self) -> Array:
        """The mean derivative of the rule, with the sample held fixed."""
        return self._per_perturbation(rows.JACOBIAN)

    def slope_variance(self) -> Array:
        return np.maximum(
            self._per_perturbation(rows.JACOBIAN_SQUARES) - self.rule_jacobian() ** 2, 0
        )

    def tries(self) -> Array:
        """A coordinate's perturbations, as each row counts them. A rare row gets extra ones."""
        moving = np.maximum(self.touched.sum(axis=-1, keepdims=True), 1)
        usual = self.touches.sum(axis=-1, keepdims=True) / moving
        return np.maximum(usual / np.maximum(self.touches, 1), 1) * self.perturbations

    def responses(self) -> Array:
        """About how many perturbations each entry of Q rests on: 1 / its relative variance.

        A rule with a jump ignores most perturbations, and this is then the number that it felt.
        """
        squares = np.maximum(self._per_perturbation(rows.JACOBIAN_SQUARES), 1e-100)
        return self.tries()[..., None] * self.Q() ** 2 / squares

    def sampling_term(self) -> Array:
        return self._per_step(rows.SAMPLING, rows.STEPS_IN_CYCLES).mT

    def Q(self) -> Array:
        return self.rule_jacobian() + self.sampling_term()

    def Gamma(self, long_run: bool) -> Array:
        """A mean of outer products, so positive semi-definite."""
        if long_run:
            return self._per_step(rows.LONG_RUN, rows.STEPS_IN_CYCLES)
        return self._per_step(rows.ONE_STEP, rows.STEPS)

    def lagged(self) -> Array:
        """The covariance across the cuts between batches, on the scale of Γ."""
        return self._per_step(rows.LAGGED, rows.STEPS_IN_CYCLES)

    def cycle_powers(self) -> tuple[Array, Array]:
        """The sums of the squares and of the cubes of the cycles' totals."""
        squares = np.diagonal(self.matrices[..., rows.LONG_RUN, :, :], axis1=-2, axis2=-1)
        return squares, self.vectors[..., rows.CUBES, :]

    def cycle_correlation(self) -> Array:
        """Each coordinate's correlation between one cycle's sum and the next."""
        variance = self.cycle_powers()[0]
        return self.vectors[..., rows.LAG_PRODUCT, :] / np.where(variance > 0, variance, 1)

    def _per_perturbation(self, row: int) -> Array:
        return (self.matrices[..., row, :, :] / np.maximum(self.perturbations, 1)[..., None]).mT

    def _per_step(self, row: int, count: int) -> Array:
        return self.matrices[..., row, :, :] / np.maximum(self.counts[..., count, None, None], 1)
