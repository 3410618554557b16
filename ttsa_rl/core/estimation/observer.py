"""The part of the loop that gathers sums for Q, Γ and the bias. It never moves the iterates.

Each sample is put to the rule again at an expansion point near the solution. The expansion point is
held still, because the iterates react to the noise, which biases them and hides part of its
long-run variance.

- The answers' mean, weighted as if the expansion point's policy had drawn the samples, is how far
  the expansion point is from being a root.
- Their products give Γ: one step at a time, and summed over cycles. A cycle ends when the chain
  forgets its past (regeneration) or, failing that, is cut at a maximum length (batch means).
- A cycle's sum, times its summed sensitivity, gives the part of Q that comes from the policy
  changing what is sampled.
- Some samples are also tried with each coordinate perturbed in turn, which gives the rule's
  Jacobian. The perturbation is large enough to see a rule with jumps, such as a quantile's.
- Others are tried on both sides of the expansion point, at a probe as long as its likely error. The
  mean of the two, less the expansion point's answer, is how far the rule bends away from a straight
  line.
"""

from typing import NamedTuple

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.estimation.weights import ROW_SIZE, reweigh
from ttsa_rl.core.stepping.loop import Stepper
from ttsa_rl.core.stepping.rule import Rule
from ttsa_rl.core.stepping.state import Arrays
from ttsa_rl.jit.parts import borrows, inline, part, unless_none
from ttsa_rl.jit.terms import AddTo, Merged, Scaled, Sum, Term

# Rows of `matrices`. Jacobians are stored transposed, a row for each perturbed coordinate.
JACOBIAN, JACOBIAN_SQUARES, SAMPLING, ONE_STEP, LONG_RUN, LAGGED = range(6)
# Rows of `vectors`. The last two are not sums, but where this epoch's sums were taken.
PERTURBATIONS, LAG_PRODUCT, WEIGHTED, CURVATURE, TOUCHES, CUBES, EXPANSION_POINT, PROBE = range(8)
# Entries of `counts`. `SUMMED` counts the steps in `WEIGHTED`, which format 1 lacked.
STEPS, STEPS_IN_CYCLES, CYCLES, SUMMED, WEIGHT_SQUARES, PROBES = range(6)
# Rows of `scratch`.
_PROBED, _PERTURBED, PERTURBATION, _CYCLE, _LAST_CYCLE, _SENSITIVITY = range(6)
_DIFFERENCE, _BUFFER, _SPARE, _OPPOSITE, _RARITY = range(6, 11)
# Entries of `cursor`.
_CANDIDATES, _LENGTH, _HOME, _TURN, _WAS_CUT, _DOUBLINGS = range(6)
# Entries of `echo`: this cycle's summed response to the perturbation, the largest mean one so far,
# and how many cycles the perturbation has been on, should stay on, and has been off.
_HEARD, _LOUDEST, _HELD, _HOLD, _WAITED = range(5)
_FADED = 0.01
# A sample is restated at the expansion point, at the perturbed expansion point and at the two
# probes.
_SHADOWS = 4

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_THINNER = np.uint64(0x6A09E667F3BCC909)


