"""A sweep's numbers, against `Run`, closed forms and episodes counted by hand."""

import csv
import json

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ttsa_rl
from support import table_env, within_error
from ttsa_rl import TD, TDC, InputError, QLearning, RunWarning, sweep
from ttsa_rl.jit import kernel
from ttsa_rl.workflows.sweeping.recording import Axis

WALK = "ttsa/OffPolicyWalk-v0"


class Mean(ttsa_rl.Problem):
    theta0, theta_steps, centre, noise = 1.0, 0.1, 0.0, 1.0

    def sample(self, rng):
        return self.centre + self.noise * rng.standard_normal()

    def update(self, theta, sample):
        return sample - theta


def itself(theta):
    return theta


def square(theta, mu):
    return np.sum(theta**2)


@pytest.fixture(scope="module")
def tdc():
    return TDC(WALK, preset="textbook", theta_steps=0.05, mu_steps=0.05)


def test_the_mean_square_follows_its_closed_form():
    result = sweep(
        Mean(), grid={"theta_steps": [0.1, 0.4]}, metrics=square, steps=20, replicas=4000
    )
    for a in (0.1, 0.4):
        left = (1 - a) ** (2 * result.records)
        values = result.values(theta_steps=a)
        assert within_error(values, left + (1 - left) * a / (2 - a))
        assert not within_error(values, left + (1 - left) * a)
    table = result.table()
    assert list(table) == [
        "name",
        "theta_steps",
        "metric",
        "step",
        "mean",
        "low",
        "high",
        "diverged",
        "doubt",
    ]
    error = values[:, -1].std(ddof=1) / np.sqrt(4000)
    assert table["high"][-1] - table["mean"][-1] == pytest.approx(1.9606 * error, rel=1e-4)


def test_each_replica_is_that_of_a_run_last_and_averaged(tdc):
    metrics = {"last": lambda mu: mu[1], "averaged": lambda theta_average: theta_average[2]}
    grid = {"burn_in": [0, 0.3, 70]}
    result = sweep(tdc, grid=grid, metrics=metrics, steps=900, records=3, replicas=5, seed=7)
    for burn_in in grid["burn_in"]:
        run = ttsa_rl.Run(tdc, replicas=5, seed=7, burn_in=burn_in)
        for k in (1, 2, 3):
            run.advance(300)
            assert np.array_equal(result.values(burn_in=burn_in)[:, k], run.mu[:, 1])
            found = result.values(metric="averaged", burn_in=burn_in)[:, k]
            assert np.allclose(found, run.theta_average[:, 2], atol=1e-12)


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 10**7), st.integers(1, 300), st.sampled_from(["even", "log"]))
def test_records_hold_the_start_and_the_end(steps, records, spacing):
    at = Axis.of(steps, None, records, spacing).at
    assert at[0] == 0 and at[-1] == steps and np.all(np.diff(at) > 0) and len(at) <= records + 2
    assert spacing == "log" or (np.ptp(np.diff(at)) <= 1 and len(at) == min(records, steps) + 1)


def test_named_metrics_match_their_definitions():
    env = gymnasium.make(WALK, features="dependent")
    agent, theta = TDC(env, preset="textbook", theta0=[0.3, -0.2, 0.5]), np.array([0.3, -0.2, 0.5])
    names = ["rmspbe", "rmsve", "value_error", "theta_distance", "policy_return"]
    result = sweep(agent, metrics=names, steps=1, replicas=1)
    phi, d = env.unwrapped.agent_settings["features"], np.array([1, 2, 3, 2, 1]) / 9
    P, r = 0.4 * np.eye(5, k=-1) + 0.6 * np.eye(5, k=1), np.array([-0.4, 0, 0, 0, 0.6])
    A, b, C = (d * phi.T) @ (phi - P @ phi), (d * r) @ phi, (d * phi.T) @ phi
    values = np.linalg.solve(np.eye(5) - P, r)
    errors, gap = (phi @ theta - values) ** 2, b - A @ theta
    squares = [gap @ np.linalg.solve(C, gap), d @ errors, errors.mean()]
    expected = [*np.sqrt(squares), np.linalg.norm(np.linalg.solve(A, gap)), values[2]]
    assert np.allclose([result.values(metric=name)[0, 0] for name in names], expected)


