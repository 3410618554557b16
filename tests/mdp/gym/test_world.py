"""Environments as people write them: their noise, their slips and their long episodes."""

import copy
import os
import random
import warnings

import gymnasium
import numpy as np
import pytest
from scipy import stats

import ttsa_rl
from support import Bandit, same_run, table_env, within_error
from ttsa_rl import TD, ActorCritic, InputError, RunWarning
from ttsa_rl.mdp.gym.world import LiveCopy

IN_THE_MODULE = np.random.default_rng(0)


class Drawing(Bandit):
    """Pays `draw(self)`, and never passes its seed on."""

    def __init__(self, draw, source=None):
        self.draw, self.source = draw, source

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, self.draw(self), True, False, {}


class FromTheModule(Bandit):
    def step(self, action):
        return 0, IN_THE_MODULE.normal(), True, False, {}


class SeedsAnOldGenerator(Bandit):
    def reset(self, *, seed=None, options=None):
        if seed is not None:
            self.old = np.random.RandomState(seed)
        return 0, {}

    def step(self, action):
        return 0, self.old.normal(), True, False, {}


NORMAL_NOISE = {
    "np.random": lambda: Drawing(lambda env: np.random.normal()),
    "random": lambda: Drawing(lambda env: random.gauss(0, 1)),
    "np_random": lambda: Drawing(lambda env: env.np_random.normal()),
    "Generator": lambda: Drawing(lambda env: env.source.normal(), np.random.default_rng(1)),
    "Random": lambda: Drawing(lambda env: env.source.gauss(0, 1), random.Random(1)),
    "method": lambda: Drawing(lambda env: stats.norm.ppf(env.source()), random.Random(1).random),
    "scipy": lambda: Drawing(lambda env: env.source.rvs(), stats.norm()),
    "space": lambda: Drawing(
        lambda env: env.source.sample(), gymnasium.spaces.Box(-np.inf, np.inf)
    ),
    "module": FromTheModule,
    "RandomState": SeedsAnOldGenerator,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::ttsa_rl.RunWarning")
@pytest.mark.parametrize("source", NORMAL_NOISE)
def test_replicas_get_seeded_noise_of_their_own(source):
    def learnt(*stretches, workers=1):
        agent = TD(NORMAL_NOISE[source](), replicas=4)
        for steps in stretches:
            agent.learn(steps, workers=workers)
        return agent.run

    outside = (
        random.getstate(),
        np.random.get_state()[1].tolist(),
        IN_THE_MODULE.bit_generator.state,
    )
    run = learnt(10)
    assert len(set(run.theta[:, 0])) == 4 and same_run(run, learnt(3, 7, workers=2))
    after = random.getstate(), np.random.get_state()[1].tolist(), IN_THE_MODULE.bit_generator.state
    assert after == outside


def test_their_spread_is_that_of_independent_means():
    agent = TD(NORMAL_NOISE["np.random"](), replicas=200, theta_steps=(1, 1), per_visit=False)
    squares = 4 * agent.learn(4, workers=1).run.theta[:, 0] ** 2
    assert within_error(squares, 1) and not within_error(squares, 4)


class FixedSeed(Bandit):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=42)


