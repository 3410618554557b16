import html
import json
import re

import gymnasium
import numpy as np
import pytest
from click.testing import CliRunner

import ttsa_rl
from ttsa_rl.agent.base import for_analysis
from ttsa_rl.agent.presets import PRESETS
from ttsa_rl.agent.resolving import resolve
from ttsa_rl.cli import main
from ttsa_rl.mdp.gym.environment import Environment

LAKE = Environment("FrozenLake-v1")
OTHER_ARGUMENTS = [
    {"estimate": True},
    {"self_tune": True},
    {"features": np.eye(16)},
    {"features": "tiles"},
    {"sampling": "trajectory"},
    {"sampling": "live"},
    {"theta_steps": 0.1, "per_visit": False},
    {"discount": 0.5},
    {"trace_decay": 0.5},
    {"restart_every": 0},
]


def problem(agent):
    settings = resolve(agent).settings
    names = "discount", "temperature", "exploration", "trace_decay"
    return {name: getattr(settings, name) for name in names} | vars(settings.search)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("cls", [ttsa_rl.ActorCritic, ttsa_rl.QLearning, ttsa_rl.TDC])
def test_no_other_argument_and_no_verb_changes_a_named_presets_problem(cls, preset):
    plain = problem(cls(LAKE, preset=preset))
    for given in OTHER_ARGUMENTS:
        agent = cls(LAKE, preset=preset, **given)
        expected = plain | {name: given[name] for name in given.keys() & plain.keys()}
        assert problem(agent) == problem(for_analysis(agent)) == expected, given


@pytest.mark.parametrize(
    ("given", "preset", "expected"),
    [
        ({}, "train", (0.995, 1e-7, 0.75)),
        ({"estimate": True}, "theory", (0.9, 0.5, 0)),
        ({"features": np.eye(16)}, "train", (0.99, 0.01, 0)),
    ],
)
def test_without_a_name_the_preset_adapts_and_is_printed(given, preset, expected):
    agent = ttsa_rl.ActorCritic(LAKE, **given)
    assert (agent.discount, agent.temperature, agent.exploration) == expected
    assert re.search(f"preset +{preset} .none was named", str(agent))


@pytest.mark.parametrize("env", ["FrozenLake-v1", "ttsa/Baird-v0", "Blackjack-v1", "CartPole-v1"])
def test_naming_the_usual_preset_changes_nothing(env):
    for cls in ttsa_rl.ActorCritic, ttsa_rl.TDC:
        named, unnamed = (str(cls(env, preset=name)).split("\n")[2:] for name in ("train", None))
        assert [line.split() for line in named] == [line.split() for line in unnamed]


def test_each_setting_says_where_it_came_from():
    class Mine(ttsa_rl.TDRC):
        trace_decay = 1

    agent = Mine("ttsa/Baird-v0", preset="textbook", theta_steps=0.01)
    sources = {line.split("  ")[0]: line.split()[-1] for line in str(agent).split("\n")}
    expected = {"theta steps": "argument", "trace decay": "class", "beta": "class"}
    expected |= {"discount": "environment", "mu gain": "preset", "answers": "preset"}
    assert {row: sources[row] for row in expected} == expected
    assert re.search("theta gain +3 +this run", str(ttsa_rl.Run(agent, theta_gain=3)))


def test_a_preset_is_stored_and_cannot_be_changed_later(tmp_path):
    (agent := ttsa_rl.ActorCritic(LAKE, preset="textbook").learn(5000)).save(tmp_path)
    assert str(reopened := ttsa_rl.ActorCritic.load(tmp_path)) == str(agent)
    assert reopened.value(14) == agent.run.theta[0, 14] != agent.run.theta_average[0, 14]
    agent.preset = "train"
    with pytest.raises(ttsa_rl.InputError, match="when the agent is built"):
        agent.learn(1)
    with pytest.raises(ttsa_rl.InputError, match="mean 'textbook'"):
        ttsa_rl.ActorCritic(LAKE, preset="text-book")


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "train FrozenLake-v1 --steps 3000 --seed 4 --env-kwargs is_slippery=False",
        "train FrozenLake-v1 --steps 3000 --preset textbook --set theta_steps=(1,0.6,9)",
        "verify ttsa/RandomWalk-v0 --steps 500 --replicas 30 --preset textbook",
        "verify linear --steps 500 --replicas 30 --set stickiness=0.5",
    ],
)
def test_the_reports_call_repeats_the_run(line, tmp_path):
    done = CliRunner().invoke(main, [*line.split(), "--json", "--out", str(tmp_path)])
    call = re.search("<pre>(.*)</pre>", (tmp_path / "report.html").read_text())[1]
    again = eval(html.unescape(call), {"ttsa_rl": ttsa_rl, "gymnasium": gymnasium}).to_dict()
    key = "values" if line.startswith("train") else "checks"
    assert again[key] == json.loads(done.stdout)[key] and again[key]


def test_an_edited_environment_is_not_passed_off_as_its_id():
    env = gymnasium.make("FrozenLake-v1")
    env.unwrapped.P[0][0] = [(1.0, 0, 5.0, False)]
    assert "ActorCritic(env, " in ttsa_rl.train(env, 100).settings["call"]


@pytest.mark.slow
@pytest.mark.parametrize(("discount", "right"), [(0.995, True), (0.9, True), (0.95, False)])
def test_a_target_may_be_of_the_agents_own_problem_or_of_theorys(discount, right, recwarn):
    target = ttsa_rl.optimal_values(LAKE.raw, discount)
    assert bool(ttsa_rl.check_algorithm(ttsa_rl.QLearning(LAKE), target=target)) == right


@pytest.mark.slow
def test_a_users_rule_with_a_memory_gets_the_bars_that_ours_does():
    class Mine(ttsa_rl.EmphaticTD):
        def update(self, theta, step):
            return super().update(theta, step)

    class BiasedLater(ttsa_rl.EmphaticTD):
        def update(self, theta, step):
            return super().update(theta, step) + (step.memory - 1) * step.phi

    ours, mine, biased = (
        ttsa_rl.train(cls("ttsa/Garnet-v0"), 20_000).start_value[0]
        for cls in (ttsa_rl.EmphaticTD, Mine, BiasedLater)
    )
    assert ours == mine and not mine["flag"] and biased["flag"]
