import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import ttsa_rl
from support import edit_manifest, same_run, sticky, table_env
from ttsa_rl import ActorCritic, InputError
from ttsa_rl.core.run import recursion_of
from ttsa_rl.jit.kernel import Mode
from ttsa_rl.workflows.catalogue import ALGORITHMS

GARNET = gymnasium.make("ttsa/Garnet-v0")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "goal"),
    [
        ("FrozenLake-v1", 0.72),
        ("FrozenLake8x8-v1", 0.85),
        ("CliffWalking-v1", -13),
        ("CliffWalkingSlippery-v1", -66),
    ],
)
def test_the_defaults_solve_toy_text(name, goal):
    result = ttsa_rl.train(name, 10**7)
    assert goal - 1e-9 <= result.greedy_return[0] <= result.optimal_return + 1e-9


def test_the_greedy_return_is_what_gymnasium_pays():
    env = gymnasium.make("FrozenLake-v1")
    result = ttsa_rl.train(env, 10**6)
    wins = 0
    for seed in range(1000):
        state, over = env.reset(seed=seed)[0], False
        while not over:
            state, reward, *ends, _ = env.step(result.greedy_policy[0][state])
            wins, over = wins + reward, any(ends)
    slack = 4 * np.sqrt(0.25 / 1000)
    assert abs(wins / 1000 - result.greedy_return[0]) < slack
    assert abs(wins / 1000 - 1.2 * result.greedy_return[0]) > slack


def test_a_policy_that_never_ends_is_reported():
    result = ttsa_rl.train("CliffWalking-v1", 1)
    assert result.greedy_return == [-np.inf] and "never ends" in " ".join(result.notes)
    assert result.to_dict()["greedy_return"] == [None]


def test_interleaved_agents_match_a_solo_run():
    first, second = (ActorCritic(GARNET, seed=4) for _ in range(2))
    for _ in range(5):
        first.learn(100)
        second.learn(100)
    solo = ActorCritic(GARNET, seed=4).learn(500).run
    assert same_run(first.run, solo) and same_run(second.run, solo)


def test_a_replica_is_the_same_alone_or_in_a_vector_lane():
    alone, grouped = (ActorCritic(GARNET, replicas=n).learn(3000, workers=1).run for n in (1, 16))
    assert np.array_equal(alone.mu[0], grouped.mu[0])


def test_extreme_logits_give_a_valid_policy():
    contrasts = np.array([[1, -1, 0] / np.sqrt(2), [1, 1, -2] / np.sqrt(6)])
    agent = ActorCritic(GARNET, mu0=np.tile(contrasts @ [1000, 0, -1000], 5))
    assert agent.probabilities(0).tolist() == [1, 0, 0]
    assert np.isfinite(agent.learn(1000).run.mu).all()


def test_large_features_and_steps_diverge_with_advice():
    agent = sticky(theta_steps=10, theta_gain=1)
    agent.features = 1000 * np.array(agent.features)
    with pytest.raises(
        ttsa_rl.DivergenceError, match=r"theta diverged at step \d+.*scale the features"
    ):
        agent.learn(1000)


class Spelt(ttsa_rl.TDC):
    """TDC, in a spelling that needs real arrays."""

    def update(self, theta, mu, step):
        delta = step.reward + np.sum((self.discount * step.next_phi - step.phi) * theta)
        guess = step.phi[0] * mu[0] + step.phi[1] * mu[1]
        return delta * step.phi - self.discount * guess * step.next_phi, (delta - guess) * step.phi


def test_dense_and_sparse_vectors_give_the_same_run():
    runs = [sticky(cls, per_visit=True).learn(2000).run for cls in (ttsa_rl.TDC, Spelt)]
    assert [recursion_of(run).compiled().kernel.mode for run in runs] == [Mode.SPARSE, Mode.DENSE]
    assert np.allclose(runs[0].theta, runs[1].theta) and np.allclose(runs[0].mu, runs[1].mu)


RESUME = """
import sys, ttsa_rl
ttsa_rl.ActorCritic.load(sys.argv[1]).learn(863).save(sys.argv[1], overwrite=True)
"""


def test_save_and_load_in_a_new_process(tmp_path):
    ActorCritic(GARNET, trace_decay=0.8).learn(137).save(tmp_path)
    subprocess.run([sys.executable, "-c", RESUME, tmp_path], check=True)
    assert same_run(
        ActorCritic.load(tmp_path).run, ActorCritic(GARNET, trace_decay=0.8).learn(1000).run
    )


def test_a_random_map_comes_back_and_no_other_is_accepted(tmp_path):
    agent = ActorCritic(gymnasium.make("FrozenLake-v1", map_name=None)).learn(500)
    agent.save(tmp_path)
    assert same_run(ActorCritic.load(tmp_path).learn(500).run, agent.learn(500).run)
    with pytest.raises(InputError, match="is not the FrozenLake-v1 of the stored run"):
        ActorCritic.load(tmp_path, gymnasium.make("FrozenLake-v1", map_name=None))


class OwnConstructor(ActorCritic):
    def __init__(self, env, bonus=0.1, shape=None):
        super().__init__(env)
        self.bonus = bonus


