"""Finite horizons, endless tasks, and the discount at which a policy is judged."""

import json

import gymnasium
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import ttsa_rl
from support import within_error
from ttsa_envs import ArrayEnv
from ttsa_rl import ActorCritic, AverageRewardActorCritic, train
from ttsa_rl.cli import main

HARVEST = "s,a,sp,p,r\ntree,pick,tree,1,1\ntree,fell,stump,1,3\nstump,wait,stump,1,0"
# Action 0 earns (1 + 2) / 2 a step. The others lead back to state 0, and pay nothing.
ENDLESS = [[[0.5, 0.5], [0.5, 0.5]], [[1, 0], [1, 0]], [[1, 0], [1, 0]]], [[1, 0, 0], [2, 0, 0]]


@pytest.fixture
def harvest(tmp_path):
    (tmp_path / "harvest.csv").write_text(HARVEST)
    return tmp_path / "harvest.csv"


@given(st.integers(0, 2**32), st.integers(1, 6))
def test_a_horizons_values_are_those_of_backward_induction(seed, horizon):
    rng = np.random.default_rng(seed)
    P, R = rng.dirichlet(np.ones(4), (3, 4)), rng.normal(size=(4, 3))
    values = [np.zeros(4)]
    for _ in range(horizon):
        values.insert(0, (R + (P @ values[0]).T).max(axis=1))
    assert np.allclose(ttsa_rl.optimal_values(ArrayEnv(P, R), horizon=horizon), values[:-1])


@pytest.mark.parametrize("sampling", [None, "live"])
def test_a_horizon_has_a_policy_for_each_time(harvest, sampling, interpreted):
    agent = ActorCritic(ttsa_rl.read_mdp(harvest, start="tree"), horizon=3, sampling=sampling)
    result = train(agent, 3000)
    assert [agent.predict((t, "tree")) for t in range(3)] == ["pick", "pick", "fell"]
    assert result.greedy_return == [5] and result.states[1] == [0, "tree"]
    assert result.start_value[0]["estimate"] == pytest.approx(5, abs=1e-4)


def test_every_verb_takes_a_horizon_and_a_stored_run_keeps_it(harvest, tmp_path):
    def run(*arguments):
        done = CliRunner().invoke(main, [*map(str, arguments), "--json"])
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout), done.stderr

    problem, out = (harvest, "--start", "tree", "--horizon", 3), tmp_path / "out"
    first, printed = run("train", *problem, "--steps", 2e4, "--out", out)
    assert "time" in printed and "horizon=3" in first["settings"]["call"]
    again, _ = run("train", "--resume", out, "--steps", 3e4)
    assert again["greedy_return"] == [5] and again["states"] == first["states"]
    assert ttsa_rl.load(out).to_dict()["states"] == first["states"]
    assert run("check", *problem, "--target", "optimal")[0]["reference"]["met"]
    agent = ActorCritic(ttsa_rl.read_mdp(harvest, start="tree"))
    swept = ttsa_rl.sweep(
        agent, grid={"horizon": [2, 4]}, metrics="greedy_return", steps=9000, replicas=1
    )
    assert [swept.values(horizon=h)[0, -1] for h in (2, 4)] == pytest.approx([4, 6])


def test_a_horizon_on_box_observations_and_one_that_cannot_be_met(interpreted):
    agent = ActorCritic("CartPole-v1", horizon=5).learn(50)
    assert agent.predict((4, np.zeros(4, np.float32))) in (0, 1)
    with pytest.raises(ttsa_rl.InputError, match="max_episode_steps=900"):
        ActorCritic("CartPole-v1", horizon=900)
    with pytest.raises(ttsa_rl.InputError, match="past the limit"):
        ActorCritic("Taxi-v4", horizon=10**6)


