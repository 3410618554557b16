"""A guard on approximate predictions: some real runs, from a seed of their own.

They change no predicted number. They can only put one in doubt, whatever made it wrong.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.analysis.predicting.course import Course
from ttsa_rl.analysis.predicting.prediction import Estimate
from ttsa_rl.analysis.rare import rare_outcomes
from ttsa_rl.core.stepping.streams import side_seed
from ttsa_rl.workflows.sweeping.recording import Axis
from ttsa_rl.workflows.sweeping.trial import Terms, Trial

CONTRADICTED = "in doubt: pilot runs disagree, as when replicas get stuck or the chain mixes slowly"
# More replicas are run only while the fewer cannot tell.
_REPLICAS = (256, 1024, 4096)
# The share of its scale by which a prediction may be off, and the standard errors that are chance.
_TOLERANCE, _CHANCE = 0.08, 4
# Its share of the seconds that a prediction may take.
_SHARE = 1 / 3


class Pilot:
    """`whole` holds the records as far as it can afford to run. It looks at some of them."""

    def __init__(self, trial: Trial, terms: Terms, course: Course, step_seconds: float) -> None:
        rare, at = course.by_episode and rare_outcomes(trial.spec), course.at
        self._affordable = _SHARE * course.seconds / step_seconds / (rare.episode if rare else 1)
        if (end := max(1, int(self._affordable / _REPLICAS[0]))) < at[-1]:
            at = np.union1d(at[at < end], [end // 2, end])
        last = len(at) - 1
        places = np.rint([*np.geomspace(1, last, 6), *np.linspace(0, last, 8)]).astype(int)
        if any(metric.earned for metric in terms.metrics.values()):
            # What is earned is counted from the record before.
            places = np.append(places, (places - 1).clip(0))
        self._places, self.whole = np.unique(places), at
        self._cell, self._batches = trial.cell, list[Array]()
        axis = Axis(terms.axis.unit, at[self._places])
        self._terms = replace(terms, axis=axis, seed=side_seed(0, "pilot"))

    def contradicts(self, label: str, estimate: Estimate, at: Array) -> Array:
        """At each count, by the nearest look on either side. `estimate` follows `whole`."""
        places, earned = self._places, self._terms.metrics[label].earned
        mean, deviation = estimate.mean[places], estimate.deviation[places]
        judged = np.isfinite(mean) & (np.diff(places, prepend=0) == 1 if earned else places > 0)
        if not judged.any():
            return np.zeros(len(at), dtype=bool)
        allowed, wrong = _TOLERANCE * estimate.scale[places], judged
        moved = np.ptp(estimate.mean[np.isfinite(estimate.mean)])
        for values in self._stages(label):
            count, spread = len(values), values.std(axis=0)
            gap = np.abs(values.mean(axis=0) - mean)
            # Chance is judged by the predicted spread, or a wild replica would excuse itself.
            usual = np.fmin(deviation, spread) if earned else deviation
            wrong = ~(gap <= np.maximum(allowed, _CHANCE * usual / np.sqrt(count)))
            # Among the first few, there may be no replica that is stuck as far back as the start.
            blind = moved / count if count == _REPLICAS[0] else 0
            possible = np.fmax(gap, 2 * np.fmax(deviation, spread) / np.sqrt(count)) + blind
            if not np.any(judged & estimate.trusted[places] & ~wrong & (possible > allowed)):
                break
        return (np.interp(at, self.whole[places][judged], wrong[judged]) > 0) & (at > 0)

    @cached_property
    def _trial(self) -> Trial:
        return Trial(self._cell, self._terms)

    def _stages(self, label: str) -> Iterator[Array]:
        """Ever more replicas' values, indexed [replica, look]. All metrics share the runs."""
        m = list(self._terms.metrics).index(label)
        for k, count in enumerate(_REPLICAS):
            if k and count * self.whole[-1] > self._affordable:
                return
            if k == len(self._batches):
                more = range(_REPLICAS[k - 1] if k else 0, count)
                self._batches.append(self._trial.run(more, {"workers": 1}, lambda _: None).values)
            yield np.vstack([batch[m] for batch in self._batches[: k + 1]])
