import json

import gymnasium
import numpy as np
import pytest
from click.testing import CliRunner
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.wrappers import TransformObservation, TransformReward

import ttsa_rl
from support import Shown, needed_by, same_run
from ttsa_rl import TD, ActorCritic, InputError, Network, QLearning
from ttsa_rl.cli import main
from ttsa_rl.workflows.catalogue import ALGORITHMS

SMALL = Network((6,))
GRADIENT_TD = ttsa_rl.GTD2, ttsa_rl.TDC, ttsa_rl.TDRC, ttsa_rl.GreedyGQ


@pytest.mark.parametrize("algorithm", ALGORITHMS.values())
def test_every_rule_runs_on_a_network_or_says_why_not(algorithm, interpreted):
    env = gymnasium.make("ttsa/Garnet-v0", max_episode_steps=9)
    if algorithm in GRADIENT_TD:
        with pytest.raises(InputError, match="only if the values are linear"):
            algorithm(env, features=SMALL)
        return
    agent = algorithm(env, features=SMALL, **needed_by(algorithm))
    first = agent.value(0)
    assert np.isfinite(agent.learn(30).value(0)) and agent.value(0) != first


@pytest.mark.parametrize(
    "space",
    [
        Discrete(3, start=5),
        MultiDiscrete([2, 3]),
        MultiBinary(40),
        Box(0, 255, (2, 2), np.uint8),
        Tuple([Discrete(2), Discrete(3)]),
        Dict(a=Discrete(3), b=Box(-1, 1, (2,))),
    ],
    ids=str,
)
def test_it_tells_apart_two_observations_of_any_space(space, interpreted):
    space.seed(1)
    first = space.sample()
    second = next(x for x in [space.sample() for _ in range(9)] if repr(x) != repr(first))
    env = Shown(
        space,
        Discrete(2),
        lambda rng: (first, second)[rng.integers(2)],
        lambda x, action: 100.0 if repr(x) == repr(first) else 300.0,
    )
    agent = TD(env, features=Network((8,)), theta_steps=0.3).learn(150)
    assert [agent.value(first), agent.value(second)] == pytest.approx([100, 300], abs=5)


def test_other_units_change_nothing_but_the_values_unit(interpreted):
    def trained(size, shift, unit):
        env = TransformReward(gymnasium.make("Pendulum-v1"), lambda r: unit * r)
        space = Box(-np.inf, np.inf, (3,), np.float64)
        env = TransformObservation(env, lambda x: size * x.astype(float) + shift, space)
        agent = ActorCritic(env, features=SMALL).learn(40)
        return agent.run.mu, agent.value(size * np.ones(3) + shift) / unit

    for usual, other in zip(trained(1, 0, 1), trained(1e-4, 3, 1e5)):
        assert usual == pytest.approx(other, rel=1e-4, abs=1e-6)


def test_each_replica_draws_its_own_start_and_reading_changes_nothing(interpreted):
    three, two = (ActorCritic("CartPole-v1", features=SMALL, replicas=n) for n in (3, 2))
    assert len({row.tobytes() for row in three.run.theta}) == 3
    three.learn(10).evaluate(1)
    assert three.value([1, 1, 1, 1]) == three.value([1, 1, 1, 1])
    assert np.array_equal(three.learn(10).run.mu[:2], two.learn(20).run.mu)


@pytest.mark.parametrize("algorithm", [ActorCritic, QLearning])
def test_a_barred_action_has_no_chance(algorithm, interpreted):
    agent = algorithm("Taxi-v4", features=SMALL, action_mask=True).learn(20)
    mask = gymnasium.make("Taxi-v4").unwrapped.action_mask(328)
    assert not agent.probabilities(328)[mask == 0].any() and not mask.all()


@pytest.mark.parametrize(
    "rule",
    [
        lambda theta, step: step.phi @ theta * step.trace,
        lambda theta, step: np.dot(theta, step.next_phi) * step.trace,
        lambda theta, step: step.reward * step.phi,
        lambda theta, step: step.here.phi,
    ],
)
def test_a_rule_for_features_is_told_what_to_write(rule, interpreted):
    class Linear(ttsa_rl.Agent):
        learns_policy = False

        def update(self, theta, step):
            return rule(theta, step)

    with pytest.raises(InputError, match=r"Write step\.here\.value\(theta\)"):
        Linear("ttsa/RandomWalk-v0", features=SMALL).learn(1)


@pytest.mark.parametrize(
    "ask",
    [
        lambda agent: agent.intervals(0),
        lambda agent: ttsa_rl.Run(agent, estimate=True),
        lambda agent: ActorCritic("FrozenLake-v1", features="network", estimate=True),
    ],
)
def test_the_theory_says_at_once_that_it_does_not_apply(ask, interpreted):
    with pytest.raises(
        (InputError, ttsa_rl.AssumptionError), match="many weights give one function"
    ):
        ask(ActorCritic("FrozenLake-v1", features="network"))


def test_so_do_verify_and_a_prediction(interpreted):
    agent = ActorCritic("FrozenLake-v1", features="network")
    assert "many weights give one function" in str(ttsa_rl.verify(agent))
    swept = ttsa_rl.sweep(agent, steps=5, replicas=0, predict=True)
    assert "many weights give one function" in swept.table()["prediction"][0]


@pytest.mark.parametrize(
    "wrong", [{"burn_in": 0.1}, {"read_from": "average"}, {"per_visit": True}], ids=str
)
def test_settings_that_cannot_take_effect_are_refused(wrong, interpreted):
    with pytest.raises(InputError, match="network's weights"):
        ActorCritic("CartPole-v1", features=SMALL, **wrong).learn(1)


def test_widths_may_be_listed_or_given_one_by_one():
    assert Network(4, 3) == Network([4, 3]) == Network(hidden=(4, 3)) != Network(4)
    with pytest.raises(InputError, match="width"):
        Network(4, 1)


@pytest.mark.parametrize("typed", ["Network((4, 3))", "Network(4, 3)", "Network(hidden=[4, 3])"])
def test_the_command_line_takes_its_widths(typed, interpreted, tmp_path):
    line = [
        "train",
        "FrozenLake-v1",
        "--features",
        typed,
        "--steps",
        "5",
        "--json",
        "--out",
        tmp_path / "run",
    ]
    assert (
        "network 4×3" in json.loads(CliRunner().invoke(main, line).stdout)["settings"]["features"]
    )
    assert ActorCritic.load(tmp_path / "run").n_features == 17 * 4 + 5 * 3 + 4


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*runs interpreted")
def test_it_learns_cartpole_resumes_exactly_and_sweeps_over_widths(tmp_path):
    def agent():
        return ActorCritic("CartPole-v1", features=Network((32, 32)), replicas=4)

    agent().learn(12_345).save(tmp_path / "run")
    resumed = ActorCritic.load(tmp_path / "run").learn(87_655)
    assert same_run(resumed.run, agent().learn(100_000).run)
    assert np.median([resumed.evaluate(3, replica=r).mean for r in range(4)]) > 200
    assert agent().evaluate(10).mean < 200

    grid = {"features": [Network((8,)), Network((16, 16))], "mu_steps": [0, 0.2]}
    best = ttsa_rl.sweep(agent(), grid=grid, steps=20_000, replicas=4).best(over="mu_steps")
    assert [*best["mu_steps"]] == [0.2, 0.2]
