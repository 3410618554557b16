"""A run's errors, beside the linearised recursion's prediction of them."""

from typing import Any

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.model import Model
from ttsa_rl.estimation.run import Run
from ttsa_rl.verification.forecast import SLOPE_WINDOW, elapsed
from ttsa_rl.verification.plan import active_gains
from ttsa_rl.verification.target import THEOREMS, Limits

_PATHS_SHOWN = 30


class Errors:
    """Lists are indexed by theorem, 0 for iterates and 1 for averages; arrays by snapshot first.

    Errors and their moments are rescaled as in the theorems, so that they tend to `limits`.
    Diverged replicas are left out; the caller must say so.
    """

    def __init__(self, run: Run, model: Model, limits: Limits, solution_known: bool) -> None:
        steps, active = run._steps, model.active
        self.limits, self.schedules = limits, steps.schedules
        self.n, *paths = run._trajectory()
        paths = [path[:, ~run.diverged][..., active] for path in paths]
        centre = model.solution[active] if solution_known else paths[1][-1].mean(axis=0)
        starts = [steps.window_start(n) for n in self.n]
        self.lengths = self.n - np.array(starts)

        gained = model.linearization.with_gains(*active_gains(steps, model))
        start_error = run.problem._start()[0][active] - centre
        finite = gained._finite(self.schedules, list(zip(starts, self.n.tolist())), start_error)

        sizes = np.array([gained._per_coordinate([s(n) for s in self.schedules]) for n in self.n])
        self.unit = [sizes, np.ones_like(sizes) / self.lengths[:, None]]
        self.scaled = [(p - centre) / np.sqrt(u)[:, None] for p, u in zip(paths, self.unit)]
        self.mean, self.covariance = [], []
        for theorem, root in enumerate(map(np.sqrt, self.unit)):
            self.mean.append(np.array([moments[2 + theorem] for moments in finite]) / root)
            stacked = np.array([moments[theorem] for moments in finite])
            self.covariance.append(stacked / (root[:, :, None] * root[:, None]))
        self.late = np.flatnonzero(self.n >= min(0.99 * SLOPE_WINDOW * self.n[-1], *self.n[-3:]))

    def squares(self, theorem: int, part: slice) -> Array:
        """Rescaled squared errors, indexed [replica, snapshot]."""
        return np.sum(self.scaled[theorem][..., part] ** 2, axis=-1).T

    def predicted_variance(self, theorem: int, part: slice) -> Array:
        return np.trace(self.covariance[theorem][:, part, part], axis1=1, axis2=2)

    def predicted_squares(self, theorem: int, part: slice) -> Array:
        return self.predicted_variance(theorem, part) + np.sum(self.mean[theorem][:, part] ** 2, 1)

    def predicted_moment(self, theorem: int) -> Array:
        """The second moment at the last step."""
        mean = self.mean[theorem][-1]
        return self.covariance[theorem][-1] + np.outer(mean, mean)

    def envelope_paths(self, part: slice) -> Array:
        """‖error‖ / √(step · log Σ steps), which Proposition 1 bounds along each path."""
        own = self.schedules[part.start > 0]
        return np.sqrt(self.squares(0, part) / np.log(np.e + elapsed(own, self.n)))

    def curves(self) -> dict[str, Any]:
        """Mean square errors against n, in the problem's own units."""
        curves: dict[str, Any] = {"steps": self.n}
        for theorem, name in enumerate(THEOREMS):
            for block, part in self.limits.parts().items():
                squares, unit = self.squares(theorem, part), self.unit[theorem][:, part.start]
                variance = self.scaled[theorem][..., part].var(axis=1, ddof=1).sum(axis=-1)
                curves.setdefault(name, {})[block] = {
                    "measured": unit * squares.mean(axis=0),
                    "standard_error": unit * squares.std(axis=0, ddof=1) / np.sqrt(len(squares)),
                    "variance": unit * variance,
                    "predicted": unit * self.predicted_squares(theorem, part),
                    "limit": unit * np.trace(self.limits.covariance(theorem)[part, part]),
                }
        return curves

    def clouds(self) -> dict[str, Any]:
        """The last rescaled errors with their laws, and some paths, for figures."""
        clouds: dict[str, Any] = {
            name: {
                "errors": self.scaled[theorem][-1],
                "limit": self.limits.covariance(theorem),
                "predicted": self.covariance[theorem][-1],
            }
            for theorem, name in enumerate(THEOREMS)
        }
        clouds["paths"] = {
            block: {
                "scaled": self.envelope_paths(part)[:_PATHS_SHOWN],
                "size": float(np.sqrt(2 * np.trace(self.limits.theorem1[part, part]))),
            }
            for block, part in self.limits.parts().items()
        }
        return clouds
