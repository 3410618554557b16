"""Mean and covariance of the linearised recursion after finitely many steps.

With z the error and S_k the step matrix, z_k = (I + S_k Q) z_(k-1) + S_k ξ_k. Over a block of
steps in which S is held constant, the map is a power, found by repeated squaring.
"""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.theory.matrices import sandwich, symmetric
from ttsa_rl.theory.reduction import System, blocks_of
from ttsa_rl.theory.schedule import Schedules

# n + offset grows by this share within a block.
_BLOCK_GROWTH = 0.04


class FiniteMoments(NamedTuple):
    """Joint moments of the errors of (θ, μ) and of their averages, not rescaled."""

    iterate: Array
    average: Array
    iterate_mean: Array
    average_mean: Array


class Passage(NamedTuple):
    """Some steps, as a map from z to the last iterate, F z, and to the iterates' sum, G z."""

    F: Array
    G: Array
    last_noise: Array
    cross_noise: Array
    sum_noise: Array

    @staticmethod
    def of_no_steps(size: int) -> "Passage":
        return Passage(np.eye(size), *np.zeros((4, size, size)))

    def then(self, later: "Passage") -> "Passage":
        cross = later.G @ self.last_noise + self.cross_noise
        F = later.F @ self.F
        return Passage(
            # A start that is long forgotten would leave subnormal numbers, which multiply slowly.
            np.where(np.abs(F) < 1e-100, 0, F),
            self.G + later.G @ self.F,
            later.F @ self.last_noise @ later.F.T + later.last_noise,
            cross @ later.F.T + later.cross_noise,
            self.sum_noise + cross @ later.G.T + later.G @ self.cross_noise.mT + later.sum_noise,
        )

    def repeated(self, times: int) -> "Passage":
        if times == 1:
            return self
        half = self.repeated(times // 2)
        return half.then(half).then(self) if times % 2 else half.then(half)

    def without_sum(self) -> "Passage":
        zero = np.zeros_like(self.F)
        return Passage(self.F, zero, self.last_noise, zero, zero)


def finite_moments(
    system: System,
    schedules: Schedules,
    windows: list[tuple[int, int]],
    start_error: Array,
    coarse: bool = False,
) -> list[FiniteMoments]:
    """For each window (m, n): the iterate after step n, and the average of steps m + 1 to n.

    `coarse` trades 0.2% of accuracy for about 2%, and a fifth of the time.
    """
    Q, offset = system.Q, min(own.offset for own in schedules)
    identity = np.eye(len(Q))

    def block(first: int, length: int) -> Passage:
        S = np.diag(
            blocks_of(system).per_coordinate([own(first + (length + 1) / 2) for own in schedules])
        )
        F, noise = identity + S @ Q, sandwich(S, system.Gamma)
        return Passage(F, F, noise, noise, noise).repeated(length)

    stops = sorted({0, *(stop for window in windows for stop in window)})
    legs, reached = [], [Passage.of_no_steps(len(Q))]
    results = []
    # Steps too large for Q overflow, and then infinity is the right prediction.
    with np.errstate(over="ignore", invalid="ignore"):
        for start, stop in pairwise(stops):
            blocks = (block(*span) for span in _blocks(start, stop, offset, coarse))
            legs.append(reduce(Passage.then, blocks))
            reached.append(reached[-1].then(legs[-1]).without_sum())
        for burn_in, n in windows:
            first, last = stops.index(burn_in), stops.index(n)
            whole = reduce(Passage.then, legs[first:last], reached[first])
            length = n - burn_in
            iterate, total = symmetric(whole.last_noise), symmetric(whole.sum_noise)
            means = whole.F @ start_error, whole.G @ start_error / length
            results.append(FiniteMoments(iterate, total / float(length) ** 2, *means))
    return results


def _blocks(start: int, stop: int, offset: float, coarse: bool) -> list[tuple[int, int]]:
    """(steps before, length) of each block. They shorten toward `stop`, which is remembered."""
    spans = []
    while start < stop:
        longest = _BLOCK_GROWTH * (start + offset)
        left = stop - start
        if coarse:
            longest = max(4 * longest, min(start + offset, left / 8))
        wanted = min(longest, max(0.75 * left, longest / 16), left)
        length = left if wanted == left else 1 << max(int(wanted).bit_length() - 1, 0)
        spans.append((start, length))
        start += length
    return spans
