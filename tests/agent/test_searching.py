"""Each task has a twin, in which the agent does not search and fails."""

import numpy as np
import pytest

import ttsa_rl
from support import within_error
from ttsa_envs import ArrayEnv
from ttsa_rl import InputError
from ttsa_rl.agent.base import for_analysis
from ttsa_rl.core.reading import read

UNAIDED = {"restart_every": 0, "curiosity": 0}


def river(length=8, scale=1.0):
    P, R = np.zeros((2, length, length)), np.zeros((length, 2))
    for s in range(length):
        P[0, s, max(s - 1, 0)] = 1
        for move, chance in (-1, 0.05), (0, 0.6), (1, 0.35):
            P[1, s, np.clip(s + move, 0, length - 1)] += chance
    R[0, 0], R[-1, 1] = 0.005, 1
    return ArrayEnv(P, R * scale, start=0)


def pit():
    """Action 1 pays more, but may end in state 2, which absorbs. Only state 1 should risk it."""
    P = [[[0, 1, 0], [1, 0, 0], [0, 0, 1]], [[0, 0.5, 0.5], [0.5, 0, 0.5], [0, 0, 1]]]
    return ArrayEnv(P, [[1, 2], [1, 20], [0, 0]], start=0)


def policy(agent, states):
    return [agent.predict(s) for s in range(states)]


@pytest.mark.parametrize(("sampling", "steps"), [(None, 1_000_000), ("live", 60_000)])
def test_a_far_reward_is_found(sampling, steps):
    assert policy(ttsa_rl.ActorCritic(river(), sampling=sampling).learn(steps), 8) == [1] * 8


def test_without_a_search_it_is_not_and_the_run_says_so():
    result = ttsa_rl.train(ttsa_rl.ActorCritic(river(14), **UNAIDED), 300_000)
    assert result.greedy_return[0] < 0.1 * result.optimal_return
    assert "well short of the optimum" in result.notes[0] and "too seldom" in result.notes[1]


@pytest.mark.parametrize("scale", [1e-12, 1e-5, 1e15])
def test_rewards_may_have_any_scale(scale):
    agent = ttsa_rl.ActorCritic(river(scale=scale), discount=0.95, replicas=20).learn(200_000)
    assert policy(agent, 8) == [1] * 8
    best = ttsa_rl.optimal_values(river(), 0.95)[0]
    assert within_error(agent.run.theta_average[:, 0] / scale, best, sigmas=6)
    assert ttsa_rl.ActorCritic(river(scale=0.01)).temperature == 1e-7


@pytest.mark.parametrize("sampling", [None, "live"])
def test_an_absorbing_state_does_not_swallow_the_run(sampling):
    agent = ttsa_rl.ActorCritic(pit(), discount=0.9, sampling=sampling).learn(40_000)
    assert policy(agent, 2) == [0, 1]
    stuck = ttsa_rl.train(ttsa_rl.ActorCritic(pit(), discount=0.9, **UNAIDED), 40_000)
    assert any("In 2 of 3 states" in note for note in stuck.notes)


def test_a_fixed_policy_is_restarted_only_if_it_would_miss_states():
    truth = ttsa_rl.policy_values(pit(), "uniform", 0.9)
    values = ttsa_rl.TD(pit(), replicas=30).learn(100_000).run.theta_average
    assert within_error(values, truth)
    assert ttsa_rl.TD(pit()).solution()[0] == pytest.approx(truth)
    stuck = ttsa_rl.train(ttsa_rl.TD(pit(), restart_every=0), 100_000)
    assert "far from the exact ones" in stuck.notes[0]
    assert "restarts" not in str(ttsa_rl.TD("ttsa/Gridworld-v0"))


def test_rules_whose_states_share_weights_are_left_alone():
    shared = ttsa_rl.ActorCritic(pit(), features=np.ones(3))
    for agent in shared, ttsa_rl.AverageRewardActorCritic(river()):
        assert "restarts" not in str(agent)
    assert "restarts" in str(ttsa_rl.ActorCritic(river()))


def test_at_discount_1_arriving_beats_going_in_circles():
    result = ttsa_rl.train(ttsa_rl.ActorCritic("FrozenLake-v1", discount=1), 10_000_000)
    assert result.greedy_return[0] > 0.72
    # The discount of 1 - 0.3/√n still costs 0.004 here.
    assert result.values[0] == pytest.approx(14 / 17, abs=0.015)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"curiosity": 0.5}, "for live steps"),
        ({"restart_every": -1}, "restart_every must be"),
        ({"restart_every": 5, "sampling": "independent"}, "Drop restart_every"),
    ],
)
def test_a_search_that_makes_no_sense_is_refused(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        ttsa_rl.ActorCritic(river(), **settings).learn(1)


def test_printing_an_agent_changes_neither_its_analysis_nor_a_later_setting():
    def searches(look):
        agent = ttsa_rl.ActorCritic("ttsa/Garnet-v0", discount=0.9, exploration=0.5)
        look(agent)
        analysed = read(for_analysis(agent)).sampling.search
        agent.learning_style = "on-policy"
        return analysed, read(agent).sampling.search

    assert searches(str) == searches(id)
