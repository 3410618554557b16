"""The part of the loop that gathers sums for Q and Γ. It never touches the run's own state.

Each sample is put to the rule again at an anchor, and some also at the anchor with one coordinate
nudged. The anchor is a recent average, held still, because the iterates themselves react to the
noise and would hide part of its long-run variance.

- The difference of the two gives one column of the rule's Jacobian. The nudge is about as large
  as the iterates' own wandering, so that it also sees a rule with jumps, such as a quantile's.
- The first gives Γ: one step at a time, and summed over cycles. A cycle ends when the chain
  forgets its past (regeneration) or, failing that, at a maximum length (batch means).
- A cycle's sum, times its summed sensitivity to μ, gives the part of Q that comes from μ
  changing what is sampled.
"""

from typing import NamedTuple

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.protocols import Arrays
from ttsa_rl.core.rule import Rule
from ttsa_rl.jit.parts import inline, part, unless_none
from ttsa_rl.jit.terms import AddTo, Merged, Scaled, Sum, Term

# Rows of `matrices`. Jacobians are stored transposed, a row for each nudged coordinate.
JACOBIAN, JACOBIAN_SQUARES, SAMPLING, ONE_STEP, LONG_RUN = range(5)
# Rows of `vectors`.
NUDGES, LAG_PRODUCT = range(2)
# Entries of `counts`.
STEPS, STEPS_IN_CYCLES, CYCLES = range(3)
# Rows of `scratch`.
ANCHOR, NUDGED, _SPREAD, _CYCLE, _LAST_CYCLE, _SENSITIVITY, _DIFFERENCE, _BUFFER, _SPARE = range(9)
# Entries of `cursor`.
CANDIDATES, _LENGTH, _HOME, _TURN = range(4)

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_THINNER, _THIRD = np.uint64(0x6A09E667F3BCC909), np.uint64(2**64 // 3)


@part
class Observer(NamedTuple):
    """A `Watcher`."""

    matrices: Array
    vectors: Array
    counts: Array
    scratch: Array
    cursor: Array
    candidates: Array  # The coordinates worth nudging.
    shadows: Array  # The sampler's work, as it would be at the anchor and at the nudged anchor.
    # The size of a nudge, or 0 to follow the iterates' spread.
    probe: float
    # A trace remembers earlier parameters, so one nudge must last a whole cycle.
    hold_nudge: bool
    # Q is known well long before Γ is, so one sample in three is usually enough for it.
    thin: bool

    def watch(self, rule: Rule, sample: object, r: int, n: int) -> None:
        scratch, cursor = self.scratch[r], self.cursor[r]
        self.end_cycle_if_due(rule.sampler.landmark(sample), rule.layout.theta_dim, r, n)
        anchor = scratch[ANCHOR]
        restated = rule.sampler.restate(rule.layout, anchor, sample, self.shadows[r, 0], 0)
        observed = rule.observe(anchor, restated, scratch[_BUFFER])
        observed.fold(1.0, 0, _Moments(observed, scratch[_CYCLE], self.matrices[r, ONE_STEP]))
        rule.sampler.sensitivity(restated).fold(1.0, 0, AddTo(scratch[_SENSITIVITY]))
        if not self.thin or np.uint64(n) * _THINNER < _THIRD:
            _differentiate(rule.jacobian(anchor, restated), self, rule, sample, observed, r)
            cursor[_TURN] += not self.hold_nudge
        self.counts[r, STEPS] += 1
        cursor[_LENGTH] += 1

    def end_cycle_if_due(self, landmark: int, theta_dim: int, r: int, n: int) -> None:
        cursor, size = self.cursor[r], self.scratch.shape[2]
        length = cursor[_LENGTH]
        # Short cycles are merged, to spread the cost of their dense outer product.
        if landmark == cursor[_HOME] and length >= size // 2:
            self.end_cycle(theta_dim, r)
        elif length % 16 == 0 and length > (n**0.4 if landmark < 0 else 4 * np.sqrt(n)):
            self.end_cycle(theta_dim, r)
            # The present state is a draw from the visit frequencies, so likely a better home.
            cursor[_HOME] = max(landmark, 0)

    def end_cycle(self, theta_dim: int, r: int) -> None:
        scratch, matrices = self.scratch[r], self.matrices[r]
        total, size = scratch[_CYCLE], self.scratch.shape[2]
        for i in range(size):
            _add_multiple(matrices[LONG_RUN, i], total[i], total)
        for j in range(size - theta_dim):
            _add_multiple(matrices[SAMPLING, theta_dim + j], scratch[_SENSITIVITY, j], total)
        for i in range(size):
            self.vectors[r, LAG_PRODUCT, i] += total[i] * scratch[_LAST_CYCLE, i]
            scratch[_LAST_CYCLE, i] = total[i]
            total[i] = scratch[_SENSITIVITY, i] = 0.0
        self.counts[r, STEPS_IN_CYCLES] += self.cursor[r, _LENGTH]
        self.counts[r, CYCLES] += 1
        self.cursor[r, _LENGTH] = 0
        if self.hold_nudge:
            self.cursor[r, _TURN] += 1


def new_arrays(start: Array, work: Array) -> Arrays:
    """The observer's state, for replicas with these starts and this sampler's work."""
    replicas, size = start.shape
    arrays = {
        "matrices": np.zeros((replicas, 5, size, size)),
        "vectors": np.zeros((replicas, 2, size)),
        "counts": np.zeros((replicas, 3)),
        "scratch": np.zeros((replicas, 9, size)),
        "cursor": np.zeros((replicas, 4), dtype=np.int64),
        "candidates": np.zeros((replicas, size), dtype=np.int64),
        "shadows": np.stack([work, work], axis=1),
    }
    set_anchor(arrays | {"z": start}, start, np.ones((replicas, size), dtype=bool))
    return arrays


def set_anchor(arrays: Arrays, anchor: Array, worth_nudging: Array) -> None:
    scratch = arrays["scratch"]
    scratch[:, ANCHOR] = scratch[:, NUDGED] = anchor
    scratch[:, _SPREAD] = 0.7 * scratch[:, _SPREAD] + 0.3 * np.abs(arrays["z"] - anchor)
    arrays["candidates"][:] = np.argsort(~worth_nudging, axis=1, kind="stable")
    arrays["cursor"][:, CANDIDATES] = np.maximum(worth_nudging.sum(axis=1), 1)


def observer_on(probe: float, hold: bool, thin: bool, arrays: Arrays) -> Observer:
    return Observer._make([*(arrays[name] for name in Observer._fields[:7]), probe, hold, thin])


def _by_nudging(
    given: None, self: Observer, rule: Rule, sample: object, seen: Term, r: int
) -> None:
    scratch, matrices = self.scratch[r], self.matrices[r]
    # Golden-ratio steps visit the coordinates evenly, and fall into step with no period.
    phase = (np.uint64(self.cursor[r, _TURN]) * _GOLDEN) >> np.uint64(32)
    spread = np.int64(phase) * self.cursor[r, CANDIDATES]
    j = self.candidates[r, spread >> 32]
    nudged, centre = scratch[NUDGED], scratch[ANCHOR, j]
    # Either sign in turn, so that curvature cancels.
    nudge = self.probe if self.probe else scratch[_SPREAD, j] / 2 + 1e-6 * (1 + abs(centre))
    nudge *= 1.0 - 2.0 * ((spread >> 31) & 1)
    nudged[j] = centre + nudge
    restated = rule.sampler.restate(rule.layout, nudged, sample, self.shadows[r, 1], 1)
    moved = rule.observe(nudged, restated, scratch[_SPARE])
    nudged[j] = centre
    slope = Merged(Sum(moved, Scaled(-1.0, seen)), scratch[_DIFFERENCE])
    slope.fold(1 / nudge, 0, _Powers(matrices[JACOBIAN, j], matrices[JACOBIAN_SQUARES, j]))
    self.vectors[r, NUDGES, j] += 1


@unless_none(_by_nudging)
def _differentiate(
    given: Array, self: Observer, rule: Rule, sample: object, seen: Term, r: int
) -> None:
    size = self.scratch.shape[2]
    if len(given) != size or len(given[0]) != size:
        raise InputError("jacobian() must return a square matrix, one row for each of (X, Y).")
    for j in range(size):
        self.vectors[r, NUDGES, j] += 1
        for i in range(size):
            self.matrices[r, JACOBIAN, j, i] += given[i][j]
            self.matrices[r, JACOBIAN_SQUARES, j, i] += given[i][j] ** 2


@inline
def _add_multiple(target: Array, factor: float, values: Array) -> None:
    if factor != 0.0:
        for i in range(len(target)):
            target[i] += factor * values[i]


@part
class _Moments(NamedTuple):
    observed: Term
    total: Array
    products: Array

    def put(self, i: int, value: float) -> float:
        self.total[np.uintp(i)] += value
        return self.observed.fold(value, 0, AddTo(self.products[np.uintp(i)]))


@part
class _Powers(NamedTuple):
    total: Array
    squares: Array

    def put(self, i: int, value: float) -> float:
        self.total[np.uintp(i)] += value
        self.squares[np.uintp(i)] += value * value
        return 0.0
