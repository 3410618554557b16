"""A file of sampled transitions."""

import numpy as np
import pytest

import ttsa_rl
from support import within_error
from ttsa_rl import RunWarning, read_mdp


def bandit_log(path, rewards):
    """One state and one action, so at discount 1/2 the value is twice the mean reward."""
    path.write_text("episode,s,a,r,sp\n" + "".join(f"1,0,0,{r!r},0\n" for r in rewards.tolist()))
    return path


def test_a_log_gives_the_mdp_of_its_counts_whether_or_not_they_are_added_up(tmp_path):
    (tmp_path / "rows.csv").write_text("s,a,r,sp\n" + "x,go,1,x\n" * 3 + "x,go,5,y\ny,go,0,x\n")
    (tmp_path / "counts.csv").write_text("s a r sp count\nx go 1 x 3\nx go 5 y 1\ny go 0 x 1\n")
    for path in tmp_path.iterdir():
        assert read_mdp(path).P["x"] == {"go": [(0.75, "x", 1, False), (0.25, "y", 5, False)]}


@pytest.mark.slow
@pytest.mark.parametrize("estimate", [False, True])
def test_intervals_are_as_wide_as_the_log_is_short_however_long_the_run(tmp_path, estimate):
    rewards = np.random.default_rng(0).normal(size=2000)
    agent = ttsa_rl.TD(bandit_log(tmp_path / "log.csv", rewards), discount=0.5, estimate=estimate)
    early, late = (ttsa_rl.train(agent, steps).start_value[0] for steps in (10, 300_000))
    assert early == late and late["estimate"] == pytest.approx(2 * rewards.mean())
    assert late["high"] - late["estimate"] == pytest.approx(3.92 * rewards.std() / 2000**0.5, 0.02)
    agent.save(tmp_path / "agent")
    again = ttsa_rl.TD.load(tmp_path / "agent").intervals(0)
    assert again.high[0] == pytest.approx(late["high"], abs=0.01)


def test_intervals_cover_the_world_that_made_the_log(tmp_path):
    rng, found = np.random.default_rng(0), []
    for _ in range(120):
        path = bandit_log(tmp_path / "log.csv", rng.choice([0.0, 1.0], 400))
        found.append(ttsa_rl.TD(path, discount=0.5).learn(1).intervals())
    assert within_error([own.low[0] <= 1 <= own.high[0] for own in found] + [0], 0.95)
    assert not within_error([own.low[0] <= 1.15 <= own.high[0] for own in found], 0.95)


def test_what_the_log_lacks_is_named_and_flagged(tmp_path, interpreted):
    path = tmp_path / "log.csv"
    path.write_text("s,a,r,sp\n" + "0,0,1,1\n0,1,0,0\n1,0,0,2\n" * 100)
    with pytest.warns(RunWarning) as told:
        result = ttsa_rl.train(ttsa_rl.QLearning(path), 1000)
    notes = " ".join(result.notes)
    assert len(told) == 2 and ": action 1 in state 1." in notes and "terminal): state 2." in notes
    assert result.start_value[0]["flag"] and "longer log" in notes and "rain for" not in notes


def test_intervals_that_leave_out_the_logs_noise_say_so(tmp_path):
    path = bandit_log(tmp_path / "log.csv", np.arange(50.0))
    agent = ttsa_rl.TD(path, estimate=True).learn(50_000)
    assert "log's own noise" in " ".join(agent.intervals(0, method="plug-in").caveats)
    assert "neither a horizon" in " ".join(ttsa_rl.train(ttsa_rl.TD(path, horizon=2), 99).notes)


@pytest.mark.parametrize("header", ["done,truncated,note", "done,truncated,terminated"])
def test_a_row_that_is_done_by_truncation_is_not_terminal(tmp_path, header):
    (tmp_path / "log.csv").write_text(f"s,a,r,sp,{header}\n0,0,1,0,0,0,0\n0,0,1,0,True,True,0")
    assert ttsa_rl.optimal_values(tmp_path / "log.csv", 0.9) == pytest.approx([10])
