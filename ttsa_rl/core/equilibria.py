"""Where some blocks come to rest while the others are held still, for many points at once.

Newton's method goes first, and is believed only where the field is nearly linear along its step.
Elsewhere each coordinate follows the sign of its own mean, by strides that grow until it overshoots
(Riedmiller and Braun's Rprop). That needs no slopes, so it also serves a rule that jumps.
"""

from collections.abc import Sequence

import numpy as np

from ttsa_rl._errors import AssumptionError, OutOfReach, TooLarge
from ttsa_rl._inputs import Array
from ttsa_rl.core.definition import Definition
from ttsa_rl.core.field import field_of, standard_error
from ttsa_rl.core.spec import Spec
from ttsa_rl.theory.blocks import Block

_MOST_COORDINATES, _MOST_SECONDS, _MOST_FLOATS = 2000, 60, 4e6
_NEWTON_STEPS, _MOST_STRIDES = 10, 400
# Shares of a coordinate's size: for a slope, and for a look to either side.
_NARROW, _WIDE = 1e-6, 0.03
# A block that has gone so many times its size is not coming back.
_FAR = 1e15


class Equilibria:
    """Methods take and give whole rows of z, of which only the coordinates of `blocks` change."""

    def __init__(self, spec: Spec, blocks: Sequence[Block]) -> None:
        self._spec, self._blocks = spec, blocks
        self._free = spec.blocks.coordinates([block.place for block in blocks])
        self._projects = type(spec.rule).project is not Definition.project
        self.field = field = field_of(spec)
        self._samples = field.counts[0]
        slow = len(self._free) * field.counts[-1] * field.seconds > _MOST_SECONDS / _NEWTON_STEPS
        if slow or len(self._free) > _MOST_COORDINATES:
            raise TooLarge(
                f"An equilibrium in {len(self._free):,} coordinates would take too long to find. "
                "Use fewer features."
            )

    def precisely(self, z: Array) -> tuple[Array, float]:
        """The one that z leads to, with its standard error. The field stays centred there."""
        self._samples = self.field.counts[0]
        rest, found = self._solved(z[None])
        if not found[0]:
            self._samples = self.field.counts[-1]
            rest, found = self._solved(z[None])
        if found[0] and self._errors(rest)[0]:
            self.field.centre_on(rest[0])
            self._samples = self.field.counts[-1]
            rest, found = self._solved(rest)
        if not found[0]:
            raise self._why_not(z, rest[0])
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
                ends, found = self._solved(np.where(np.isnan(rest), z, rest)[rows])
                rest[rows[found]], errors[rows[found]] = ends[found], self._errors(ends[found])
                rows = rows[~(errors[rows] <= share * np.linalg.norm(rest - z, axis=1)[rows])]
        return rest, errors

    @np.errstate(all="ignore")
    def _solved(self, z: Array) -> tuple[Array, Array]:
        """Where the search ended, and whether that is an equilibrium."""
        zero, is_zero, attracts = self._newton(z)
        rest, found = zero.copy(), is_zero & attracts
        if len(rows := np.flatnonzero(~found)):
            ends, settled = self._followed(z[rows])
            polished, smooth, _ = self._newton(ends)
            smooth &= _size(ends - z[rows]) < _FAR * (1 + _size(z[rows]))
            rest[rows] = np.where(smooth[:, None], polished, ends)
            found[rows] = smooth | (settled & self._rests(ends))
            # A zero that repels is still a zero, if the flow leads to no other.
            repelled = ~found & is_zero
            rest[repelled], found[repelled] = zero[repelled], True
        return rest, found

    def _newton(self, start: Array) -> tuple[Array, Array, Array]:
        """Its last point, whether that is a zero, and whether the field there attracts."""
        z, rows, free = start.copy(), np.arange(len(start)), self._free
        found, attracts = np.zeros((2, len(z)), dtype=bool)
        for _ in range(_NEWTON_STEPS):
            if not len(rows):
                break
            f, slope = self._slopes(here := z[rows], _NARROW)
            step = -_times(inverse := _inverse(slope), f)
            half, whole = (self._mean(self._moved(here, share * step)) for share in (0.5, 1))
            left, bend = -_times(inverse, whole), _times(inverse, 4 * half - 2 * f)
            size, rounding = _size(step), 1e-11 * _size(here[:, free] + step)
            trusted = np.maximum(_size(left), _size(bend)) <= 0.4 * size + rounding
            # A singular slope leaves some of f as it is, wherever the block goes.
            slack = 1e-4 * _times(np.abs(slope), (size + rounding)[:, None] + 0 * step)
            trusted &= np.all(np.abs(f + _times(slope, step)) <= slack, axis=1)
            z[rows[trusted]] = self._moved(here, step + left)[trusted]
            done = trusted & (_size(left) <= self._resolution**0.5 * size + rounding)
            rates = np.linalg.eigvals(slope[done])
            found[rows[done]] = True
            attracts[rows[done]] = rates.real.max(axis=1) <= 1e-7 * np.abs(rates).max(axis=1)
            rows = rows[trusted & ~done]
        if self._projects:
            found[found] = [self._spec.allows(own) for own in z[found]]
        return z, found, attracts

    def _followed(self, start: Array) -> tuple[Array, Array]:
        """Where the strides lead, and whether they have died out there."""
        z, rows, first = start.copy(), np.arange(len(start)), start[:, self._free]
        strides, headings = 1e-2 * (1 + np.abs(first)), np.zeros(first.shape)
        settled = np.zeros(len(z), dtype=bool)
        for _ in range(_MOST_STRIDES):
            signs = np.sign(self._mean(here := z[rows]))
            # Where the field is lost in rounding it has no zero, so a coordinate carries on.
            signs = np.where(signs == 0, headings[rows], signs)
            strides[rows] *= np.where(signs == -headings[rows], 0.5, 1.2)
            z[rows] = self._allowed(self._moved(here, signs * strides[rows]))
            now, headings[rows] = z[rows][:, self._free], signs
            strides[rows] *= np.where(now == here[:, self._free], 0.4, 1)
            reach = np.abs(now) + _size(now - first[rows])[:, None]
            moving = (strides[rows] > self._resolution * reach) & (signs != 0)
            moving &= strides[rows] > 1e-30
            settled[rows] = ~moving.any(axis=1)
            rows = rows[~settled[rows] & (_size(now) < 10 * _FAR * (1 + _size(start[rows])))]
            if not len(rows):
                break
        return z, settled

    def _rests(self, z: Array) -> Array:
        """Whether the field is slight beside its size nearby, wherever no bound holds it."""
        batches = self.field.at(z, self._samples)[..., self._free]
        f, reach = batches.mean(axis=0), _WIDE * (1 + np.abs(z[:, self._free]))
        aside = reach * np.random.default_rng(0).uniform(0.5, 1, len(self._free))
        nearby = np.minimum(*(_size(self._mean(self._moved(z, way))) for way in (aside, -aside)))
        pushed = self._allowed(self._moved(z, np.sign(f) * aside))
        held = np.abs(pushed - z)[:, self._free] <= 1e-6 * reach
        slight = np.abs(f) < 0.01 * nearby[:, None] + 3 * standard_error(batches)
        return np.all(held | slight, axis=1)

    def _errors(self, z: Array) -> Array:
        """The standard error of each equilibrium, as a distance."""
        if self.field.most == 1 or not len(z):
            return np.zeros(len(z))
        batches = self.field.at(z, self._samples)[..., self._free]
        # Without common random numbers, only a wide difference stands out from the noise.
        slope = self._slopes(z, _WIDE if self._spec.repeatable else 10 * _WIDE)[1]
        errors = np.linalg.norm(standard_error(_times(_inverse(slope), batches)), axis=1)
        return errors * (errors > 1e-12 * (1 + _size(z)))

    def _why_not(self, start: Array, end: Array) -> AssumptionError:
        block = self._blocks[0]
        mean, symbol = "fg"[block.place], block.symbol
        f, slope = self._slopes(start[None], _WIDE)
        if not np.isfinite(f).all():
            return AssumptionError(f"There is no equilibrium: {mean} is not finite there.")
        runs_away = not np.abs(end - start).max() < 1e6 * (1 + np.abs(start).max())
        if runs_away and not slope.any():
            return AssumptionError(
                f"There is no equilibrium: {mean} is not zero, and does not depend on {symbol}. "
                "Only the other block can bring it to zero, so hold this one still instead."
            )
        if runs_away:
            return AssumptionError(
                f"There is no equilibrium: {mean} drives {symbol} away without end. A softmax "
                "actor does that at temperature 0, as do values that add up without a discount."
            )
        return OutOfReach(
            f"No equilibrium was found: the search for {symbol} stopped where {mean} is not zero. "
            f"It may jump past zero there, as a greedy choice does, or {symbol} may circle, or "
            "rest on a boundary that ties coordinates together."
        )

    @property
    def _resolution(self) -> float:
        """The relative precision that is worth seeking."""
        return 1e-4 if self._samples > 100 else 1e-10

    def _mean(self, z: Array) -> Array:
        return self.field.at(z, self._samples).mean(axis=0)[:, self._free]

    def _slopes(self, z: Array, width: float) -> tuple[Array, Array]:
        """The field and its Jacobian in the free coordinates, for each row."""
        count, widths = len(self._free), width * (1 + np.abs(z[:, self._free]))
        points = z[:, None].repeat(count + 1, axis=1)
        points[:, 1 + np.arange(count), self._free] += widths
        f = self._mean(points.reshape(-1, z.shape[1])).reshape(len(z), count + 1, count)
        slope = (f[:, 1:] - f[:, :1]).mT / widths[:, None]
        return f[:, 0], np.nan_to_num(slope, posinf=0, neginf=0)

    def _moved(self, z: Array, by: Array) -> Array:
        moved = z.copy()
        moved[:, self._free] += np.nan_to_num(by)
        return moved

    def _allowed(self, z: Array) -> Array:
        if self._projects:
            z[:, self._free] = [self._spec.projected(own)[self._free] for own in z]
        return z


def _inverse(slope: Array) -> Array:
    """Rows are scaled first, or a rare state's would pass for a null direction."""
    sizes = np.abs(slope).max(axis=2, keepdims=True)
    sizes[sizes == 0] = 1
    return np.linalg.pinv(slope / sizes, rtol=1e-8) / sizes.mT


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _size(vectors: Array) -> Array:
    return np.abs(vectors).max(axis=1)