@borrows
class Observer(NamedTuple):
    """A `Watcher`."""

    matrices: Array
    vectors: Array
    counts: Array
    scratch: Array
    cursor: Array
    candidates: Array  # The coordinates worth perturbing.
    shadows: Array  # The sampler's work, as it would be at each point where a sample is restated.
    weight: Array
    echo: Array
    # The size of every perturbation, or 0 for each coordinate's own.
    fixed_perturbation: float
    # Added to each coordinate's own, in proportion to its size.
    least: float
    # A trace remembers earlier parameters, so each point must see every sample of a cycle.
    remembers: bool
    # Whether a few samples get every perturbation, or every sample gets one. Errors cancel between
    # the columns of the first kind, as in I - γP, and that makes Q's inverse far more accurate.
    thin: bool
    # Two answers of a black box differ by their noise, which would drown the curvature.
    repeatable: bool

    def watch(self, stepper: Stepper, sample: object, r: int, n: int) -> None:
        rule, sampler = stepper.rule, stepper.rule.sampler
        scratch, cursor, counts = self.scratch[r], self.cursor[r], self.counts[r]
        regeneration_state = sampler.regeneration_state(sample)
        expansion_point = self.vectors[r, EXPANSION_POINT]
        self.end_cycle_if_due(regeneration_state, sampler.steered_from(rule.layout), r, n)
        restated = sampler.restate(rule.layout, expansion_point, sample, self.shadows[r, 0], 0)
        observed = rule.observe(expansion_point, restated, scratch[_BUFFER])
        observed.fold(1.0, 0, _Moments(observed, scratch[_CYCLE], self.matrices[r, ONE_STEP]))
        sampler.sensitivity(restated).fold(1.0, 0, AddTo(scratch[_SENSITIVITY]))
        weight = reweigh(
            self.weight[r], regeneration_state, sampler.likelihood_ratio(restated, sample), n
        )
        observed.fold(weight, 0, AddTo(self.vectors[r, WEIGHTED]))
        # Q is known well long before Γ is, so half a perturbation a sample is enough for it.
        # Samples that move rarely moved coordinates get more than their share, and count for less.
        lot, usual, chance = (np.uint64(n) * _THINNER >> np.uint64(11)) * 2.0**-53, 1.0, 1.0
        if self.thin:
            usual = 0.5 / cursor[_CANDIDATES]
            rarity = observed.fold(1.0, 0, _Rarity(self.vectors[r, TOUCHES], scratch[_RARITY]))
            chance = min(usual * (0.25 + 0.75 * rarity), 1.0)
        if lot < chance:
            given = rule.jacobian(expansion_point, restated)
            _differentiate(given, self, rule, sample, observed, usual / chance, r)
            cursor[_TURN] += not self.remembers
        if self.repeatable and (self.remembers or lot > 7 / 8):
            self.probe(rule, sample, observed, r)
        counts[STEPS] += 1
        counts[SUMMED] += 1
        counts[WEIGHT_SQUARES] += weight * weight
        cursor[_LENGTH] += 1

    def probe(self, rule: Rule, sample: object, observed: Term, r: int) -> None:
        curvature = AddTo(self.vectors[r, CURVATURE])
        observed.fold(-1.0, 0, curvature)
        for lane in range(2, 4):
            point = self.scratch[r, _PROBED if lane == 2 else _OPPOSITE]
            restated = rule.sampler.restate(rule.layout, point, sample, self.shadows[r, lane], lane)
            rule.observe(point, restated, self.scratch[r, _SPARE]).fold(0.5, 0, curvature)
        self.counts[r, PROBES] += 1

    def end_cycle_if_due(self, regeneration_state: int, steered: int, r: int, n: int) -> None:
        cursor, size = self.cursor[r], self.scratch.shape[2]
        length = cursor[_LENGTH]
        # Short cycles are merged, to spread the cost of their dense outer product.
        returned = regeneration_state == cursor[_HOME] and length >= size // 2
        if returned or (
            length % 16 == 0 and _is_overdue(length, regeneration_state, cursor[_DOUBLINGS], n)
        ):
            if self.remembers:
                self.follow_echo(returned, r)
            self.end_cycle(steered, r)
            # If it was cut, the present state is a draw from the visit frequencies, so likely a
            # better home.
            cursor[_HOME], cursor[_WAS_CUT] = max(regeneration_state, 0), not returned

    def end_cycle(self, steered: int, r: int) -> None:
        scratch, matrices = self.scratch[r], self.matrices[r]
        total, size = scratch[_CYCLE], self.scratch.shape[2]
        for i in range(size):
            _add_multiple(matrices[LONG_RUN, i], total[i], total)
        if self.cursor[r, _WAS_CUT]:
            for i in range(size):
                _add_multiple(matrices[LAGGED, i], scratch[_LAST_CYCLE, i], total)
        for j in range(size - steered):
            _add_multiple(matrices[SAMPLING, steered + j], scratch[_SENSITIVITY, j], total)
        for i in range(size):
            self.vectors[r, LAG_PRODUCT, i] += total[i] * scratch[_LAST_CYCLE, i]
            self.vectors[r, CUBES, i] += total[i] * total[i] * total[i]
            scratch[_LAST_CYCLE, i] = total[i]
            total[i] = scratch[_SENSITIVITY, i] = 0.0
        self.counts[r, STEPS_IN_CYCLES] += self.cursor[r, _LENGTH]
        self.counts[r, CYCLES] += 1
        self.cursor[r, _LENGTH] = 0

    def follow_echo(self, forgotten: bool, r: int) -> None:
        """A memory goes on answering a perturbation that has ended, and that is part of Q.

        So the next coordinate's turn comes only once the echo has faded. It is then held for as
        long as that took.
        """
        echo, shadows = self.echo[r], self.shadows[r]
        heard, echo[_HEARD] = echo[_HEARD] / max(self.cursor[r, _LENGTH], 1), 0.0
        lingers = False
        for i in range(shadows.shape[1]):
            lingers |= shadows[1, i] != shadows[0, i] and not forgotten
        if not echo[_WAITED]:
            echo[_HELD], echo[_LOUDEST] = echo[_HELD] + 1, max(echo[_LOUDEST], heard)
        elif heard <= _FADED * echo[_LOUDEST]:
            lingers = False
        if lingers:
            echo[_WAITED] += echo[_HELD] >= echo[_HOLD]
            return
        echo[_HOLD], echo[_WAITED], echo[_HELD], echo[_LOUDEST] = echo[_WAITED], 0.0, 0.0, 0.0
        for i in range(shadows.shape[1]):
            shadows[1, i] = shadows[0, i]
        self.cursor[r, _TURN] += 1