def test_a_policy_may_be_given_by_state_or_by_time_and_state(harvest, interpreted):
    steady, late = ["wait", "pick"], [["wait", "pick"]] * 2 + [["wait", "fell"]]
    found = [ttsa_rl.TD(harvest, horizon=3, policy=own).solution()[0][1] for own in (steady, late)]
    assert found == pytest.approx([3, 5])


def test_a_subclass_keeps_a_horizon_of_its_own():
    class Own(ActorCritic):
        horizon = 4

    assert Own("FrozenLake-v1", horizon=7).n_features == 16


def test_a_time_limit_that_is_to_blame_names_the_flag(harvest):
    env = ttsa_rl.read_mdp(harvest, start="tree", max_episode_steps=3)
    for discount in (None, 0.9, 1):
        notes = " ".join(train(ActorCritic(env, discount=discount), 50_000).notes)
        assert "--horizon 3" in notes and "rain for longer" not in notes


def test_a_state_past_the_last_step_is_not_asked_to_be_tried(interpreted):
    env = gymnasium.wrappers.TimeLimit(ArrayEnv(*ENDLESS, start=0), 3)
    env = gymnasium.wrappers.TimeAwareObservation(env, flatten=False)
    notes = " ".join(train(ActorCritic(env, discount=1), 2000).notes)
    assert "--horizon" in notes and "rain for longer" not in notes


@pytest.mark.slow
@pytest.mark.parametrize("rule", [ActorCritic, AverageRewardActorCritic])
def test_an_endless_task_gets_intervals_for_its_reward_a_step(rule):
    result = train(rule(ArrayEnv(*ENDLESS), discount=1, replicas=100), 20_000)
    scores = [
        (own["estimate"] - 1.5) / (own["high"] - own["estimate"]) * 1.96
        for own in result.average_reward
    ]
    assert within_error(scores, 0) and within_error(np.square(scores), 1)
    assert not within_error(np.square(scores), 3)
    assert "reward a step" in str(result)
    assert ("average-reward-actor-critic" in " ".join(result.notes)) == (rule is ActorCritic)
    assert np.isinf(result.start_value[0]["estimate"]) == (rule is ActorCritic)


def test_an_average_reward_rule_with_a_slip_gets_no_intervals(interpreted):
    class Slip(AverageRewardActorCritic):
        def update(self, theta, mu, step):
            X, Y = super().update(theta, mu, step)
            return X + np.array([0, 0, 0.01]), Y

    assert AverageRewardActorCritic(ArrayEnv(*ENDLESS)).learn(999).intervals().names == [
        "reward a step"
    ]
    with pytest.raises(ttsa_rl.AssumptionError, match="Bellman"):
        Slip(ArrayEnv(*ENDLESS)).learn(999).intervals()


def test_values_of_long_episodes_are_right_or_flagged():
    P = [[[0.998, 0.002], [0, 1]], [[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]]
    env = ArrayEnv(P, [[1, 1, 1], [0, 0, 0]], start=0, terminal=[1])
    slow = ActorCritic(env, discount=1, theta_steps=0.001)
    assert "far off" in " ".join(train(slow, 200_000).notes) and slow.value(0) < 400
    agent = ActorCritic(env, discount=1)
    assert "far off" not in " ".join(train(agent, 2 * 10**7).notes)
    assert agent.value(0) == pytest.approx(500, rel=0.05)


def test_a_policy_is_judged_at_the_discount_that_was_asked_for():
    """Take 1 now, or wait a step for 3. At discount 0.2, waiting is the mistake."""
    P = [[[0, 0, 1], [0, 0, 1], [0, 0, 1]], [[0, 1, 0], [0, 0, 1], [0, 0, 1]]]
    env = ArrayEnv(P, [[1, 0], [3, 3], [0, 0]], start=0, terminal=[2])
    assert "well short" not in " ".join(train(ActorCritic(env, discount=0.2), 30_000).notes)
    waits = ActorCritic(env, discount=0.2, mu0=-1e9, mu_steps=1e-12)
    assert "at discount 0.2 it is worth 0.6" in " ".join(train(waits, 1000).notes)
