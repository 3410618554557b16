import numpy as np
import pytest
from scipy import stats

from support import within_error
from ttsa_rl.workflows.sweeping.result import Measured, Sweep
from ttsa_rl.workflows.sweeping.selection import area


def of_scores(**contenders):
    """A sweep whose curves are flat, from scores indexed [setting, replica]."""
    cells = [
        Measured(name, {"key": k}, {}, np.tile(row[None, :, None], 2), np.full(len(row), 2))
        for name, scores in contenders.items()
        for k, row in enumerate(scores)
    ]
    return Sweep("step", np.arange(2), ["error"], len(cells[0].reached), 0, 0.0, [], [False], cells)


def test_the_best_of_twenty_equals_has_an_honest_interval():
    honest, naive = [], []
    for scores in np.random.default_rng(0).standard_normal((1500, 20, 30)):
        best = of_scores(a=scores).best()
        honest.append(best["low"][0] < 0 < best["high"][0])
        least = scores[scores.mean(axis=1).argmin()]
        low, high = least.mean() + stats.t.ppf([0.025, 0.975], 29) * least.std(ddof=1) / 30**0.5
        naive.append(low < 0 < high)
    assert within_error(honest, 0.95) and not within_error(naive, 0.95)


def test_differences_are_paired():
    shared = np.random.default_rng(0).standard_normal(40) + np.array([[5], [0], [9]])
    result = of_scores(a=shared + 0.01, b=shared)
    gaps, best = result.differences(), result.best()
    assert [gaps[k][0] for k in ("low", "high")] == pytest.approx([0.01, 0.01])
    assert best["key"].tolist() == [1, 1] and best["edge"].tolist() == ["", ""]
    assert result.best(maximise=True)["edge"].tolist() == ["key", "key"]


def test_an_area_weighs_records_by_their_spacing():
    at = np.array([0, 1, 10])
    assert area(at[None] * 1.0, at) == pytest.approx(5)
    assert area(np.array([[np.nan, 10, 0]]), at) == pytest.approx(1)
