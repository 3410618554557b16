"""Ordinary environments, whatever their spaces' bounds and types."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import ttsa_rl
from support import Shown, above_500
from ttsa_rl.mdp.gym.environment import Environment
from ttsa_rl.mdp.gym.spaces import Actions, Observations

ONE_STATE = spaces.Discrete(1)


@pytest.mark.parametrize(
    ("high", "dtype"),
    [(np.inf, np.int64), (np.inf, np.int16), (2**31 - 1, np.int32), (1e12, float)],
)
def test_bounds_that_say_nothing_do_not_hide_the_observation(high, dtype):
    agent = ttsa_rl.ActorCritic(above_500(spaces.Box(0, high, (2,), dtype))).learn(20_000)
    assert [agent.predict(np.array([n, 500])) for n in (100, 900)] == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "first", "best"),
    [
        (spaces.Box(20, 30, (1,)), 25, 27),
        (spaces.Box(-np.inf, -20, (1,)), -21, -23),
        (spaces.Box(5, np.inf, (1,), np.int64), 6, 8),
    ],
)
def test_a_policy_starts_inside_its_bounds(space, first, best):
    agent = ttsa_rl.ActorCritic(
        Shown(ONE_STATE, space, lambda _: 0, lambda _, a: -abs(a[0] - best))
    )
    assert agent.predict(0) == first
    assert agent.learn(30_000).predict(0) == pytest.approx(
        best, abs=1
    )  # Clipping pushes it outward.


@pytest.mark.parametrize("features", ["tiles", "fourier", lambda x: [2.0, x[0]]])
def test_it_does_so_with_any_features(features):
    env = Shown(
        spaces.Box(0, 1, (1,), float),
        spaces.Box(20, 30, (2,)),
        lambda rng: rng.random(1),
        lambda *_: 0,
    )
    assert ttsa_rl.ActorCritic(env, features=features).predict([0.3]) == pytest.approx([25, 25])


@pytest.mark.slow
def test_several_discrete_choices_at_once():
    space = spaces.MultiDiscrete([3, 2], start=[-1, 5])
    env = Shown(ONE_STATE, space, lambda _: 0, lambda _, a: a[0] - a[1])
    result = ttsa_rl.train(ttsa_rl.ActorCritic(env), 5000)
    assert result.greedy_policy == [[[1, 5]]] and result.greedy_return == [-4]


def test_every_kind_of_action_is_a_point_of_its_space():
    box, switches = spaces.Box(-1, 1, (2, 1)), spaces.MultiBinary(2)
    for space in switches, spaces.Dict(a=switches, b=spaces.Discrete(3, start=1)):
        actions = Actions(space)
        every = [actions.for_env(index) for index in range(actions.count)]
        assert all(map(space.contains, every)) and len({*map(str, every)}) == len(every)
    pair = Actions(spaces.Tuple([box, spaces.Box(0, 9, (), int)])).for_env(np.array([-3, 0.5, 6.7]))
    assert pair[0].tolist() == [[-1], [0.5]] and pair[1] == 7
    with pytest.raises(ttsa_rl.InputError, match="TransformAction"):
        Actions(spaces.Tuple([box, switches]))


@pytest.mark.parametrize("spelt", [2, 2.0, np.uint8(2), np.array(2), np.array([2]), [2]])
def test_a_state_however_it_is_spelt(spelt):
    assert Observations(spaces.Discrete(5, start=-1)).index(spelt) == 3


@pytest.mark.parametrize(
    "P", [101.3, "pressure", np.full((1, 2, 1), 1.0), np.eye(4), {0: {0: [(0, 1.0, 0, True)]}}, {}]
)
def test_an_attribute_that_is_only_named_p_is_no_table(P):
    env = Shown(ONE_STATE, spaces.Discrete(2), lambda _: 0, lambda _, action: action)
    env.P = P
    assert Environment(env).table is None and "its P" in Environment(env).why_live


def test_rewards_that_only_rounding_parts_are_one_outcome_to_the_audit():
    env = gymnasium.make("FrozenLake-v1", desc=["SG"]).unwrapped
    env.P[0][0] = [(0.5, 0, 0.3, False), (0.25, 0, 0.1 + 0.2, False), (0.25, 0, 1e-17, False)]
    assert Environment(env).table is not None


CHAIN = np.eye(4)[[1, 2, 3, 3]]


@pytest.mark.parametrize(
    "spelt",
    [
        {"terminal": np.arange(4) == 3},
        {"terminal": [0, 0, 0, 1]},
        {"terminal": 3},
        {"terminal": {3}},
        {"terminal": np.array([3.0])},
        {"P": CHAIN},
        {"P": CHAIN, "R": np.ones((4, 4))},
        {"P": CHAIN[:, None], "R": np.ones((4, 1, 4))},
        {"R": 1},
        {"P": tuple(map(tuple, CHAIN))},
        {"P": CHAIN * [[1], [1], [1], [0]]},
        {"R": np.ones((1, 4))},
        {"start": np.arange(4) == 0},
    ],
    ids=str,
)
def test_arrays_however_they_are_spelt(spelt):
    given = {"P": [CHAIN], "R": [1, 1, 1, 1], "start": 0, "terminal": [3]} | spelt
    env = gymnasium.make("ttsa/Arrays-v0", **given)
    assert ttsa_rl.optimal_values(env, 0.5)[0] == 1.75 and env.reset()[0] == 0