def corridor(length):
    """Each step pays 2, and the last ends the episode."""
    moves = [[[(1.0, min(s + 1, length - 1), 2.0, s == length - 1)]] for s in range(length)]
    return table_env(moves)


@pytest.mark.parametrize("sampling", ["trajectory", "live"])
def test_episodes_are_counted_and_a_schedule_may_follow_them(sampling):
    def steps(episode):
        return 0.5 if episode <= 2 else 0.25

    agent = TD(corridor(3), preset="textbook", discount=0, theta_steps=steps, sampling=sampling)
    metrics = {"value": lambda theta: theta[2], "return": "return", "reward": "reward"}
    result = sweep(agent, metrics=metrics, episodes=4, replicas=2)
    assert result.table()["episode"][:5].tolist() == [0, 1, 2, 3, 4]
    assert np.allclose(result.values()[1], [0, 1, 1.5, 1.625, 1.71875])
    assert result.values(metric="return")[0, 1:].tolist() == [6] * 4
    assert result.best("reward")["mean"] == 2


def test_an_endless_episode_meets_the_cap():
    agent = TD(table_env([[[(1.0, 0, 1.0, False)]]]), preset="textbook", discount=0.5)
    for cap, length in ((None, 10_000), (7, 7)):
        result = sweep(agent, metrics="return", episodes=3, replicas=2, episode_cap=cap)
        assert result.values()[:, 1:].tolist() == [[length] * 3] * 2
        assert result.notes == [f"Episodes are capped at {length:,} steps, and 6 got that far."]


def test_exploration_follows_its_schedule():
    bandit = table_env([[[(1.0, 0, 1.0, True)], [(1.0, 0, 0.0, True)]]])
    agent = QLearning(bandit, preset="textbook", theta0=[1, 0], exploration=lambda n: 1 - n / 10)
    rewards = sweep(agent, metrics="reward", steps=12, replicas=3000).values()[:, 1:]
    share = (1 - np.arange(0, 14) / 10).clip(0) / 2
    assert within_error(rewards, 1 - share[1:13]) and not within_error(rewards, 1 - share[:12])


