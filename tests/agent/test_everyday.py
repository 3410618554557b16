"""Scoring, batches, callbacks, and policies that are given as code."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import ttsa_rl
from support import Shown, same_run, table_env, within_error
from ttsa_rl import InputError, RunWarning

# From state 0, action 0 ends with 1. Action 1 pays -1 and stays, or moves on to a last step of 10.
ROWS = [[[(1, 0, 1, True)], [(0.5, 0, -1, False), (0.5, 1, -1, False)]], [[(1, 1, 10, True)]] * 2]


def test_an_untrained_agent_is_scored_exactly_on_a_table():
    agent = ttsa_rl.ActorCritic(table_env(ROWS))
    assert agent.evaluate()[:4] == (1.0, 0.0, 0, 0)
    # v = 1/2 + (-1 + v/2 + 5)/2
    assert agent.evaluate(greedy=False).mean == pytest.approx(10 / 3)
    played = agent.evaluate(4000, greedy=False)
    assert played.episodes == 4000 and abs(played.mean - 10 / 3) < 4.5 * played.standard_error < 0.5
    assert agent.run.steps == 0 and agent.learn(50_000).evaluate().mean == pytest.approx(8)
    assert ttsa_rl.TD(table_env(ROWS)).evaluate().mean == pytest.approx(10 / 3)


@pytest.mark.parametrize("sampling", ["trajectory", "live"])
def test_training_for_no_steps_only_scores(sampling, tmp_path):
    agent = ttsa_rl.QLearning(table_env(ROWS), sampling=sampling)
    result = ttsa_rl.train(agent, 0, out=tmp_path)
    assert (result.steps, result.greedy_return) == (0, [1.0]) and "longer" not in str(result)
    assert ttsa_rl.write_report(result, tmp_path).exists()
    before = agent.learn(20_000).run.theta
    again = ttsa_rl.train(agent, 0)
    assert again.steps == 20_000 and (agent.run.theta == before).all()
    assert again.greedy_return[0] == pytest.approx(8, abs=4.5 * again.greedy_return_error[0] + 1e-9)


def dict_env():
    space = spaces.Dict({"x": spaces.Box(0, 1, (2,), float), "k": spaces.Discrete(3)})
    actions = spaces.MultiDiscrete([2, 3])
    return Shown(space, actions, lambda rng: {"x": rng.random(2), "k": rng.integers(3)}, pay)


def pay(shown, action):
    return action[1] == shown["k"]


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    "env", ["FrozenLake-v1", "Blackjack-v1", "CartPole-v1", "ttsa/LQR-v0", None]
)
def test_a_vector_environments_batch_gets_each_observations_answer(env, count):
    make = dict_env if env is None else lambda: gymnasium.make(env)
    agent = ttsa_rl.ActorCritic(make()).learn(3000)
    vector = gymnasium.vector.SyncVectorEnv([make] * count)
    batch = vector.reset(seed=0)[0]
    for _ in range(3):
        each = [*gymnasium.vector.utils.iterate(vector.observation_space, batch)]
        actions = agent.predict(batch)
        assert vector.action_space.contains(actions)
        assert np.array_equal(actions, [*map(agent.predict, each)])
        assert np.array_equal(agent.predict(each), actions)
        assert np.array_equal(agent.value(batch), [*map(agent.value, each)])
        if env != "ttsa/LQR-v0":
            assert np.array_equal(agent.probabilities(batch), [*map(agent.probabilities, each)])
        batch = vector.step(actions)[0]


def test_a_batch_takes_a_mask_for_each():
    agent = ttsa_rl.QLearning("Taxi-v4", action_mask=True)
    batch, info = gymnasium.make_vec("Taxi-v4", 4).reset(seed=0)
    masks = info["action_mask"]
    assert np.array_equal(np.isfinite(agent.action_values(batch, action_mask=masks)), masks)
    for wrong in (masks[0], masks[:2]):
        with pytest.raises(InputError, match="a row for each"):
            agent.predict(batch, action_mask=wrong)


def test_an_environment_that_adds_an_axis_to_its_own_observations_gets_one_action():
    env = Shown(spaces.Box(0, 1, (2,)), spaces.Discrete(2), lambda rng: rng.random((1, 2)), paid)
    agent = ttsa_rl.ActorCritic(env, features=np.ravel)
    assert agent.predict(np.zeros((1, 2))) == 0 and np.ndim(agent.predict(np.zeros((1, 2)))) == 0


class Counting(gymnasium.Env):
    """Episode k lasts 1 + k % 3 steps, and pays k in each. Every other one is truncated."""

    observation_space, action_space, k = spaces.Discrete(1), spaces.Discrete(2), None

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.k, self.t = 0 if seed is not None else self.k + 1, 0
        return 0, {}

    def step(self, action):
        self.t += 1
        over = self.t > self.k % 3
        return 0, float(self.k), over and self.k % 2 == 0, over and self.k % 2 == 1, {}


@pytest.mark.parametrize("rule", [ttsa_rl.ActorCritic, ttsa_rl.Sarsa, ttsa_rl.Reinforce])
def test_a_callback_sees_each_live_episode_once(rule):
    calls = []
    agent = rule(Counting(), preset="textbook", theta_steps=1e-3)
    agent.learn(100, callback=lambda run, returns: calls.append((run.steps, returns)), every=30)
    assert [steps for steps, _ in calls] == [30, 60, 90, 100]
    returns = np.concatenate([own for _, own in calls])
    k = np.arange(len(returns)) + (returns[0] > 0)
    assert len(returns) in (49, 50, 51) and np.array_equal(returns, k * (1 + k % 3))


def test_a_callback_on_a_table_changes_nothing_and_loses_no_episode(tmp_path):
    def build():
        env = table_env([[[(1, 0, 2, False)], [(1, 0, 5, True)]]], time_limit=3)
        return ttsa_rl.TD(env, preset="textbook", replicas=5)

    seen, agent = [], build()
    for steps in (1001, 2999):
        ttsa_rl.train(
            agent, steps, callback=lambda run, returns: seen.extend(returns), every=77,
            out=tmp_path, overwrite=True,
        )  # fmt: skip
    assert same_run(agent.run, build().learn(4000).run)
    assert same_run(agent.run, ttsa_rl.TD.load(tmp_path).run)
    lengths = [{5: 1, 7: 2, 9: 3, 6: 3}[own] for own in seen]
    assert 5 * (4000 - 2) <= sum(lengths) <= 5 * 4000
    assert within_error(np.equal.outer(seen, [5, 7, 9, 6]), [1 / 2, 1 / 4, 1 / 8, 1 / 8])


def test_a_callback_stops_a_training_and_the_result_says_so():
    agent = ttsa_rl.QLearning(table_env(ROWS))
    result = ttsa_rl.train(agent, 10**6, callback=lambda run: run.steps >= 700, every=350)
    assert result.steps == 700 and any("callback stopped" in note for note in result.notes)
    kept = []
    agent.learn(10, callback=lambda run, into=kept: into.append(run.steps), every=5)
    assert kept == [705, 710]
    with pytest.warns(RunWarning, match="plays no episodes"):
        agent.learn(10, callback=lambda run, returns: None)
    with pytest.raises(InputError, match="Give a callback"):
        agent.learn(10, every=5)


def test_a_function_or_an_agent_is_the_policy_that_it_stands_for():
    env, expected = table_env(ROWS), [(-1 + 0.45 * 10) / (1 - 0.45), 10]
    teacher = ttsa_rl.QLearning(env, discount=0.9).learn(50_000)
    for policy in (lambda state: 1, lambda state: state < 5, lambda state: [0, 1], teacher):
        assert ttsa_rl.policy_values(env, policy, 0.9) == pytest.approx(expected)
        agent = ttsa_rl.TD(env, policy=policy, behaviour=lambda state: [0.5, 0.5])
        assert agent.solution()[0] == pytest.approx(expected)


def test_an_agent_given_as_a_policy_stays_as_it_was():
    teacher = ttsa_rl.ActorCritic(table_env(ROWS))
    agent = ttsa_rl.TD(table_env(ROWS), policy=teacher)
    teacher.learn(50_000)
    agent.discount = 0.5
    assert agent.probabilities(0) == pytest.approx([0.5, 0.5]) != teacher.probabilities(0)
    with pytest.raises(InputError, match="has the observations"):
        ttsa_rl.TD("FrozenLake-v1", policy=teacher)


@pytest.mark.parametrize(
    ("policy", "why"),
    [
        (lambda state: 7, "gives 7"),
        (lambda state: [0.5, 0.6], "add up to 1"),
        (lambda state: {0: 1}[state], "fails for the observation 1"),
        (lambda state: int(np.random.random() < 0.05), "two answers"),
    ],
)
def test_a_function_that_is_no_policy_is_refused(policy, why):
    with pytest.raises(InputError, match=why):
        ttsa_rl.TD(table_env(ROWS), policy=policy)


@pytest.mark.slow
@pytest.mark.parametrize("behaviour", [None, "uniform", lambda x: [0.7, 0.3]])
def test_a_function_of_a_box_is_evaluated(behaviour):
    """Action 1 pays 1, and is taken with chance x. So the value is x."""
    env = Shown(spaces.Box(0, 1, (1,), float), spaces.Discrete(2), lambda rng: rng.random(1), paid)
    given = {"policy": lambda x: [1 - x[0], x[0]], "features": lambda x: [1, x[0]], "replicas": 12}
    agent = ttsa_rl.TD(env, behaviour=behaviour, **given).learn(5000)
    assert within_error(agent.run.theta_average, [0, 1], 5.5)
    assert not within_error(agent.run.theta_average, [0.5, 0], 5.5)
    assert agent.probabilities([0.2]) == pytest.approx([0.8, 0.2])
    pupil = ttsa_rl.TD(env, **given | {"policy": agent}).learn(2000)
    assert within_error(pupil.run.theta_average, [0, 1], 5.5)


def paid(x, action):
    return action
