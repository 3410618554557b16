"""A sweep's intervals under skew and rare rewards, and where their doubts are shown."""

import csv

import numpy as np
import pytest
from scipy import stats

import ttsa_rl
from support import table_env
from ttsa_rl.analysis.predicting.prediction import APPROXIMATE, IN_DOUBT, Curve
from ttsa_rl.workflows.sweeping.bands import FEW, RARE, SKEWED, STUCK
from ttsa_rl.workflows.sweeping.result import Forecast, Measured, Sweep


def of_curves(cells, metric="error"):
    """From (name, labels, values indexed [replica, record])."""
    replicas, records = cells[0][2].shape
    measured = [Measured(k, own, {}, v[None], np.full(replicas, records)) for k, own, v in cells]
    return Sweep("step", np.arange(records), [metric], replicas, 0, 0.0, [], [False], measured)


def table_of(values):
    return of_curves([("a", {}, values)]).table()


def test_skewed_values_are_covered_where_students_interval_is_not():
    runs = np.random.default_rng(0).lognormal(0, 1.5, (600, 50, 6))
    truth, tables = np.exp(1.5**2 / 2), [*map(table_of, runs)]
    covers = [own["low"][-1] <= truth <= own["high"][-1] for own in tables if not own["doubt"][-1]]
    half = stats.t.ppf(0.975, 49) * stats.sem(runs[..., -1], axis=1)
    students = np.abs(runs[..., -1].mean(axis=1) - truth) <= half
    enough = 0.95 - 4.5 * np.sqrt(0.95 * 0.05 / len(covers))
    assert len(covers) > 200 and np.mean(covers) > enough > students.mean()


@pytest.mark.parametrize("power", [1, 2])
def test_normal_values_and_their_squares_are_not_in_doubt(power):
    assert not any(table_of(np.random.default_rng(0).normal(size=(100, 50)) ** power)["doubt"][5:])


@pytest.mark.parametrize(("zero", "unit"), [(0, 1), (1e4, 1), (0, -1e-9)])
def test_a_wild_value_puts_the_records_near_it_in_doubt(zero, unit):
    values = np.random.default_rng(0).normal(size=(100, 12))
    values[0, 10] = 1000
    assert table_of(zero + unit * values)["doubt"][[1, 9, 10, 11]].tolist() == ["", *[SKEWED] * 3]


@pytest.mark.parametrize("replicas", [2, 5, 100])
def test_a_share_stays_between_0_and_1(replicas):
    once = np.tile(np.arange(replicas)[:, None] == 0, 2) * 1.0
    result = of_curves([("a", {}, once), ("b", {}, 1 - once)])
    for found, least in (result.table(), 0), (result.best(), 0), (result.differences(), -1):
        assert least <= found["low"].min() and found["high"].max() <= 1 and all(found["doubt"])


def test_few_replicas_are_in_doubt_unless_they_agree():
    assert set(table_of(np.arange(8.0).reshape(4, 2))["doubt"]) == {FEW}
    table = table_of(np.full((3, 2), 0.1))
    assert not any(table["doubt"]) and table["low"] == pytest.approx(table["high"])


def test_an_actor_with_a_tail_toward_its_start_may_have_stuck_replicas_that_were_not_run():
    def swept(replicas, has_actor):
        regret = 1e-3 * stats.expon.ppf((np.arange(replicas) + 0.5) / replicas)
        curves = np.column_stack([np.ones(replicas), regret])
        cell = Measured("a", {}, {}, curves[None], np.full(replicas, 2), has_actor=has_actor)
        result = Sweep("step", np.arange(2), ["regret"], replicas, 0, 0.0, [], [False], [cell])
        return {result.table()["doubt"][-1], result.best()["doubt"][0]}

    assert swept(100, True) == {STUCK} and swept(100, False) == swept(2_000_000, True) == {""}


def test_a_doubt_travels_with_its_number():
    calm = np.random.default_rng(0).normal(size=(60, 3))
    wild = calm + 500 * (np.arange(60) == 1)[:, None]
    keys = [{"x": x, "y": y} for x in (1, 2) for y in (1, 2)]
    result = of_curves([(k, own, v) for k, v in (("wild", wild), ("calm", calm)) for own in keys])
    plain = result.to_dict()
    for by in ("area", "final"):
        assert plain["best"]["error"][by]["doubt"] == [SKEWED, ""]
        assert plain["differences"]["error"][by]["doubt"] == [SKEWED]
    assert repr(result).count(SKEWED) == 2
    for name, doubted in ("wild", True), ("calm", False):
        for kind in ("curves", "sensitivity"):
            labels = ttsa_rl.plot(result, kind, name=name).get_legend_handles_labels()[1]
            assert ("interval in doubt" in labels) == doubted
        assert len(ttsa_rl.plot(result, "heatmap", name=name).texts) == 4 * doubted


def test_a_predicted_best_has_the_doubt_of_the_points_that_it_rests_on():
    cell = Measured("a", {}, {}, np.zeros((1, 0, 3)), np.zeros(0))
    curve = Curve(np.ones(3), np.ones(3), [APPROXIMATE, IN_DOUBT, APPROXIMATE])
    cell.forecast = Forecast([curve], [])
    result = Sweep("step", np.arange(3), ["error"], 0, 0, 0.0, [], [False], [cell])
    assert [result.best(by=by)["doubt"][0] for by in ("area", "final")] == [IN_DOUBT, ""]
    assert IN_DOUBT in repr(result)


def test_a_rare_reward_that_no_replica_met_is_read_from_the_table(tmp_path):
    """With α = 0.1, the mean squared error settles at α/(2 - α) of the reward's variance."""

    def swept(chance, replicas, **more):
        coin = [((1 - chance) / 2, 0, side, True) for side in (-1.0, 1.0)]
        env = table_env([[[*coin, (chance, 0, 3 / chance**0.5, True)]]])
        agent = ttsa_rl.TD(env, preset="textbook", theta_steps=0.1)
        call = {"metrics": lambda theta: (theta[0] - 3 * chance**0.5) ** 2, "records": 2}
        return ttsa_rl.sweep(agent, steps=100, replicas=replicas, **call, **more)

    result = swept(1e-8, 100, out=tmp_path)
    table = ttsa_rl.load(tmp_path).table()
    assert table["high"][-1] < 10 / 19 and table["doubt"].tolist() == ["", RARE, RARE]
    assert result.best()["doubt"][0] == RARE and RARE in result.notes[0]
    assert swept(1e-3, 100).table()["doubt"][-1] == RARE
    # The advice, to take more replicas, works.
    table = swept(1e-3, 10_000).table(level=0.9999)
    assert table["low"][-1] < 10 / 19 < table["high"][-1] and not table["doubt"][-1]


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers(tmp_path):
    labels = {"@key": " =1+1", "shift": -2, "plain": "a-b"}
    result = of_curves([("+traces", labels, np.full((2, 2), -1.5))], metric="-error")
    with result.to_csv(tmp_path / "table.csv").open() as file:
        header, first, _ = csv.reader(file)
    assert header[:4] == ["name", "'@key", "shift", "plain"]
    assert first[:7] == ["'+traces", "' =1+1", "-2", "a-b", "'-error", "0", "-1.5"]
