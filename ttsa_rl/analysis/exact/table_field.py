"""An agent's mean field on a table: each outcome's (X, Y), by how often the outcome comes."""

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.analysis.exact.tabulator import Tabulator
from ttsa_rl.sampling.spec import AgentSpec

_MOST_FLOATS = 4_000_000


class TableField:
    """A `Field`."""

    is_exact, counts, most = True, [1], 1

    def __init__(self, spec: AgentSpec) -> None:
        self._chain = chain = spec.sampling.chain(with_extras=True)
        self._tabulator, self.seconds = Tabulator(spec, chain.rows), 8e-8 * len(chain.outcomes)

    def at(self, points: Array, samples: int) -> Array:
        chain = self._chain
        floats = len(points) * (len(chain.outcomes) + len(chain.states) ** 2)
        parts = np.array_split(points, min(len(points), 1 + floats // _MOST_FLOATS))
        return np.vstack([*map(self._means, parts)])[None]

    def centre_on(self, z: Array) -> None:
        pass

    def _means(self, points: Array) -> Array:
        behaviour = self._tabulator.summed(points, np.zeros((1, len(self._chain.outcomes))))[1]
        # Neighbouring points mostly differ in the critic alone, and so share their visits.
        new = np.append(True, np.any(behaviour[1:] != behaviour[:-1], axis=1))
        weights = self._chain.weights(behaviour[new])[np.cumsum(new) - 1]
        return self._tabulator.summed(points, weights)[0]
