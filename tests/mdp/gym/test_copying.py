"""Replicas step the problem that was passed, and leave the user's object as it was."""

import copy
import functools
import pickle
import threading

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.utils import EzPickle

import ttsa_rl
from support import Bandit, same_run
from ttsa_rl import TD, ActorCritic, InputError


class Counting(Bandit):
    """Episodes of five steps, which pay nothing by themselves."""

    clock = 0

    def reset(self, *, seed=None, options=None):
        self.clock = 0
        return super().reset(seed=seed)

    def step(self, action):
        self.clock += 1
        return 0, 0.0, self.clock == 5, False, {}


def returned(env):
    return ttsa_rl.train(ActorCritic(env), 200).greedy_return[0]


THE_ONE = Counting()


def from_the_global(reward):
    return THE_ONE.clock


def clock_of(env, reward):
    return env.clock


class Payer:
    def __init__(self, env):
        self.env = env

    def pay(self, reward):
        return self.env.clock


@pytest.mark.parametrize(
    "reader",
    [
        lambda env: lambda reward: env.clock,
        lambda env: lambda reward, env=env: env.clock,
        lambda env: functools.partial(clock_of, env),
        lambda env: Payer(env).pay,
        lambda env: lambda reward: from_the_global(reward),
        lambda env: from_the_global,
    ],
)
def test_a_reward_function_reads_its_own_copy(reader):
    assert returned(wrappers.TransformReward(THE_ONE, reader(THE_ONE))) == 1 + 2 + 3 + 4 + 5
    assert vars(THE_ONE) == {}


def test_state_in_a_closure_is_each_replicas_own():
    paid = []

    def once(reward):
        paid.append(reward)
        return float(len(paid) == 1)

    agent = TD(wrappers.TransformReward(Bandit(), once), replicas=3).learn(1, workers=1)
    assert (agent.run.theta > 0).all() and paid == []


class Slip(gymnasium.RewardWrapper):
    def reward(self, reward):
        return THE_ONE.clock


class Harmless(gymnasium.RewardWrapper):
    def reward(self, reward):
        return THE_ONE.action_space.n


class Aliased(Counting):
    """`first` is a view of `both`."""

    def __init__(self):
        self.both = np.zeros(2)
        self.first = self.both[:1]

    def step(self, action):
        self.both[0] = 2.0
        return 0, self.first[0], *super().step(action)[2:]


class Locked(Counting):
    def __init__(self):
        self.lock = threading.Lock()


@pytest.mark.parametrize("build", [lambda: Slip(THE_ONE), Locked])
def test_a_copy_that_is_another_problem_is_refused(build):
    with pytest.raises(InputError, match=r"lambda: make_env"):
        returned(build())


def test_a_global_that_is_only_read_for_a_constant_is_fine():
    assert returned(Harmless(THE_ONE)) == 10


def test_a_view_stays_a_view():
    assert returned(Aliased()) == 10


def test_each_agent_of_a_sweep_keeps_the_environment_as_it_was_given():
    env, agents = Simulated(False), []
    for prize in (1.0, 2.0, 3.0):
        env.prize = prize
        agents.append(ActorCritic(env))
    sent = [pickle.loads(pickle.dumps(agent.learn(5))) for agent in agents]
    for each in (agents, sent):
        assert [ttsa_rl.train(agent, 5).greedy_return[0] for agent in each] == [1, 2, 3]


def test_what_a_wrapper_learnt_can_be_had():
    agent = ActorCritic(lambda: wrappers.NormalizeObservation(gymnasium.make("CartPole-v1")))
    assert "trained_environment" in ttsa_rl.train(agent, 500).notes[0]
    assert pickle.loads(pickle.dumps(agent)).trained_environment().obs_rms.count > 500


def test_a_factory_serves_where_a_copy_does_not():
    assert returned(Locked) == 0
    assert returned(lambda: wrappers.TransformReward(Locked(), lambda r: 3)) == 15
    assert ttsa_rl.train(lambda: gymnasium.make("FrozenLake-v1"), 100).optimal_return > 0.74
    locked = Locked()
    with pytest.raises(InputError, match="from new objects"):
        returned(lambda: locked)


def test_features_that_read_the_original_are_refused():
    env = gymnasium.make("MountainCar-v0")
    ActorCritic(env, features=lambda x: x / env.observation_space.high)
    env.reset(seed=0)
    with pytest.raises(InputError, match="into the observation"):
        ActorCritic(env, features=lambda x: np.array(env.unwrapped.state))


class Simulated(Bandit, EzPickle):
    def __init__(self, engine):
        EzPickle.__init__(self, engine)
        self.engine, self.prize = threading.Lock() if engine else None, 1.0

    def step(self, action):
        return 0, self.prize + bool(self.engine), True, False, {}


@pytest.mark.parametrize("engine", [False, True])
def test_an_edit_to_an_ezpickle_environment_holds(engine):
    env = Simulated(engine)
    env.prize = 50.0
    assert returned(env) == 50 + engine


def test_an_edited_environment_is_not_rebuilt_from_its_id(tmp_path):
    env = gymnasium.make("MountainCar-v0")
    # No short walk gets there, so only the attribute shows the edit.
    env.unwrapped.goal_position = 0.4
    ActorCritic(env).learn(10).save(tmp_path)
    with pytest.raises(InputError, match="edited"):
        ActorCritic.load(tmp_path)
    assert ActorCritic.load(tmp_path, env).learn(10).run.steps == 20


@pytest.mark.slow
@pytest.mark.oldest
def test_the_users_object_is_left_as_it_was():
    env = wrappers.NormalizeObservation(gymnasium.make("CartPole-v1"))
    env.reset(seed=3)
    twin = copy.deepcopy(env)
    ActorCritic(env).learn(10)
    assert np.array_equal(env.step(0)[0], twin.step(0)[0])
    assert np.array_equal(env.reset()[0], twin.reset()[0])


def test_a_copied_or_pickled_agent_goes_on_as_the_original_does():
    env = Counting()
    agent = TD(wrappers.TransformReward(env, lambda r: env.clock)).learn(7)
    assert same_run(copy.deepcopy(agent).learn(20).run, agent.learn(20).run)
    agent = ActorCritic(wrappers.TransformReward(gymnasium.make("CartPole-v1"), halved)).learn(7)
    assert same_run(pickle.loads(pickle.dumps(agent)).learn(20).run, agent.learn(20).run)


def halved(reward):
    return reward / 2


class Shown(Counting):
    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 4}
    render_mode = "human"

    def step(self, action):
        if self.render_mode == "human":
            pytest.fail("It drew a frame.")
        return super().step(action)


def test_nothing_is_drawn():
    env = Shown()
    assert returned(env) == 0 and env.render_mode == "human"
    env.render_mode = "rgb_array"
    assert returned(wrappers.HumanRendering(env)) == 0
    assert ttsa_rl.optimal_values(gymnasium.make("FrozenLake-v1", render_mode="human"), 1)[0] > 0.8