class Forgetful(ActorCritic):
    def __init__(self, env):
        self.bonus = 1.0


def test_a_subclass_gets_its_arguments_back(tmp_path):
    OwnConstructor(GARNET, 5.0, shape=abs).save(tmp_path)
    assert OwnConstructor.load(tmp_path, shape=abs).bonus == 5.0
    with pytest.raises(InputError, match="shape was code"):
        OwnConstructor.load(tmp_path)
    with pytest.raises(InputError, match="made by OwnConstructor"):
        ActorCritic.load(tmp_path)


def test_loading_imports_no_module_that_the_file_names(tmp_path):
    ActorCritic("CartPole-v1").save(tmp_path)
    edit_manifest(tmp_path, lambda m: m["content"]["environment"].update(name="this:CartPole-v1"))
    with pytest.raises(InputError, match="cannot be rebuilt"):
        ActorCritic.load(tmp_path)
    assert "this" not in sys.modules


@pytest.mark.parametrize("go_on", [ActorCritic.learn, ttsa_rl.train])
def test_steps_cannot_change_unnoticed(go_on):
    agent = ActorCritic(GARNET).learn(10)
    agent.temperature = 0.1
    with pytest.raises(InputError, match="changed after learning began"):
        go_on(agent, 10)


@pytest.mark.parametrize("go_on", [ActorCritic.learn, ttsa_rl.train])
def test_settings_can_change_until_the_first_step(go_on):
    agent = ActorCritic(GARNET)
    run, agent.temperature, agent.theta0 = agent.run, 0.1, 3.0
    go_on(agent, 10)
    assert same_run(run, ActorCritic(GARNET, temperature=0.1, theta0=3.0).learn(10).run)


@pytest.mark.parametrize("built_in", ALGORITHMS.values())
def test_a_built_in_uses_nothing_private(built_in):
    """A private name of its own is no hook, if no other file of the toolkit knows it."""
    private = {name for name in vars(built_in) if name[0] == "_" and name[-1] != "_"}
    others = set(Path(ttsa_rl.__file__).parent.rglob("*.py")) - {Path(inspect.getfile(built_in))}
    assert not private & {w for path in others for w in re.findall(r"\w+", path.read_text("utf-8"))}


class Copy(ttsa_rl.Agent):
    update = ActorCritic.update


def test_a_copy_of_the_rule_can_have_the_same_defaults():
    built_in = ActorCritic("FrozenLake-v1").learn(5000).run
    assert same_run(Copy("FrozenLake-v1", learning_style="nearly-greedy").learn(5000).run, built_in)
    assert Copy("FrozenLake-v1").discount == 0.99 != built_in.problem.discount


class Unusual(ActorCritic):
    """Its own names and habits must not trip the base class."""

    mask, labels = np.array([True, False]), np.array(["a", "b"])

    def __init__(self):
        super().__init__(GARNET)
        self._configuration = self._learner = self._read = None


def test_an_unusual_subclass_learns_prints_and_is_saved(tmp_path):
    agent = Unusual().learn(100)
    agent.run.seconds = 0
    agent.save(tmp_path)
    assert "True False" in str(agent) and agent.run.seconds == 0
    assert same_run(agent.run, ActorCritic(GARNET).learn(100).run)
    assert json.loads((tmp_path / "run.json").read_text())["content"]["run"]["steps"] == 100


def test_a_damaged_table_is_named(tmp_path):
    ActorCritic(GARNET).save(tmp_path)
    edit_manifest(tmp_path, lambda m: m["content"]["environment"]["table"].pop("state"))
    with pytest.raises(InputError, match="is damaged"):
        ActorCritic.load(tmp_path)


def test_none_lifts_a_class_attribute():
    sharp = type("Sharp", (ActorCritic,), {"temperature": 0.3})
    assert (sharp(GARNET).temperature, sharp(GARNET, temperature=None).temperature) == (0.3, 1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ActorCritic(GARNET, discount=1.5), r"discount must be in \[0, 1\]"),
        (lambda: ActorCritic(GARNET, discount=np.nan), "finite"),
        (lambda: ActorCritic(GARNET, temprature=1), "Did you mean 'temperature'"),
        (lambda: ActorCritic(GARNET, gamma=1), "Did you mean 'discount'"),
        (lambda: ActorCritic(GARNET, learning_style="greedy"), "mean 'nearly-greedy'"),
        (lambda: ActorCritic(GARNET, sample0=0), "Unknown setting"),
        (lambda: Forgetful(GARNET), "super"),
        (lambda: ActorCritic(GARNET, exponents=0.7), "those of θ and μ"),
        (lambda: ActorCritic(GARNET, theta0=[1, 2]), "length 5"),
        (lambda: ActorCritic("CartPole-v1", sampling="independent"), "no table"),
        (lambda: ActorCritic(table_env([[[(1, 0, 0, False)]]])), "one action"),
        (lambda: ttsa_rl.TD(GARNET, behaviour=[1, 0, 0]), "never takes action 1"),
        (lambda: ttsa_rl.AverageRewardActorCritic("FrozenLake-v1"), "terminate"),
        (lambda: ttsa_rl.Agent(GARNET).learn(1), "has no rule"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises(InputError, match=message):
        build()
