"""Exact moments of a rule that is linear in z, under a fixed policy (Hu and Syed, 2019).

With y = (z, 1), outcome k multiplies y by a matrix H_k. So the moments E[y yᵀ; state] follow one
linear recursion, at any step size.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ttsa_rl._errors import NoPrediction
from ttsa_rl._inputs import Array
from ttsa_rl.analysis.predicting.course import Budget, Course, Moments
from ttsa_rl.analysis.predicting.outcomes import Outcomes
from ttsa_rl.core.steps import Counts
from ttsa_rl.theory.matrices import radius
from ttsa_rl.theory.powers import powers

_NEGLIGIBLE = 1e-15


class LinearRule:
    """(X, Y) = slopes[k] @ (z, 1). Moments are indexed [the episode's clock, state]."""

    def __init__(self, outcomes: Outcomes, slopes: Array, behaviour: Array) -> None:
        paths, self._slopes = outcomes.paths, slopes
        self._origin, self._start, self._limit = paths.origin, paths.start, paths.limit
        states, self._chance = len(paths.start), behaviour * paths.chance
        places = paths.to % (states + 1), np.arange(len(slopes))
        # Its last row gathers the outcomes that end an episode.
        self._into = sparse.csr_array((self._chance, places), shape=(states + 1, len(slopes)))
        presence = self._start
        for _ in range(min(self._limit or 0, 3000)):
            presence = (self._into @ presence[self._origin])[:-1]
        # A time limit needs a clock, unless it is all but never reached.
        cheap = (self._limit or 0) * slopes.size < 50_000
        needed = presence.sum() > (_NEGLIGIBLE if cheap else 1e-5)
        self._ticks = self._limit if self._limit and needed else 1
        self.is_exact = bool(needed or presence.sum() < 1e-13)
        self.jitters = bool(np.ptp(slopes[..., :-1], axis=0).max() > 1e-9 * np.abs(slopes).max())
        self._floats = self._ticks * (len(slopes) + 30 * states) * slopes.shape[2] ** 2

    @staticmethod
    def of(outcomes: Outcomes, start: Array) -> "LinearRule | None":
        """None unless the rule is linear, and the policy the same, at points near and far."""
        size, scales = len(start), np.repeat([0.01, 1, 30, 1e4], 2)[:, None]
        tried = start + scales * np.random.default_rng(0).standard_normal((len(scales), size))
        observed, behaviour = outcomes.at(np.vstack([np.eye(size + 1, size), tried]))
        slopes = np.moveaxis(observed[: size + 1], 0, 2).copy()
        slopes[..., :-1] -= slopes[..., -1:]
        lifted = np.vstack([tried.T, np.ones(len(tried))])
        gaps = np.abs(slopes @ lifted - np.moveaxis(observed[size + 1 :], 0, 2))
        linear = np.all(gaps <= 1e-11 * np.abs(slopes).max() * np.abs(lifted).sum(axis=0))
        fixed = np.all(behaviour == behaviour[0])
        return LinearRule(outcomes, slopes, behaviour[0]) if linear and fixed else None

    def moments(self, course: Course) -> Moments:
        budget, y = Budget(course.seconds), np.append(course.spec.start, 1)
        budget.require(0, self._floats)
        edges, steps = self._stretches(course, budget)
        now = np.outer(y, y) if course.by_episode else self._begun(np.outer(y, y))
        found, advance = {0: now}, self._episode if course.by_episode else self._step
        for (first, last), own in zip(pairwise(edges), steps):
            H = np.tile(np.eye(len(y)), (len(self._slopes), 1, 1))
            H[:, :-1] += course.gain(course.spread(own)) @ self._slopes
            apply = partial(advance, H.mT.copy(), budget)
            counts = np.union1d(course.at[(course.at > first) & (course.at < last)], last)
            each = powers(apply, now, counts - first) if last - first > 1 else [apply(now)]
            for count, now in zip(counts, each):
                if count in course.at:
                    found[count] = now
        return Moments.stacked([self._summed(found[count]) for count in course.at])

    def largest_factor(self, gain: Array, seconds: float) -> float:
        """The largest multiple of this gain that keeps the mean square bounded, or NaN.

        Past it, the recursion's largest eigenvalue stands clear of the others, and is quickly
        found. So the secant method comes down to it from above.
        """
        slopes, budget = gain @ self._slopes[..., :-1], Budget(seconds)
        identity = np.eye(len(gain))

        def excess(factor: float) -> float:
            apply = partial(self._step, (identity + factor * slopes).mT.copy(), budget)
            vector = np.tile(identity, (self._ticks, len(self._start), 1, 1))
            return _largest_eigenvalue(apply, vector) - 1

        if not slopes.any():
            return np.inf
        with suppress(NoPrediction, ArpackError):
            budget.require(500 * self._seconds(self._ticks), self._floats)
            high = first = 2 / np.linalg.norm(slopes, axis=(1, 2)).max()
            while radius(identity + high * self._typical(slopes)) < 2 and high < 1e4 * first:
                high *= 2
            while (above := excess(high)) < 0.1:
                high *= 2
            low, before, above_before = 0.0, 1.2 * high, excess(1.2 * high)
            while high > 1e-4 * first:
                guess = high - above * (before - high) / (above_before - above)
                guess = max(guess, high / 4) if low <= guess < high else (low + high) / 2
                if high - guess < 1e-3 * high:
                    return guess
                if (found := excess(guess)) > 1e-9:
                    before, above_before, high, above = high, above, guess, found
                else:
                    low = guess * (1 + 2e-4)
            return 0.0
        return np.nan

    def _typical(self, slopes: Array) -> Array:
        return np.tensordot(self._chance / len(self._start), slopes, 1)

    def _stretches(self, course: Course, budget: Budget) -> tuple[Array, Array]:
        """The counts between which the step sizes stay the same, and each block's there."""
        end, varying = int(course.at[-1]), [own for own in course.schedules if own.exponent != 0]
        shared = Counts.EPISODES if course.by_episode else Counts.STEPS
        if any(own.clock is not shared for own in course.sizes.present if own.schedule in varying):
            raise NoPrediction("each replica has step sizes of its own")
        budget.spend(2e-7 * end * len(varying))
        budget.require(end * self._seconds(self._ticks) * any(own.exponent > 0 for own in varying))
        counts = np.arange(1, end + 1 if varying else 2)
        steps = np.column_stack([own(counts) for own in course.schedules])
        firsts = np.flatnonzero(np.diff(steps, axis=0, prepend=np.nan).any(axis=1))
        ticks = 1 if course.by_episode else self._ticks
        budget.require(1.5 * max(len(firsts), min(end, 500)) * self._seconds(ticks))
        return np.append(firsts, end), steps[firsts]

    def _seconds(self, ticks: int) -> float:
        return 6e-5 + ticks * len(self._slopes) * (4e-7 + 4e-10 * self._slopes.shape[2] ** 3)

    def _begun(self, moment: Array) -> Array:
        moments = np.zeros((self._ticks, len(self._start), *moment.shape))
        moments[0] = np.multiply.outer(self._start, moment)
        return moments

    def _flow(self, H: Array, budget: Budget, moments: Array) -> tuple[Array, Array]:
        """Those of the episodes that go on, and of those that end. Here each H is transposed."""
        budget.spend(self._seconds(len(moments)))
        # The moments are symmetric, and a product is quicker with the transpose on its left.
        moved = ((moments[:, self._origin] @ H).mT @ H).swapaxes(0, 1)
        gathered = (self._into @ moved.reshape(len(H), -1)).reshape(-1, *moved.shape[1:])
        return gathered[:-1].swapaxes(0, 1), gathered[-1].sum(axis=0)

    def _step(self, H: Array, budget: Budget, moments: Array) -> Array:
        onward, ended = self._flow(H, budget, moments)
        if self._ticks == 1:
            return onward + self._begun(ended)
        return np.concatenate([self._begun(ended + onward[-1].sum(axis=0))[:1], onward[:-1]])

    def _episode(self, H: Array, budget: Budget, moment: Array) -> Array:
        onward, total, steps = self._begun(moment)[:1], 0 * moment, 0
        while steps != self._limit and np.abs(onward).max() > _NEGLIGIBLE * np.abs(moment).max():
            onward, ended = self._flow(H, budget, onward)
            total, steps = total + ended, steps + 1
        return total + onward[0].sum(axis=0)

    def _summed(self, moments: Array) -> tuple[Array, Array, Array, Array]:
        """Noise that grows with the spread makes tails heavy. Its share measures that doubt."""
        whole = moments.reshape(-1, *moments.shape[-2:]).sum(axis=0)
        whole = whole / whole[-1, -1]
        centred = whole - np.outer(whole[-1], whole[-1])
        noise = self._noise_form
        share = np.sum(noise * centred) / max(np.sum(noise * whole), 1e-300)
        mean, covariance = whole[-1, :-1], centred[:-1, :-1]
        return mean, covariance, mean, covariance / (1 - min(share, 0.9))

    @cached_property
    def _noise_form(self) -> Array:
        """The rule's variance at y is about yᵀ N y."""
        off = self._slopes - self._typical(self._slopes)
        return np.einsum("k,kij,kil->jl", self._chance, off, off, optimize=True)


def _largest_eigenvalue(apply: Callable[[Array], Array], vector: Array) -> float:
    """Of a map that keeps covariances positive, so it is real."""

    def flat(given: Array) -> Array:
        return apply(given.reshape(vector.shape)).ravel()

    if vector.size <= 40:
        return radius(np.array([*map(flat, np.eye(vector.size))]))
    operator = LinearOperator((vector.size,) * 2, flat, dtype=float)
    return float(eigs(operator, 1, which="LR", v0=vector.ravel(), tol=1e-7)[0][0].real)
