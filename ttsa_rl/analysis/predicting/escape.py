"""The chance that a replica leaves the cloud's basin, which nothing within the cloud can show.

Along each axis of the cloud, the drift that pulls a replica back is summed against the noise, out
to where that pull gives way. That is the barrier in Kramers' law: replicas cross it at about the
rate at which the cloud relaxes, times exp(-barrier). It counts if the drift does not then bring
them back by another way.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ttsa_rl._errors import NoPrediction
from ttsa_rl._inputs import Array
from ttsa_rl.analysis.predicting.local import Local, Surveyor, axes_of

# In standard deviations. A ridge that lies further out is all but never crossed.
_RADII = np.append(0, np.geomspace(1.5, 20, 10))
_MOST_AXES, _GIVES_WAY, _HIGHEST = 6, 0.1, 40
# A point so far beyond the ridge is followed for so many halves of the relaxation time.
_BEYOND, _HALF_RELAXATIONS = 1.2, 10


class Basin:
    """Around `local.centre`. Distances are in the cloud's standard deviations."""

    def __init__(
        self,
        surveyor: Surveyor,
        local: Local,
        covariance: Array,
        A: Array,
        exploration: float | None,
    ) -> None:
        self._at = partial(surveyor.at, exploration=exploration)
        self._local, self._A, self._root = local, A, axes_of(local.centre, covariance)
        self._whitening = np.linalg.inv(self._root).T

    def ways_out(self) -> list[tuple[float, Array]]:
        """Each one's chance in a step or an episode, and the move to its far side."""
        gain, found = self._whitening @ self._A, []
        noises, axes = np.linalg.eigh(gain @ self._local.Gamma @ gain.T)
        # The slowest axes come first, and those without noise are never left.
        for axis in axes.T[noises > 1e-9 * noises.max()][:_MOST_AXES]:
            for side in (axis, -axis):
                with suppress(NoPrediction, np.linalg.LinAlgError):
                    found += self._way_along(side)
        return found

    def _way_along(self, side: Array) -> list[tuple[float, Array]]:
        axis, along = side @ self._root, side @ self._whitening @ self._A
        drift, Gamma = self._at(self._local.centre + np.outer(_RADII, axis))
        pull, noise = (drift[0] - drift) @ along, (Gamma @ along @ along).clip(1e-300)
        weak = pull < _GIVES_WAY * np.maximum.accumulate(pull)
        # Where the pull does not hold the cloud in, the cloud is still spreading freely.
        if not (weak.any() and 2 * pull[1] / noise[1] > _RADII[1] / 4):
            return []
        ridge, relaxation = weak.argmax(), 2 / noise[0]
        barrier = cumulative_trapezoid(2 * pull.clip(0) / noise, _RADII)[ridge - 1]
        if not barrier < _HIGHEST or self._returns(side, _BEYOND * _RADII[ridge], relaxation):
            return []
        return [(np.exp(-barrier) / relaxation, 2 * _RADII[ridge] * axis)]

    def _returns(self, side: Array, radius: float, relaxation: float) -> bool:
        """Whether the drift brings a point there halfway back to where it takes the centre."""
        z = self._local.centre + np.outer([0, radius], side @ self._root)
        gain = relaxation / 2 * self._A
        # The steps are implicit, since other axes may relax much sooner.
        implicit = np.linalg.solve(np.eye(len(side)) - gain @ self._local.Q, gain)
        for _ in range(_HALF_RELAXATIONS):
            z = z + self._at(z)[0] @ implicit.T
            if abs(side @ self._whitening @ (z[1] - z[0])) < radius / 2:
                return True
        return False
