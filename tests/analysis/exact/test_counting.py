import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import ttsa_rl
from support import Bandit, same_run, table_env, within_error
from ttsa_envs import ArrayEnv
from ttsa_rl import ActorCritic, AssumptionError
from ttsa_rl.mdp.gym.environment import Environment
from ttsa_rl.mdp.tabular import bellman, future


def covered(bars, truth):
    return [bar["low"] <= truth <= bar["high"] for bar in bars]


@pytest.mark.slow
def test_the_start_is_covered_as_often_as_claimed_and_the_tie_is_seen():
    agent = ActorCritic("FrozenLake-v1", discount=0.95, replicas=400)
    result = ttsa_rl.train(agent, 200_000)
    truth = ttsa_rl.optimal_values("FrozenLake-v1", 0.95)[0]
    assert within_error(covered(result.start_value, truth), 0.95)
    assert not within_error(covered(result.start_value, 1.03 * truth), 0.95)
    words = np.array(result.greedy_standing)
    assert np.mean(words[:, 6] == "best") < 0.05 and np.mean(words[:, 13] == "best") > 0.95


def test_the_width_is_theorem_2s():
    """One state that pays 0 or 2 and stays: V = 1/(1 - γ), with the variance 1/(n (1 - γ)²)."""
    env = table_env([[[(0.5, 0, 0.0, False), (0.5, 0, 2.0, False)]]])
    found = ttsa_rl.train(ttsa_rl.TD(env, discount=0.5), 1_000_000).start_value[0]
    assert (found["high"] - found["low"]) / 2 == pytest.approx(1.96 * 2e-3, rel=1e-3)


def test_many_tied_actions_do_not_lift_the_value_out_of_its_bars():
    env = table_env([[[(0.5, 0, -1.0, True), (0.5, 0, 1.0, True)]] * 4])
    result = ttsa_rl.train(ActorCritic(env, replicas=400), 20_000)
    assert np.mean(covered(result.start_value, 0)) > 0.95 - 4.5 * 0.011
    assert np.mean(np.array(result.greedy_standing) == "best") < 0.05
    # The plain maximum of four means is above 0 fifteen times in sixteen.
    assert np.mean([bar["estimate"] for bar in result.start_value]) < 1.03 / np.sqrt(5000)


def test_live_steps_give_bars_that_count_the_random_start():
    class TwoStarts(Bandit):
        observation_space = gymnasium.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.at = int(self.np_random.random() < 0.3)
            return self.at, {}

        def step(self, action):
            return 0, 10 * self.at + action + self.np_random.normal(), True, False, {}

    agent = ActorCritic(TwoStarts(), replicas=150).learn(1500, workers=1)
    bars = [agent.intervals(1, replica=r) for r in range(150)]
    assert within_error([own.low[0] <= 11 <= own.high[0] for own in bars], 0.95)
    assert bars[0].names == ["value", "P(0)", "P(1)"] and bars[0].low[2] == 1


class Cautious(ActorCritic):
    def update(self, theta, mu, step):
        reward = 1 - np.exp(-step.reward) - self.temperature * step.kl
        delta = reward + self.discount * (step.next_phi @ theta) - step.phi @ theta
        return step.rho * delta * step.phi, delta * step.score


class Gloomy(ActorCritic):
    def update(self, theta, mu, step):
        delta = step.reward - self.temperature * step.kl - step.phi @ theta
        delta = min(delta, delta / 2)
        return step.rho * delta * step.phi, delta * step.score


def test_the_bars_are_of_the_rule_that_ran_or_are_withheld():
    """A coin that pays 0 or 4 is better on average than a sure 1, but not to a cautious agent."""
    env = table_env([[[(0.5, 0, 0.0, True), (0.5, 0, 4.0, True)], [(1.0, 0, 1.0, True)]]])
    found = Cautious(env).learn(20_000).intervals(0)
    assert found.low[0] <= 1 - np.exp(-1) <= found.high[0] < 0.64
    result = ttsa_rl.train(Gloomy(env), 20_000)
    assert result.start_value[0]["flag"] and "does not solve a Bellman" in result.notes[-1]


def test_what_was_hardly_tried_is_flagged_and_asking_changes_nothing():
    agent = ActorCritic("FrozenLake-v1").learn(500)
    assert set(agent.intervals().flags) == {"uncertain", "unvisited"}
    assert same_run(agent.learn(500).run, ActorCritic("FrozenLake-v1").learn(1000).run)
    with pytest.raises(AssumptionError, match="Learn first"):
        ActorCritic("FrozenLake-v1").intervals(0)


def test_a_task_without_noise_has_bars_that_hold_the_plain_optimum():
    result = ttsa_rl.train("CliffWalking-v1", 1_000_000)
    assert covered(result.start_value, -(1 - 0.995**13) / 0.005) == [True]
    assert [result.greedy_standing[0][s] for s in (36, 0)] == ["best", "tied"]


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([1e-7, 0.3]), st.booleans())
def test_the_bellman_solver_agrees_with_value_iteration(seed, temperature, iterates):
    rng = np.random.default_rng(seed)
    P, R = rng.dirichlet(np.full(6, 0.3), (3, 6)), rng.normal(size=(6, 3))
    values = np.zeros(6)
    for _ in range(400):
        values = temperature * (logsumexp((R + 0.9 * (P @ values).T) / temperature, 1) - np.log(3))
    equation = bellman.Bellman(Environment(ArrayEnv(P, R)).table, 0.9, temperature)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(future, "_ALWAYS_FACTORISED", 0 if iterates else 6)
        assert equation.solve().values == pytest.approx(values, abs=1e-9)


