"""Observations that are finite, though their space is a Box."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import ttsa_rl
from support import same_run
from ttsa_rl import InputError
from ttsa_rl.sampling.features import binding as features

# Alike to tiles over 0 to 255. The best action is 1 at the even ones.
VIEWS = np.random.default_rng(0).integers(0, 4, (5, 3, 3)).astype(np.uint8)


class Rooms(gymnasium.Env):
    action_space = spaces.Discrete(2)

    def __init__(self, space, views):
        self.observation_space, self.views = space, views

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.room = self.np_random.integers(5)
        return self.views[self.room], {}

    def step(self, action):
        return self.views[0], (1.0 + self.room) * (action != self.room % 2), True, False, {}


def pictures():
    return Rooms(spaces.Box(0, 255, (3, 3), np.uint8), VIEWS)


def cells():
    space = spaces.Dict(at=spaces.Box(-2, 2, (1,), int), lit=spaces.Box(0, 1, (1,), bool))
    return Rooms(space, [{"at": np.array([k - 2]), "lit": np.array([True])} for k in range(5)])


@pytest.mark.slow
@pytest.mark.parametrize(("build", "chosen"), [(cells, "one-hot"), (pictures, "seen")])
def test_each_observation_gets_its_own_weights(build, chosen, tmp_path):
    env = build()
    agent = ttsa_rl.ActorCritic(env, replicas=2).learn(4000, workers=1)
    assert agent.features == chosen
    agent.save(tmp_path)
    again = ttsa_rl.ActorCritic.load(tmp_path, env)
    for replica in range(2):
        assert [again.predict(view, replica=replica) for view in env.views] == [1, 0, 1, 0, 1]
        values = [again.value(view, replica=replica) for view in env.views]
        assert values == pytest.approx([1, 2, 3, 4, 5], abs=1e-3)
    assert same_run(agent.run, ttsa_rl.ActorCritic(env, replicas=2).learn(1500).learn(2500).run)


def test_tiles_keep_their_settings_and_spaces_of_many_points_keep_tiles():
    tiled = ttsa_rl.ActorCritic(cells(), features="tiles")
    assert (tiled.discount, tiled.temperature, tiled.trace_decay) == (0.99, 0, 0.9)

    class Wide(Rooms):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=seed)[0] + self.np_random.integers(200, dtype=np.uint8), {}

    space = spaces.Box(0, 255, (3, 3), np.uint8)
    wide = Wide(space, VIEWS)
    wide.step = lambda action: (wide.np_random.integers(0, 255, (3, 3), np.uint8), 0, 1, 0, {})
    assert isinstance(ttsa_rl.ActorCritic(wide).features, ttsa_rl.TileCoding)


def test_running_out_of_rows_is_said(monkeypatch):
    monkeypatch.setattr(features, "_MOST_SEEN", 4)
    notes = ttsa_rl.train(ttsa_rl.ActorCritic(pictures()), 500).notes
    assert any("Over 3 different observations" in note for note in notes)


@pytest.mark.parametrize(
    ("space", "remedy"),
    [
        (
            spaces.Dict(at=spaces.Discrete(2), say=spaces.Text(5)),
            r"FilterObservation\(env, \['at'\]",
        ),
        (spaces.Text(5), "TransformObservation"),
    ],
)
def test_a_refused_space_names_its_wrapper(space, remedy):
    with pytest.raises(InputError, match=remedy):
        ttsa_rl.ActorCritic(Rooms(space, []))
