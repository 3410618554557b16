import json

import numpy as np
import pytest
from click.testing import CliRunner

import ttsa_rl
from support import Scalar, table_env
from ttsa_rl import ActorCritic, Linearization, verify
from ttsa_rl.cli import main
from ttsa_rl.theory.matrices import most_correlated
from ttsa_rl.workflows.targets import as_trained
from ttsa_rl.workflows.verification.result import drawings_of


def coin(mean, to, ends=False):
    return [(0.5, to, mean - 0.5, ends), (0.5, to, mean + 0.5, ends)]


def learner():
    """Action 0 is clearly the best, except in state 2, where the two are tied."""
    rows = [[coin(1, 1), coin(0, 0)], [coin(1, 0), coin(0, 2)], [coin(0, 0, True)] * 2]
    return ActorCritic(table_env(rows), discount=0.5)


WORK = {"as_trained": True, "steps": 40_000, "replicas": 2000}


def test_the_learners_own_steps_meet_the_theorems_away_from_its_tie():
    result = verify(learner(), **WORK)
    assert all(0.8 < ratio < 1.25 for own in result.ratios.values() for ratio in own.values())
    assert result.verdicts["theorem2"] == result.verdicts["finite_n"] == "agrees"
    assert "each coordinate's visits" in result.settings["mu steps"]
    assert any("tied: state 2." in note for note in result.notes)
    names = ["value of state 0", "value of state 1", "action 1 in state 0", "action 1 in state 1"]
    assert drawings_of(result).coordinates == names


def test_a_wrong_gamma_still_disagrees():
    right = learner().linearization()
    result = verify(learner(), linearization=Linearization(right.Q, 1.5 * right.Gamma, 3), **WORK)
    assert result.verdict == result.verdicts["theorem2"] == "disagrees"


def test_a_nearly_greedy_agent_is_solved_exactly():
    theta, _ = ActorCritic("FrozenLake-v1").solution()
    best, live = ttsa_rl.optimal_values("FrozenLake-v1", 0.995), [0, 4, 6, 14]
    assert theta[live] == pytest.approx(best[live], abs=1e-4)


def test_a_large_learner_is_judged_on_its_values_and_resumes(monkeypatch, tmp_path):
    monkeypatch.setattr(as_trained, "_MOST_FOR_THE_ACTOR", 2)
    verify(learner(), out=tmp_path, **WORK | {"steps": 10_000})
    result = ttsa_rl.resume(tmp_path, steps=40_000)
    assert result.verdicts["theorem2"] == "agrees" and result.ratios["theorem2"]["mu"] is None
    assert ttsa_rl.load(tmp_path).verdicts == result.verdicts


@pytest.mark.slow
def test_a_stored_run_is_verified_with_the_steps_that_it_took(tmp_path):
    agent = learner()
    agent.theta_steps = (2, 0.6, 30)
    ttsa_rl.train(agent, 1000, out=tmp_path / "run")
    line = f"verify {tmp_path}/run --steps 4000 --replicas 50 --out {tmp_path}/check --json"
    output = json.loads(CliRunner().invoke(main, line.split()).stdout)
    assert output["settings"]["theta steps"].startswith("2 (n + 30)^-0.6")
    assert list(output["verdicts"]) == ["theorem1", "theorem2", "proposition1", "finite_n"]
    assert output["ratios"] == verify(tmp_path / "run", steps=4000, replicas=50).ratios
    page = (tmp_path / "check/report.html").read_text(encoding="utf-8")
    assert page.index("Theorem 2: ") < page.index("At this n: ") < page.index("The claims")


def test_the_usual_verification_says_what_its_policy_is_worth():
    result = verify("FrozenLake-v1", steps=100, replicas=4)
    assert result.settings["temperature"] == "0.5"
    assert any("returns 0.01" in note and "--as-trained" in note for note in result.notes)


def test_a_run_can_match_its_own_n_and_not_yet_the_limit():
    result = verify(Scalar(theta_steps=(0.1, 0.6), mu_steps=(0.1, 0.8)), steps=2000, replicas=2000)
    assert result.verdicts["finite_n"] == "agrees" != result.verdicts["theorem2"]
    assert verify(Scalar(), mu_exponent=1, steps=100, replicas=20).verdicts["theorem2"] == (
        "assumptions-fail"
    )


def test_the_most_correlated_directions_are_found():
    """μ copies the difference of θ's two coordinates, which is small beside either."""
    factor = np.array([[1, 0.1, 0], [1, -0.1, 0], [0, 1, 0.1]])
    rows = most_correlated(factor @ factor.T, 2)
    joint = rows @ factor @ factor.T @ rows.T
    assert joint[0, 1] / np.sqrt(joint[0, 0] * joint[1, 1]) == pytest.approx(1 / np.sqrt(1.01))


def test_per_visit_steps_that_are_still_within_their_offset_are_not_accused():
    found = ttsa_rl.verify(
        ttsa_rl.TD("ttsa/RandomWalk-v0"), as_trained=True, steps=2000, replicas=400
    )
    assert found.verdict == "not-yet-asymptotic" and "disagrees" not in found.verdicts.values()


def test_steps_too_large_for_the_action_gaps_are_no_fault_of_the_rule():
    agent = ttsa_rl.Sarsa("ttsa/Garnet-v0", theta_steps=(13, 0.55, 100))
    found = verify(agent, as_trained=True, steps=500_000, replicas=200)
    assert found.ratios["theorem1"]["theta"] < 0.8 and found.bias_shares["theorem2"]["theta"] > 0.9
    assert "disagrees" not in found.verdicts.values() and found.verdict != "agrees"