@inline
def _is_overdue(length: int, regeneration_state: int, doublings: int, n: int) -> bool:
    """Before doublings, a cycle may last n^0.4 steps, or 4√n if the chain may yet return home.

    This is solved for n, since the compiler would take a power of n at every step.
    """
    undoubled = length / (1 << doublings)
    return n < undoubled**2 * (np.sqrt(undoubled) if regeneration_state < 0 else 1 / 16)


def new_arrays(start: Array, work: Array) -> Arrays:
    """The observer's state, for replicas with these starts and this sampler's work."""
    replicas, size = start.shape
    arrays = {
        "matrices": np.zeros((replicas, 6, size, size)),
        "vectors": np.zeros((replicas, 8, size)),
        "counts": np.zeros((replicas, 6)),
        "scratch": np.zeros((replicas, 11, size)),
        "cursor": np.zeros((replicas, 6), dtype=np.int64),
        "candidates": np.zeros((replicas, size), dtype=np.int64),
        "shadows": np.stack([work] * _SHADOWS, axis=1),
        "weight": np.zeros((replicas, ROW_SIZE)),
        "echo": np.zeros((replicas, 5)),
    }
    set_expansion_point(arrays, start, np.zeros_like(start), np.ones(start.shape, dtype=bool))
    return arrays


def set_expansion_point(
    arrays: Arrays, expansion_point: Array, probe: Array, worth_perturbing: Array
) -> None:
    scratch, vectors = arrays["scratch"], arrays["vectors"]
    vectors[:, EXPANSION_POINT] = expansion_point
    vectors[:, PROBE] = probe
    scratch[:, _PERTURBED] = expansion_point
    scratch[:, _PROBED], scratch[:, _OPPOSITE] = expansion_point + probe, expansion_point - probe
    # What is left of the last perturbation would be taken for an answer to the next.
    arrays["shadows"][:, 1] = arrays["shadows"][:, 0]
    arrays["cursor"][:, _TURN] += arrays["echo"][:, _HELD] > 0
    arrays["echo"][:, [_HEARD, _LOUDEST, _HELD, _WAITED]] = 0
    arrays["candidates"][:] = np.argsort(~worth_perturbing, axis=1, kind="stable")
    arrays["cursor"][:, _CANDIDATES] = np.maximum(worth_perturbing.sum(axis=1), 1)


