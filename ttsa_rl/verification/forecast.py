"""A quick guess at how near the limits a run would come, for choosing its steps.

It treats the recursion as locally stationary, and adds the two effects that the linearised
recursion misses: noise that multiplies the error, and a bias in proportion to the steps.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, expm

from ttsa_rl._errors import AssumptionError
from ttsa_rl._inputs import Array
from ttsa_rl.core.model import Model
from ttsa_rl.theory import matrices
from ttsa_rl.theory.schedule import PowerSchedule
from ttsa_rl.verification import target
from ttsa_rl.verification.target import Limits

# Slopes are measured from this share of the run onward.
SLOPE_WINDOW = 1 / 8
UNSTABLE = 1e30


class Forecaster:
    def __init__(self, model: Model, gains: Sequence[Array], start: Array, averaging: bool) -> None:
        self.gained = gained = model.linearization.with_gains(*gains)
        self.averaging = averaging
        # Whether the θ-μ correlation counts. It is by far the slowest claim to come true.
        self.decorrelate = True
        self.start_error = (start - model.solution)[model.active]
        # The bias of the averages for a unit step of each block, once a pilot has measured it.
        self.bias = np.zeros((2, len(gained.Q)))
        squared_gain = block_diag(*map(matrices.as_matrix, gains)) ** 2
        jitter = squared_gain @ model.jitter
        self.roughness = np.array([matrices.radius(jitter[part, part]) for part in gained._parts])
        self._limits: dict[tuple[float, ...], Limits] = {}

    def stiffness(self, smaller: int) -> Array:
        """For each block, the reciprocal of a step that is about to overshoot."""
        spectra = (np.linalg.eigvals(drift) for drift, _ in self.gained._felt(smaller))
        own = [matrices.radius(self.gained.Q[part, part]) for part in self.gained._parts]
        spirals = [np.max(np.abs(s) ** 2 / np.abs(s.real), initial=0) for s in spectra]
        return np.maximum(spirals, own) + self.roughness

    def limits(self, steps: Sequence[PowerSchedule]) -> Limits:
        key = tuple(own.scale if own.exponent == 1 else own.exponent for own in steps)
        if key not in self._limits:
            self._limits[key] = Limits.of(self.gained, steps, self.averaging)
        return self._limits[key]

    def inflation(self, steps: Sequence[PowerSchedule], n: float) -> float:
        """The share by which noise that multiplies the error raises the variance."""
        return float(np.array([own(n) for own in steps]) @ self.roughness / 2)

    def distance(self, steps: Sequence[PowerSchedule], n: float) -> float:
        """From the limits, in tolerances. Below 1, a run with enough replicas would agree."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                distance = self._distance(steps, n)
        except (ValueError, np.linalg.LinAlgError):
            return UNSTABLE
        return distance if distance < UNSTABLE else UNSTABLE

    def _distance(self, steps: Sequence[PowerSchedule], n: float) -> float:
        limits, middle = self.limits(steps), 0.72 * n
        root = np.sqrt(self.gained._per_coordinate([own(n) for own in steps]))
        moments = [self._stationary(steps, n)[1] / np.outer(root, root), limits.theorem2]
        bias = np.array([own(middle) for own in steps]) @ self.bias * np.sqrt(n / 2)
        if self.averaging:
            moments[1] = self._window_covariance(steps, middle, n / 2)
        inflation = self.inflation(steps, n)
        leftover = self._leftover(steps, n * SLOPE_WINDOW) / root

        gaps = []
        for theorem, _, part in limits.defined():
            limit, moment = limits.covariance(theorem)[part, part], moments[theorem][part, part]
            offset = (bias if theorem else leftover)[part]
            extra = inflation + offset @ offset / np.trace(limit)
            # Added, not netted: two errors that cancel are still not the limit.
            drift = abs(np.log(np.trace(moment) / np.trace(limit))) + extra
            gaps.append(drift / np.log(target.RATIO_TOLERANCE))
            shape = target.covariance_gap(moment + np.outer(offset, offset), limit) + inflation
            gaps.append(0.7 * shape / target.COVARIANCE_TOLERANCE)
        if self.decorrelate:
            correlation = target.correlation(moments[0], limits.theta_dim)
            gaps.append((correlation / target.CORRELATION_TOLERANCE) ** 4)
        # An offset as long as the run leaves no slope to measure.
        gaps.append(max(own.offset for own in steps) / n)
        return float(np.linalg.norm(gaps, 6))

    def _stationary(self, steps: Sequence[PowerSchedule], n: float) -> tuple[Array, Array]:
        """The drift a step, and the covariance that keeps pace with the shrinking steps."""
        gained = self.gained
        size = gained._per_coordinate([own(n) for own in steps])
        drift = size[:, None] * gained.Q
        # The Cayley transform turns the discrete Lyapunov equation into a continuous one.
        damping = np.linalg.inv(np.eye(len(drift)) + drift / 2)
        effective = damping @ drift + np.diag(self._shrinkage(steps, n))
        if np.linalg.eigvals(effective).real.max() >= 0:
            raise AssumptionError
        noise = matrices.sandwich(damping * size, gained.Gamma)
        return drift, matrices.lyapunov(effective, noise)

    def _window_covariance(self, steps: Sequence[PowerSchedule], n: float, length: float) -> Array:
        """length · Cov(average) around step n.

        The window's two ends lose some of Theorem 2's limit, and the shrinking steps add to it.
        Counting only part of the second keeps the search from relying on their cancelling.
        """
        drift, stationary = self._stationary(steps, n)
        inverse, identity = np.linalg.inv(drift), np.eye(len(drift))
        ends = inverse @ inverse @ (expm(drift * length) - identity) @ stationary
        swell = np.linalg.inv(identity + 1.2 * inverse * self._shrinkage(steps, n))
        return matrices.sandwich(
            swell, self.gained.averaged_covariance() + (ends + ends.T) / length
        )

    def _shrinkage(self, steps: Sequence[PowerSchedule], n: float) -> Array:
        """The rate at which each coordinate's typical error shrinks."""
        return self.gained._per_coordinate([own.exponent / (2 * (n + own.offset)) for own in steps])

    def _leftover(self, steps: Sequence[PowerSchedule], n: float) -> Array:
        """What remains of the cold start after n steps."""
        clock = self.gained._per_coordinate([elapsed(own, n) for own in steps])
        return expm(clock[:, None] * self.gained.Q) @ self.start_error


def elapsed(steps: PowerSchedule, n: Array | float) -> Array:
    """The sum of the first n steps, by the midpoint rule."""
    first, last, power = steps.offset + 0.5, n + steps.offset + 0.5, 1 - steps.exponent
    return steps.scale * ((last**power - first**power) / power if power else np.log(last / first))
