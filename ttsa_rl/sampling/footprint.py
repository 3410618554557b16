"""Where a run has been, in a space of observations that can be drawn as a map."""

from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.recursion import Monitor, Recursion
from ttsa_rl.core.spec import Spec
from ttsa_rl.core.stepping.loop import Stepper, WatcherFactory
from ttsa_rl.core.stepping.state import Arrays
from ttsa_rl.jit.parts import part, unless_number
from ttsa_rl.mdp.gym import survey
from ttsa_rl.mdp.gym.environment import Environment
from ttsa_rl.sampling.step import Sample

_BINS, _MOST_CELLS, _MOST_PANELS = 50, 40_000, 6


class Cells(NamedTuple):
    """For each coordinate: the cells' number, where the first begins, and their width."""

    counts: Array
    low: Array
    width: Array

    @staticmethod
    def of(environment: Environment) -> "Cells | None":
        """For two coordinates, or three whole ones of which one has few values."""
        space, parts = environment.observations, len(environment.observations.low)
        if environment.horizon or parts not in (2, 3):
            return None
        if 0 < space.count <= _MOST_CELLS and (parts == 2 or min(space.sizes) <= _MOST_PANELS):
            return Cells(np.array(space.sizes), space.low - 0.5, np.ones(parts))
        if parts == 3 or space.finite:
            return None
        bounds, walked = np.split(survey.extent(environment), 2)
        low, high = np.where(np.isfinite(bounds), bounds, walked)
        span = np.where(high > low, high - low, 1.0)
        # A whole number, such as a flag beside a position, gets a cell for each of its values.
        whole = space.is_whole & (span < _BINS)
        counts = np.where(whole, span + 1, _BINS).astype(int)
        return Cells(counts, low - whole / 2, np.where(whole, 1.0, span / _BINS))

    def centres(self) -> Array:
        """A row for each cell, in the order of their indices."""
        places = np.indices(self.counts.tolist()).reshape(len(self.counts), -1).T
        return self.low + (places + 0.5) * self.width


class Footprint(Monitor):
    """A mark for each cell in which a replica has acted."""

    optional_arrays = ("footprint",)

    def __init__(self, cells: Cells) -> None:
        self.cells = cells

    def floats_per_replica(self, size: int) -> float:
        return float(self.cells.counts.prod()) / 8

    def new_arrays(self, recursion: Recursion) -> Arrays:
        return {"footprint": np.zeros((recursion.replicas, self.cells.counts.prod()), np.uint8)}

    def watcher(self, spec: Spec) -> WatcherFactory:
        cells = self.cells
        return lambda arrays: _Marker(arrays["footprint"], *cells)


@part
class _Marker(NamedTuple):
    marks: Array
    counts: Array
    low: Array
    width: Array

    def watch(self, stepper: Stepper, sample: Sample, r: int, n: int) -> None:
        cell = _cell(sample.outcome.state, self)
        if cell >= 0:
            self.marks[r, cell] = 1


@unless_number(lambda state, marker: state)
def _cell(state: Array, marker: _Marker) -> int:
    """A state that is an index is its own cell. One that is off the map has -1."""
    cell = 0
    for i in range(len(marker.counts)):
        place = (state[i] - marker.low[i]) / marker.width[i]
        if not -1e-4 <= place <= marker.counts[i] + 1e-4:
            return -1
        cell = cell * marker.counts[i] + min(int(place), marker.counts[i] - 1)
    return cell