class HomeMade(Bandit):
    state = 1

    def step(self, action):
        self.state = self.state * 48271 % (2**31 - 1)
        return 0, self.state / 2**31, True, False, {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "message"),
    [
        (Drawing(lambda env: os.urandom(1)[0]), "does not repeat itself"),
        (FixedSeed(), "all replicas would share"),
        (HomeMade(), "all replicas would share"),
    ],
)
def test_noise_that_cannot_be_seeded_is_named_and_the_rule_is_not_blamed(env, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ttsa_rl.train(ActorCritic(env, replicas=2), 50)
    assert caught and all(w.category is RunWarning and message in str(w.message) for w in caught)
    assert message in result.settings["environment"]


class OnTheClass(Bandit):
    taken = []

    def reset(self, *, seed=None, options=None):
        self.taken.clear()
        return 0, {}

    def step(self, action):
        self.taken.append(action)
        return 0, len(self.taken), len(self.taken) > 4, False, {}


def test_copies_that_share_state_cannot_be_replicas():
    assert ttsa_rl.train(OnTheClass(), 50).greedy_return == [15]
    with pytest.raises(InputError, match="shares state"):
        ActorCritic(OnTheClass(), replicas=2).learn(10)


def slipped(**methods):
    return type("Mine", (Bandit,), methods)()


@pytest.mark.parametrize("reward", [np.array([2.0]), np.array([[2]]), [2.0], np.float32(2), 2])
def test_a_single_reward_in_any_wrapping(reward):
    env = slipped(step=lambda self, action: (0, reward, np.True_, False, {}))
    assert ttsa_rl.train(env, 50).greedy_return == [2]


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize(
    ("methods", "advice"),
    [
        ({"step": lambda self, action: (0, np.ones(2), True, False, {})}, "TransformReward"),
        ({"step": lambda self, action: (0, None, True, False, {})}, "Return a number"),
        ({"step": lambda self, action: (0, 1.0, True, {})}, "old gym API"),
        ({"reset": lambda self: 0}, "old gym API"),
        ({"reset": lambda self, seed=None, options=None: 0}, "old gym API"),
    ],
)
def test_slips_get_advice(methods, advice, limited):
    env = slipped(**methods)
    with pytest.raises(InputError, match=advice):
        ActorCritic(gymnasium.wrappers.TimeLimit(env, 5) if limited else env).learn(10)


class Long(gymnasium.Wrapper):
    def __init__(self, length):
        super().__init__(Bandit())
        self.length = length

    def reset(self, *, seed=None, options=None):
        self.clock = 0
        return super().reset(seed=seed)

    def step(self, action):
        self.clock += 1
        return 0, 1.0, False, self.clock == self.length, {}


@pytest.mark.parametrize(("length", "steps"), [(2000, 100), (70_000, 150_000)])
def test_a_long_episode_is_scored_whole(length, steps):
    result = ttsa_rl.train(Long(length), steps)
    assert result.greedy_return == [length] and not result.notes


def test_an_endless_one_is_scored_on_its_beginning():
    result = ttsa_rl.train(Long(None), 100)
    assert result.greedy_return == [1000] and "did not end" in result.notes[0]


def test_a_table_is_not_trusted_if_the_environment_keeps_a_clock():
    env = table_env([[[(1, 0, 1.0, False)]] * 2])
    methods = {"P": env.P, "reset": lambda self, **_: (setattr(self, "clock", 0) or 0, {})}
    methods |= {"step": Long.step, "length": 3000}
    assert ttsa_rl.train(slipped(**methods), 100).greedy_return == [3000]


@pytest.mark.oldest
def test_a_quicker_choice_draws_what_numpy_draws():
    def draws(rng):
        lists = [1, 2, 10], ("C", "D"), [0.5], [(0, 1), (1, 0)], [None, 1], range(5), 7
        plain = [rng.choice(each) for each in lists * 20]
        return repr([*plain, rng.choice([1, 2], 3), rng.choice([1, 2], p=[0.1, 0.9])])

    world, bare = LiveCopy(Bandit(), 5), Bandit()
    world.reset(), bare.reset(seed=5)
    assert type(world.env.np_random) is not type(bare.np_random)
    assert draws(world.env.np_random) == draws(bare.np_random)
    assert draws(copy.deepcopy(world).env.np_random) == draws(bare.np_random)
    assert world.env.np_random_seed == 5

    # A quarter of the draws below this bound are refused and drawn again.
    quick, plain, bound = world.env.np_random, np.random.default_rng(), 3 * 2**30
    plain.bit_generator.state = quick.bit_generator.state
    assert [quick.below(bound) for _ in range(100)] == [plain.integers(bound) for _ in range(100)]
    world.reset()
    assert world.travels()
