"""Where some blocks come to rest while the others are held still, for many points at once.

Newton's method goes first, and is believed only where the field is nearly linear along its step.
Elsewhere each coordinate follows the sign of its own mean, by strides that grow until it overshoots
(Riedmiller and Braun's Rprop). That needs no slopes, so it also serves a rule that jumps.
"""

from collections.abc import Sequence

import numpy as np

from ttsa_rl._errors import AssumptionError, OutOfReach, TooLarge
from ttsa_rl._inputs import Array
from ttsa_rl.core.field import field_of, standard_error
from ttsa_rl.core.spec import Spec
from ttsa_rl.theory.blocks import Block

_MOST_COORDINATES, _MOST_SECONDS, _MOST_FLOATS = 2000, 60, 4e6
_NEWTON_STEPS, _MOST_STRIDES, _ROUNDS = 10, 600, 3
# Shares of a coordinate's size: for a slope, and for a look to either side.
_NARROW, _WIDE = 1e-6, 0.03
# A block that has gone so many times its size is not coming back.
_FAR = 1e15
# The step whose projection shows where a constraint pushes back. Any gives the same rest.
_TRIAL_STEP = 1e-3


class Equilibria:
    """Methods take and give whole rows of z, of which only the coordinates of `blocks` change."""

    def __init__(self, spec: Spec, blocks: Sequence[Block]) -> None:
        self._spec, self._blocks = spec, blocks
        self._free = spec.blocks.coordinates([block.place for block in blocks])
        self.field = field = field_of(spec)
        self._samples = field.counts[0]
        # Of the differences that turn the field's error into an equilibrium's.
        self._widths: Array | None = None
        slow = len(self._free) * field.counts[-1] * field.seconds > _MOST_SECONDS / _NEWTON_STEPS
        if slow or len(self._free) > _MOST_COORDINATES:
            raise TooLarge(
                f"An equilibrium in {len(self._free):,} coordinates would take too long to find. "
                "Use fewer features."
            )

    def precisely(self, z: Array) -> tuple[Array, float]:
        """The one that z leads to, with its standard error. The field stays centred there.

        A search is precise to a share of its own way, so each round begins where the last ended.
        """
        # A rule that fails where it was asked is to say so itself.
        self.field.at(rest := z[None], self.field.counts[0])
        for attempt in range(_ROUNDS):
            self._samples = self.field.counts[-1 if attempt else 0]
            rest, found = self._solved(rest, 1e-7)
            if _has_run_away(z[None], rest)[0] or (found[0] and self.field.is_exact):
                break
            if not attempt:
                self.field.centre_on(rest[0])
        if not found[0]:
            raise self._why_not(z, rest[0])
        self._widths = self._widths_at(rest)
        return rest[0], float(self._errors(rest)[0])

    def of_rows(self, z: Array, share: float) -> tuple[Array, Array]:
        """The same for each row, or NaN. Samples are added until a standard error is within this
        share of the row's distance from its equilibrium, or there are no more."""
        floats = (len(self._free) + 1) * z.shape[1] * 20
        if len(z) > 1 and len(z) * floats > _MOST_FLOATS:
            first, second = (self.of_rows(half, share) for half in np.array_split(z, 2))
            return np.vstack([first[0], second[0]]), np.append(first[1], second[1])
        rest, errors = np.full(z.shape, np.nan), np.full(len(z), np.inf)
        rows = np.flatnonzero(np.isfinite(z).all(axis=1))
        for samples in self.field.counts:
            if len(rows):
                self._samples = samples
                ends, found = self._solved(np.where(np.isnan(rest), z, rest)[rows], 1e-4)
                rest[rows[found]], errors[rows[found]] = ends[found], self._errors(ends[found])
                rows = rows[~(errors[rows] <= share * np.linalg.norm(rest - z, axis=1)[rows])]
        return rest, errors

    @np.errstate(all="ignore")
    def _solved(self, z: Array, first_stride: float) -> tuple[Array, Array]:
        """Where the search ended, and whether that is an equilibrium."""
        zero, is_zero, attracts = self._newton(z)
        rest, found = zero.copy(), is_zero & attracts
        if len(rows := np.flatnonzero(~found)):
            ends, settled = self._followed(z[rows], first_stride)
            polished, smooth, _ = self._newton(ends)
            smooth &= ~_has_run_away(z[rows], ends)
            rest[rows] = np.where(smooth[:, None], polished, ends)
            found[rows] = smooth | (settled & self._rests(ends))
            # A zero that repels is still a zero, if the flow leads to no other.
            repelled = ~found & is_zero
            rest[repelled], found[repelled] = zero[repelled], True
        if self._spec.projects:
            rest[:, self._free] += self._pushed_back(rest)
        return rest, found

    def _newton(self, start: Array) -> tuple[Array, Array, Array]:
        """Its last point, whether that is a zero, and whether the field there attracts."""
        z, rows, free = start.copy(), np.arange(len(start)), self._free
        found, attracts = np.zeros((2, len(z)), dtype=bool)
        for _ in range(_NEWTON_STEPS):
            if not len(rows):
                break
            here = z[rows]
            f, slope = self._slopes(here, _NARROW * (1 + np.abs(here[:, free])))
            step = -_times(inverse := _inverse(slope), f)
            half, whole = (self._mean(self._moved(here, share * step)) for share in (0.5, 1))
            left, bend = -_times(inverse, whole), _times(inverse, 4 * half - 2 * f)
            # A large coordinate's step must not hide that a small one's is wrong.
            sizes = np.abs(here[:, free] + step)
            size = np.abs(step) + np.minimum(_size(step)[:, None], sizes)
            rounding = 1e-11 * sizes + 1e-14 * _size(sizes)[:, None]
            trusted = np.maximum(_size(left), _size(bend)) <= 0.4 * _size(step) + _size(rounding)
            # A singular slope leaves some of f as it is, wherever the block goes.
            slack = 1e-4 * _times(np.abs(slope), size + rounding)
            trusted &= np.all(np.abs(f + _times(slope, step)) <= slack, axis=1)
            z[rows[trusted]] = self._moved(here, step + left)[trusted]
            done = trusted & np.all(np.abs(left) <= self._resolution**0.5 * size + rounding, axis=1)
            rates = np.linalg.eigvals(slope[done])
            found[rows[done]] = True
            attracts[rows[done]] = rates.real.max(axis=1) <= 1e-7 * np.abs(rates).max(axis=1)
            rows = rows[trusted & ~done]
        return z, found, attracts

    def _followed(self, start: Array, first_stride: float) -> tuple[Array, Array]:
        """Where the strides lead, and whether they have died out there."""
        z, before, rows, free = start.copy(), start.copy(), np.arange(len(start)), self._free
        strides = first_stride * (1e-2 + np.abs(start[:, free]))
        near = 10 * strides
        headings, settled = np.zeros(strides.shape), np.zeros(len(z), dtype=bool)
        for _ in range(_MOST_STRIDES):
            f = self._mean(z[rows])
            # A stride out of the rule's domain is taken again, at half its length.
            outside = ~np.isfinite(f).all(axis=1, keepdims=True)
            before[rows] = np.where(outside, before[rows], z[rows])
            # Where the field is lost in rounding it has no zero, so a coordinate carries on.
            signs = np.where(outside | (f == 0), headings[rows], np.sign(f))
            strides[rows] *= np.where(outside | (signs == -headings[rows]), 0.5, 1.3)
            # Rules often have a pole at zero, so it is approached by halves before it is crossed.
            toward = -signs * before[rows][:, free]
            longest = np.where(toward > near[rows], toward / 2, np.inf)
            strides[rows] = np.minimum(strides[rows], longest)
            z[rows], headings[rows] = self._moved(before[rows], signs * strides[rows]), signs
            way, rounding = _size((z - start)[rows])[:, None], 1e-13 * np.abs(z[rows][:, free])
            slight = strides[rows] < self._resolution * way + rounding + 1e-30
            settled[rows] = np.all(slight | (signs == 0), axis=1)
            rows = rows[~(settled[rows] | _has_run_away(start[rows], z[rows]))]
            if not len(rows):
                break
        return z, settled

    def _rests(self, z: Array) -> Array:
        """Whether the field is slight beside its size nearby, or beside its own error."""
        batches, reach = self._batches(z), _WIDE * (1 + np.abs(z[:, self._free]))
        aside = reach * np.random.default_rng(0).uniform(0.5, 1, len(self._free))
        nearby = np.fmin(*(_size(self._mean(self._moved(z, way))) for way in (aside, -aside)))
        allowed = 0.01 * nearby[:, None] + 3 * standard_error(batches)
        return np.all(np.abs(batches.mean(axis=0)) < allowed, axis=1)

    def _errors(self, z: Array) -> Array:
        """The standard error of each equilibrium, as a distance."""
        if self.field.is_exact or not len(z):
            return np.zeros(len(z))
        widths = _WIDE * (1 + np.abs(z[:, self._free])) if self._widths is None else self._widths
        moves = _times(_inverse(self._slopes(z, widths)[1]), self._batches(z))
        return np.linalg.norm(standard_error(moves), axis=1)

    @np.errstate(all="ignore")
    def _widths_at(self, z: Array) -> Array:
        """Over which the field changes by some tens of its standard errors, whatever the units."""
        widths = _WIDE * (1 + np.abs(z[:, self._free]))
        wanted = 30 * standard_error(self._batches(z))
        for _ in range(8 * bool(wanted.any())):
            change = np.abs(np.diagonal(self._slopes(z, widths)[1], axis1=1, axis2=2)) * widths
            factors = np.where(wanted > 0, wanted / change, 1).clip(1e-3, 10)
            if np.all(np.abs(np.log(factors)) < 1):
                break
            widths = widths * factors
        return widths

    def _why_not(self, start: Array, end: Array) -> AssumptionError:
        block = self._blocks[0]
        symbol = block.symbol
        mean = "fg"[block.place] if block.place < 2 else f"{symbol}'s mean"
        f, slope = self._slopes(start[None], _WIDE * (1 + np.abs(start[None, self._free])))
        if not np.isfinite(f).all():
            return AssumptionError(f"No equilibrium can be sought: {mean} is not finite at first.")
        runs_away = _has_run_away(start[None], end[None])[0]
        if runs_away and not slope.any():
            return AssumptionError(
                f"There is no equilibrium: {mean} is not zero, and does not depend on {symbol}. "
                "Only the other block can bring it to zero, so hold this one still instead."
            )
        if runs_away or _size(self._mean(end[None])) < 1e-9 * _size(f):
            return AssumptionError(
                f"There is no equilibrium: {mean} drives {symbol} away without end. A softmax "
                "actor does that at temperature 0, so give it one, such as 0.5. So do values that "
                "add up without a discount."
            )
        return OutOfReach(
            f"No equilibrium was found: the search for {symbol} stopped where {mean} is not zero. "
            f"It may jump past zero there, as a greedy choice does, or {symbol} may circle."
        )

    @property
    def _resolution(self) -> float:
        """The relative precision that is worth seeking."""
        return 1e-4 if self._samples > 100 else 1e-10

    def _batches(self, z: Array) -> Array:
        """The field in the free coordinates, less what `project` would take back."""
        try:
            batches = self.field.at(z, self._samples)[..., self._free]
        # Plain Python raises where compiled code gives NaN.
        except (ArithmeticError, ValueError):
            if len(z) == 1:
                return np.full((1, 1, len(self._free)), np.nan)
            return np.hstack(np.broadcast_arrays(*(self._batches(own[None]) for own in z)))
        if not self._spec.projects:
            return batches
        ahead = self._moved(z, _TRIAL_STEP * batches.mean(axis=0))
        return batches + self._pushed_back(ahead) / _TRIAL_STEP

    def _mean(self, z: Array) -> Array:
        return self._batches(z).mean(axis=0)

    def _slopes(self, z: Array, widths: Array) -> tuple[Array, Array]:
        """The field and its Jacobian in the free coordinates, for each row."""
        count = len(self._free)
        points = z[:, None].repeat(count + 1, axis=1)
        points[:, 1 + np.arange(count), self._free] += widths
        f = self._mean(points.reshape(-1, z.shape[1])).reshape(len(z), count + 1, count)
        slope = (f[:, 1:] - f[:, :1]).mT / widths[:, None]
        return f[:, 0], np.nan_to_num(slope, posinf=0, neginf=0)

    def _moved(self, z: Array, by: Array) -> Array:
        moved = z.copy()
        moved[:, self._free] += np.nan_to_num(by)
        return moved

    def _pushed_back(self, z: Array) -> Array:
        return (np.array([*map(self._spec.projected, z)]) - z)[:, self._free]


def _has_run_away(start: Array, end: Array) -> Array:
    return ~(_size(end - start) < _FAR * (1 + _size(start)))


def _inverse(slope: Array) -> Array:
    """Rows are scaled first, or a rare state's would pass for a null direction."""
    sizes = np.abs(slope).max(axis=2, keepdims=True)
    sizes[sizes == 0] = 1
    return np.linalg.pinv(slope / sizes, rtol=1e-8) / sizes.mT


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _size(vectors: Array) -> Array:
    return np.abs(vectors).max(axis=1)