def set_rarity(arrays: Arrays, recent: Array, steps: Array) -> None:
    """From the touches in so many steps. A sample's coordinates have a total of 1 on average."""
    moving = np.maximum(np.count_nonzero(recent, axis=1), 1)
    arrays["scratch"][:, _RARITY] = (steps / moving)[:, None] / np.maximum(recent, 1)


def fit_batches(arrays: Arrays, correlation: Array, cycles: Array, n: int) -> None:
    """Double the batches while successive ones are correlated, as long as a hundred fit the run."""
    doublings, noise = arrays["cursor"][:, _DOUBLINGS], 1 / np.sqrt(np.maximum(cycles, 1))
    doublings += correlation > 0.1 + 2 * noise
    doublings -= correlation + noise < 0.05
    doublings[:] = doublings.clip(0, max(int(np.log2(n**0.6 / 100)), 0))


def observer_on(settings: tuple[float, float, bool, bool, bool], arrays: Arrays) -> Observer:
    """`settings` are its last five fields."""
    return Observer._make([*(arrays[name] for name in Observer._fields[:-5]), *settings])


def _by_perturbing(
    given: None, self: Observer, rule: Rule, sample: object, seen: Term, weight: float, r: int
) -> None:
    scratch, matrices, count = self.scratch[r], self.matrices[r], self.cursor[r, _CANDIDATES]
    # Golden-ratio steps visit the coordinates evenly, and fall into step with no period.
    phase = np.int64((np.uint64(self.cursor[r, _TURN]) * _GOLDEN) >> np.uint64(32))
    first = 0 if self.thin else phase * count >> 32
    # Either sign in turn, so that curvature cancels.
    sign = 1.0 - 2.0 * ((phase if self.thin else phase * count) >> 31 & 1)
    on = 0.0 if self.echo[r, _WAITED] else 1.0
    for place in range(first, count if self.thin else first + 1):
        j, perturbed = self.candidates[r, place], scratch[_PERTURBED]
        centre = self.vectors[r, EXPANSION_POINT, j]
        perturbation = sign * (
            self.fixed_perturbation
            or scratch[PERTURBATION, j] + self.least * (1 + abs(centre))
            or 1e-6
        )
        perturbed[j] = centre + on * perturbation
        restated = rule.sampler.restate(rule.layout, perturbed, sample, self.shadows[r, 1], 1)
        moved = rule.observe(perturbed, restated, scratch[_SPARE])
        perturbed[j] = centre
        slope = Merged(Sum(moved, Scaled(-1.0, seen)), scratch[_DIFFERENCE])
        self.echo[r, _HEARD] += slope.fold(
            1 / perturbation,
            0,
            _Powers(matrices[JACOBIAN, j], matrices[JACOBIAN_SQUARES, j], weight),
        )
        self.vectors[r, PERTURBATIONS, j] += on * weight


@unless_none(_by_perturbing)
def _differentiate(
    given: Array, self: Observer, rule: Rule, sample: object, seen: Term, weight: float, r: int
) -> None:
    size = self.scratch.shape[2]
    if len(given) != size or len(given[0]) != size:
        raise InputError("jacobian() must return a square matrix, one row for each of (X, Y).")
    for j in range(size):
        self.vectors[r, PERTURBATIONS, j] += weight
        for i in range(size):
            self.matrices[r, JACOBIAN, j, i] += weight * given[i][j]
            self.matrices[r, JACOBIAN_SQUARES, j, i] += weight * given[i][j] ** 2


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
    weight: float

    def put(self, i: int, value: float) -> float:
        self.total[np.uintp(i)] += self.weight * value
        self.squares[np.uintp(i)] += self.weight * value * value
        return abs(value)


@part
class _Rarity(NamedTuple):
    touches: Array
    rarity: Array

    def put(self, i: int, value: float) -> float:
        if value == 0.0:
            return 0.0
        self.touches[np.uintp(i)] += 1
        return self.rarity[np.uintp(i)]