@pytest.mark.slow
def test_noisy_rewards_on_many_outcomes_get_error_bars():
    """Sticking on 20 against a ten wins 0.43 a game."""
    found = ttsa_rl.QLearning("Blackjack-v1").learn(100_000).intervals((20, 10, 0), level=0.9999)
    assert found.low[1] < 0.435 < found.high[1] < found.low[1] + 0.5


@pytest.mark.parametrize("algorithm", [ActorCritic, ttsa_rl.QLearning])
def test_ties_without_noise_get_the_exact_value(algorithm):
    env = gymnasium.make("FrozenLake8x8-v1", is_slippery=False)
    bars = ttsa_rl.train(algorithm(env, replicas=20), 300_000).start_value
    assert all(covered(bars, 0.995**13)) and not any(covered(bars, 0.995**5))
    assert [bar["estimate"] for bar in bars] == pytest.approx([0.995**13] * 20, abs=1e-5)


def test_an_outcome_that_has_not_come_yet_is_allowed_for():
    """One step in 10,000 leads to a state that pays nothing, and most runs never see it."""
    env = table_env(
        [[[(1 - 1e-4, 0, 1, False), (1e-4, 1, 1, False)]], [[(1, 1, 0, False)]]], [0.5, 0.5]
    )
    bars = ttsa_rl.train(
        ttsa_rl.TD(env, discount=0.5, restart_every=1, replicas=50), 4000
    ).start_value
    assert sum(covered(bars, 0.5 / (1 - 0.5 * (1 - 1e-4)))) >= 45


@pytest.mark.slow
@pytest.mark.parametrize(("toll", "lost", "won"), [(0, 0, 1), (-0.01, -3, -2)])
def test_few_tries_of_many_actions_give_no_impossible_estimate(toll, lost, won):
    rng, size = np.random.default_rng(0), 40
    ends = [(0.02, 0, lost, True), (0.08, 0, won, True)]
    P = [
        [[*((0.3, int(to), toll, False) for to in rng.choice(size, 3)), *ends] for _ in range(25)]
        for _ in range(size)
    ]
    for steps in 2000, 20_000:
        shown = ttsa_rl.train(ActorCritic(table_env(P), discount=1), steps).intervals["estimate"]
        assert lost + 100 * toll <= shown.min() and shown.max() <= won


@pytest.mark.slow
@pytest.mark.parametrize(
    ("actions", "discount"),
    [
        ([[(1, 0, 0, False)], [(1, 0, -1, True)]], 1),
        ([[(0.5, 0, 1, False), (0.5, 0, -1, False)], [(1, 0, 1, True)]], 0.99),
        ([[(0.99998, 0, 1, False), (0.00002, 0, 1, True)], [(1, 0, 0.9, False)]], 0.99),
    ],
    ids=["a free stay", "a noisy rival", "a rare end"],
)
def test_one_state_is_covered(actions, discount):
    env = table_env([actions])
    bars = ttsa_rl.train(ActorCritic(env, discount=discount, replicas=100), 20_000).start_value
    truth = {1: 0, 0.99: 1 if actions[1][0][3] else 1 / (1 - 0.99 * 0.99998)}[discount]
    assert sum(covered(bars, truth)) >= 95 - 4.5 * 2.2


def of_log(path, rows, discount):
    path.write_text("\n".join(["s,a,r,sp,count", *rows]))
    agent = ttsa_rl.TD(ttsa_rl.read_mdp(path, start=0), discount=discount)
    return agent.learn(1).intervals(0)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (5, 6), (-2, -1)])
def test_a_logs_interval_stays_within_what_its_rewards_can_add_up_to(tmp_path, low, high):
    rows = [f"{s},0,{r},{to},20" for s, r in enumerate((low, high)) for to in (0, 1)]
    found, horizon = of_log(tmp_path / "log.csv", rows, 0.995), 200
    assert low * horizon <= found.low[0] < found.estimate[0] < found.high[0] <= high * horizon


def test_a_rare_loss_that_was_logged_elsewhere_may_come_here_too(tmp_path):
    """If each step loses 1,000 once in 1,000, state 0 is worth -1, and 500 tries often miss it."""
    rows = [f"{s},0,{r},{1 - s},250" for s in (0, 1) for r in (-1, 1)]
    assert of_log(tmp_path / "seen.csv", [*rows, "1,0,-1000,0,1"], 0.01).low[0] < -1
    assert of_log(tmp_path / "none.csv", rows, 0.01).low[0] > -0.2


@pytest.mark.parametrize("behind", [False, True], ids=["at once", "in a state never met"])
def test_a_rare_reward_of_the_table_is_allowed_for_before_it_comes(behind):
    coin = [((1 - 1e-7) / 2, 0, side, True) for side in (-1.0, 1.0)]
    rare = (1e-7, 1, 0.0, False) if behind else (1e-7, 0, 1e7, True)
    env = table_env([[[*coin, rare]], [[(1.0, 0, 2e7 * behind, True)]]])
    found = ttsa_rl.TD(env, preset="textbook", discount=0.5).learn(2000).intervals(0)
    assert found.estimate[0] < 0.2 and found.high[0] > 1 and found.low[0] >= -1