def test_a_staircase_in_train_is_followed_step_by_step():
    def steps(n):
        return 0.5 / (1 + (n - 1) // 3)

    run = ttsa_rl.Run(Mean(noise=0.0, theta_steps=steps)).advance(4).advance(4)
    assert run.theta[0, 0] == pytest.approx(np.prod([1 - steps(n) for n in range(1, 9)]))
    agent = TD(corridor(1), preset="textbook", theta_steps=steps)
    assert ttsa_rl.train(agent, steps=8).values[0] == pytest.approx(2 - 2 * run.theta[0, 0])


def test_derived_settings_are_tied_or_drawn_alike_in_every_cell():
    derive = {"centre": lambda rng: rng.normal(), "theta_steps": lambda half: 2 * half}
    grid, exact = {"half": [0.25, 0.5]}, Mean(noise=0.0)
    result = sweep(exact, grid=grid, derive=derive, metrics=itself, steps=1, replicas=40)
    centres = result.values(half=0.5)[:, 1]
    assert len(set(centres)) == 40 and np.allclose(
        result.values(half=0.25)[:, 1], (1 + centres) / 2
    )


def test_a_cell_keeps_the_contenders_problem_and_its_later_edits():
    agent = ttsa_rl.ActorCritic("FrozenLake-v1")
    agent.mu_gain = 3.0
    shown = sweep(agent, grid={"features": [np.eye(16)]}, steps=1, replicas=1).settings()
    assert [shown[k] for k in ("discount", "exploration", "mu gain")] == ["0.995", "0.75", "3"]
    assert agent.features == "one-hot"


def test_a_constructors_own_argument_is_a_setting():
    class Halved(Mean):
        def __init__(self, whole=2.0):
            super().__init__(noise=0.0, theta_steps=1.0)
            self.centre = whole / 2

    contenders = {"halved": Halved(), "plain": Mean()}
    result = sweep(contenders, grid={"whole": [4, 6]}, metrics=itself, steps=1, replicas=1)
    assert result.values("halved", whole=6)[0, 1] == 3
    assert result.table()["whole"].tolist() == [4, 4, 6, 6, None, None]


def test_a_grid_of_numbers_compiles_once():
    sweep(Mean(), grid={"centre": [0.5]}, metrics=itself, steps=5)
    compiled = kernel._loops  # noqa: SLF001
    before = len(compiled)
    sweep(Mean(), grid={"centre": [1, 2.5], "theta_steps": [1, 0.3]}, metrics=itself, steps=9)
    assert len(compiled) == before


def test_diverged_replicas_are_counted_with_one_warning():
    with pytest.warns(RunWarning, match="20 replicas diverged") as caught:
        result = sweep(
            Mean(), grid={"theta_steps": [0.5, 3, 4]}, metrics=square, steps=200, replicas=10
        )
    table = result.table()
    assert len(caught) == 1 and result.diverged == 20 and result.best()["theta_steps"] == 0.5
    assert np.array_equal(np.isinf(table["mean"]), table["diverged"] > 0)
    assert result.best()["edge"] == "theta_steps" and "edge of the grid" in repr(result)


def test_many_calls_of_a_metric_give_what_few_do(tdc):
    few, many = (sweep(tdc, metrics=square, steps=100, replicas=count) for count in (20, 600))
    assert np.allclose(few.values(), many.values()[:20], rtol=1e-13)


def test_workers_and_a_cluster_give_the_same_numbers(tdc):
    from distributed import Client

    def values(**options):
        return sweep(tdc, metrics="rmspbe", episodes=300, replicas=70, **options).values()

    with Client(processes=False, n_workers=2, dashboard_address=None) as client:
        assert np.array_equal(values(workers=1), values(client=client))
    assert np.array_equal(values(workers=1), values(workers=3))


def test_a_killed_sweep_loses_only_the_piece_in_hand(tmp_path, monkeypatch):
    from ttsa_rl.workflows.sweeping.trial import Trial

    call = {"grid": {"centre": [1.0, 2.0, 3.0]}, "metrics": itself, "steps": 50, "replicas": 6}
    whole, run, begun = sweep(Mean(), **call), Trial.run, []

    def dying(trial, replicas, *arguments):
        if len(replicas) == 1:  # It is being played again, as a check.
            return run(trial, replicas, *arguments)
        begun.append(trial.cell.labels["centre"])
        if len(begun) == 3:
            raise KeyboardInterrupt
        return run(trial, replicas, *arguments)

    monkeypatch.setattr(Trial, "run", dying)
    with pytest.raises(KeyboardInterrupt):
        sweep(Mean(), out=tmp_path, **call)
    with pytest.raises(InputError, match="repeat its call"):
        ttsa_rl.load(tmp_path)
    for other, change in ((Mean(noise=2.0), {}), (Mean(), {"metrics": {"itself": abs}})):
        with pytest.raises(InputError, match="holds another sweep"):
            sweep(other, out=tmp_path, **call | change)
    resumed = sweep(Mean(), out=tmp_path, **call)
    assert begun == [1, 2, 3, 3] and not list(tmp_path.glob("piece*"))
    assert resumed.to_dict() == ttsa_rl.load(tmp_path).to_dict()
    assert resumed.to_dict()["table"] == whole.to_dict()["table"]


def test_csv_json_and_figures(tmp_path):
    grid = {"theta_steps": [0.1, 0.2, 0.4], "noise": {"quiet": 0.1, "$loud, $": 2.0}}
    result = sweep(Mean(), grid=grid, metrics=square, steps=1000, records=9, spacing="log")
    with result.to_csv(tmp_path / "table.csv").open() as file:
        rows = list(csv.DictReader(file))
    table = json.loads(json.dumps(result.to_dict(), allow_nan=False))["table"]
    assert [float(row["mean"]) for row in rows] == table["mean"] and rows[-1]["noise"] == "$loud, $"
    ttsa_rl.write_report(result, tmp_path)
    assert {p.stem for p in tmp_path.glob("figures/*.pdf")} == {"curves", "sensitivity", "heatmap"}
    line = ttsa_rl.plot(result, "curves", theta_steps=0.2, noise="quiet").lines[0]
    assert np.allclose(line.get_ydata(), result.values(theta_steps=0.2, noise="quiet").mean(axis=0))
    for over, labels in (None, ["best noise"]), ([], ["noise quiet", r"noise \$loud, \$"]):
        lines = ttsa_rl.plot(result, "sensitivity", key="theta_steps", over=over).lines
        assert [line.get_label().removeprefix("Mean, ") for line in lines] == labels
    assert (lines[0].get_ydata() < lines[1].get_ydata()).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {"theta_step": [0.1]}}, "Did you mean 'theta_steps'"),
        ({"grid": {"theta_steps": 0.1}}, "must be a list"),
        ({"grid": {"theta_steps": [0.1, 0.1]}}, "repeats a value"),
        ({"grid": {"discount": [0.5, 2]}}, "TDC, discount 2: discount must be in"),
        ({"grid": {"seed": [1, 2]}}, "argument of sweep"),
        ({"derive": {"mu_steps": lambda theta_step: 1}}, "Did you mean 'theta_steps'"),
        ({"metrics": lambda theta: theta[9]}, "fails for TDC: IndexError"),
        ({"metrics": lambda theta_avg: 0}, "Did you mean 'theta_average'"),
        ({"metrics": itself}, "one number"),
        ({"metrics": "rmspe"}, "Did you mean"),
        ({"replicas": 10**8}, "GiB"),
        ({"episodes": 5}, "either steps or episodes"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(tdc, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        sweep(tdc, **{"steps": 10**12, "out": tmp_path / "sweep"} | change)
    assert not (tmp_path / "sweep").exists()


def test_restarts_are_not_passed_off_as_episodes():
    with pytest.raises(InputError, match="restart_every=0"):
        sweep(QLearning("FrozenLake-v1"), episodes=5)
    assert sweep(QLearning("FrozenLake-v1", restart_every=0), episodes=5).axis == "episode"


def test_settings_reach_a_constructor_that_works_with_them():
    class Traced(TD):
        scale = 1.0

        def __init__(self, env, horizon=2.0, **settings):
            super().__init__(env, preset="textbook", discount=1 - 1 / horizon, **settings)
            self.theta_steps = 0.1 * self.scale

    agent = Traced(WALK)
    agent.burn_in = 0.25
    for key, value, row, shown in [
        ("horizon", 10, "discount", "0.9"),
        ("discount", 0.3, "discount", "0.3"),
        ("scale", 3.0, "theta steps", "0.3"),
        ("env", WALK, "burn-in", "the first 25% of the steps"),
    ]:
        assert shown in sweep(agent, grid={key: [value]}, steps=1, replicas=1).settings()[row]


def test_derived_settings_come_in_any_order():
    derive = {"centre": lambda theta_steps: 2 * theta_steps, "theta_steps": lambda k=0: k / 4}
    metrics = {"centre": lambda settings: settings.centre}
    assert (
        sweep(Mean(), grid={"k": [2]}, derive=derive, metrics=metrics, steps=1).values()[0, 0] == 1
    )


def test_a_folder_is_refused_if_what_a_schedule_reads_has_changed(tmp_path):
    chosen = {"early": 0.1}
    problem = Mean(theta_steps=lambda step: chosen["early"] if 10 < step < 20 else 0.01)
    sweep(problem, metrics=itself, steps=50, out=tmp_path)
    chosen["early"] = 0.3
    with pytest.raises(InputError, match="holds another sweep"):
        sweep(problem, metrics=itself, steps=50, out=tmp_path)
