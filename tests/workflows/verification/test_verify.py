import re
import signal

import numpy as np
import pytest
from scipy.stats import norm

import ttsa_rl
from support import Scalar, sticky, within_error
from ttsa_rl import Linearization, NonlinearProblem, verify
from ttsa_rl.core.recursion import Recursion
from ttsa_rl.theory.inference import TAIL, TAIL_AT_EACH_LOOK, groups, norm_of_mean
from ttsa_rl.workflows.verification import claims, plan, statements

QUICK = {"steps": 20_000, "replicas": 2000}
RIGHT = NonlinearProblem().linearization()


def ratios(result):
    return [ratio for by_block in result.ratios.values() for ratio in by_block.values()]


@pytest.mark.slow
@pytest.mark.parametrize("exponents", [(0.6, 0.8), (0.8, 0.6), (1, 0.6), (0.6, 1)])
def test_a_right_model_agrees(exponents):
    result = verify(
        "nonlinear",
        theta_exponent=exponents[0],
        mu_exponent=exponents[1],
        steps=50_000,
        replicas=2000,
    )
    assert result.verdict == "agrees"
    assert (ratios(result)[2:] == [None, None]) == (1 in exponents)


def test_polyak_ruppert_keeps_its_own_step():
    result = verify("polyak-ruppert", steps=20_000, replicas=4000)
    assert result.verdict == "agrees" and result.settings["theta steps"] == "1 n^-1"


@pytest.mark.parametrize(("exponent", "checked"), [(0.8, True), (1, False)])
def test_a_new_claim_is_checked_if_its_premises_hold(monkeypatch, exponent, checked):
    new = claims.PROPOSITION_1._replace(key="lemma", premises=claims.THEOREM_2.premises)
    monkeypatch.setitem(statements.STATEMENTS, "lemma", statements.Statement("Lemma", "Is it so?"))
    monkeypatch.setattr(claims, "CLAIMS", (*claims.CLAIMS, new))
    result = verify(Scalar(), mu_exponent=exponent, steps=1000, replicas=32)
    assert any(check.theorem == "Lemma" for check in result.checks) == checked
    assert any(note.startswith("Lemma is not checked") for note in result.notes) != checked


def test_a_wrong_gamma_disagrees():
    result = verify(
        "nonlinear", linearization=Linearization(RIGHT.Q, 1.5 * RIGHT.Gamma, 2), **QUICK
    )
    assert result.verdict == "disagrees" and "variance" in result.reason


def test_Q11_in_place_of_H_disagrees():
    uncoupled = RIGHT.Q.copy()
    uncoupled[:2, 2:] = 0
    wrong = Linearization(uncoupled, RIGHT.Gamma, 2)
    assert (
        verify("nonlinear", theta_exponent=0.8, linearization=wrong, **QUICK).verdict == "disagrees"
    )


@pytest.mark.slow
def test_markov_noise_needs_the_long_run_gamma():
    result = verify(sticky(ttsa_rl.GTD2), steps=20_000, replicas=3000)
    assert result.verdict == "agrees" and result.ratios["theorem2"]["mu"] is None
    one_step = sticky(ttsa_rl.GTD2).linearization("one-step")
    assert (
        verify(sticky(ttsa_rl.GTD2), linearization=one_step, steps=20_000, replicas=500).verdict
        == "disagrees"
    )


def test_a_wrong_solution_disagrees():
    problem = Scalar()
    problem.solution = lambda: (1.05, 1.0)
    assert "away from the solution" in verify(problem, **QUICK).reason


def test_a_limit_wrongly_claimed_to_be_zero_disagrees():
    wrong = Linearization([[-2, 1], [0, -1]], np.diag([1, 0]), 1)
    assert verify(Scalar(), linearization=wrong, **QUICK).verdict == "disagrees"


def test_a_short_run_is_not_yet_asymptotic():
    result = verify(Scalar(theta_steps=(0.1, 0.6), mu_steps=(0.1, 0.8)), steps=2000, replicas=500)
    assert result.verdict == "not-yet-asymptotic" and result.steps_needed > 2000
    curve = result.curves["theorem1"]["mu"]
    assert np.all(np.abs(curve["measured"] - curve["predicted"]) < 5 * curve["standard_error"])
    assert not np.any(np.abs(curve["measured"] - curve["limit"]) < 5 * curve["standard_error"])


@pytest.mark.parametrize("replicas", [1, 5, 40])
def test_few_replicas_are_inconclusive(replicas):
    assert verify(Scalar(), steps=20_000, replicas=replicas).verdict == "inconclusive"


class SlowBias(Scalar):
    def bias(self, theta, mu, n):
        return n**-0.2, None


class Fenced(Scalar):
    def project(self, theta, mu):
        return min(theta, 0.5), mu


@pytest.mark.parametrize(
    ("build", "assumption"),
    [
        (lambda: Scalar(pull=-1.0), "(A2)(ii)"),
        (lambda: Scalar(theta_steps=0.1), "(A3)(i)"),
        (lambda: Scalar(mu_steps=(0.2, 1)), "(A3)(ii)"),
        (SlowBias, "(A4)(iv)"),
        (Fenced, "(A1)"),
        (lambda: "ttsa/Baird-v0", "the noise vanishes"),
        (lambda: ttsa_rl.ActorCritic("ttsa/Garnet-v0", temperature=0), "raise the temperature"),
    ],
)
def test_failed_assumptions_are_named(build, assumption):
    result = verify(build())
    assert result.verdict == "assumptions-fail" and assumption in result.reason
    assert ratios(result) == [None] * 4


def test_divergence_is_counted():
    result = verify(Scalar(theta_steps=(1000, 0.6)), steps=1000, replicas=20)
    assert result.verdict == "assumptions-fail" and result.diverged == 20


def test_a_problem_too_slow_says_so_without_running():
    result = verify("CliffWalking-v1")
    assert (result.verdict, result.steps) == (
        "not-yet-asymptotic",
        0,
    ) and "too slow" in result.reason


class Unknown(Scalar):
    def solution(self):
        return None


@pytest.mark.slow
def test_estimated_matrices_serve_with_or_without_an_exact_model():
    known = verify(Scalar(), linearization="estimated", steps=20_000, replicas=4000)
    assert known.verdict == "agrees" and 0 < known.estimation_error["Gamma"] < 0.01
    unknown = verify(Unknown(), steps=20_000, replicas=4000)
    assert unknown.verdict == "agrees" and unknown.estimation_error == {"Q": None, "Gamma": None}


def test_an_interrupted_verification_resumes_to_the_same_result(tmp_path, monkeypatch):
    options, average = {"steps": 3000, "replicas": 50}, Recursion.average

    def interrupting(recursion, *rows):
        if recursion.replicas == 50 and recursion.n == 1000:
            signal.raise_signal(signal.SIGINT)
        return average(recursion, *rows)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Recursion, "average", interrupting)
        verify("nonlinear", out=tmp_path, **options)
    with pytest.raises(ttsa_rl.InputError, match="stopped at step 1,000"):
        ttsa_rl.load(tmp_path)
    unbroken = verify("nonlinear", **options).to_dict()
    assert ttsa_rl.resume(tmp_path).to_dict() == unbroken == ttsa_rl.load(tmp_path).to_dict()


def test_compare_runs_what_is_outside_the_theorems_too():
    contenders = {"tuned": Scalar(), "constant": Scalar(mu_steps=0.1)}
    results = ttsa_rl.compare(contenders, steps=2000, replicas=1000).results
    assert results["constant"].verdict == "assumptions-fail"
    curve = results["constant"].curves["theorem1"]["mu"]
    # An autoregression with step s has variance s / (2 - s).
    assert curve["predicted"][-1] == pytest.approx(0.1 / 1.9)
    assert abs(curve["measured"][-1] - 0.1 / 1.9) < 4.5 * curve["standard_error"][-1]
    assert results["tuned"].curves["theorem1"]["mu"]["measured"][-1] < 0.1 / 1.9 / 2


def test_a_norm_is_estimated_without_the_bias_of_noise():
    draws = np.random.default_rng(0).normal(0.1, 1, (100, 128, 200))
    unbiased = [norm_of_mean([g.mean(axis=0) for g in groups(d)], 1).centre for d in draws]
    assert within_error(unbiased, 200 * 0.1**2)
    assert not within_error(np.sum(draws.mean(axis=1) ** 2, axis=1), 200 * 0.1**2)


class Wells(ttsa_rl.Problem):
    """θ settles at -1 or at 1."""

    theta0, theta_steps = 0.0, (0.3, 0.7)

    def sample(self, rng):
        return 0.3 * rng.normal()

    def update(self, theta, mu, sample):
        return theta - theta**3 + sample, None


def test_replicas_that_split_fail_a1_and_an_unknown_solution_has_no_bias_share():
    model = ttsa_rl.Linearization([[-2.0]], [[0.09]], 1)
    split, whole = (
        verify(Wells(theta0=start), steps=20_000, replicas=200, linearization=model)
        for start in (0.0, 1.0)
    )
    assert split.verdict == "assumptions-fail" and "split between solutions" in split.reason
    assert whole.verdict in ("agrees", "inconclusive")
    assert whole.bias_shares["theorem2"]["theta"] is None and "Squared bias" not in str(whole)


@pytest.mark.oldest
def test_only_what_was_supplied_is_blamed():
    wrong = ttsa_rl.Linearization([[-2.0]], [[0.9]], 1)
    result = verify(Wells(theta0=1.0), steps=20_000, replicas=200, linearization=wrong)
    assert result.verdict == "disagrees" and "Γ" in result.reason
    assert "solution()" not in result.reason


class Rough(ttsa_rl.Problem):
    """μ feels |θ|^power, which falls more slowly than its own step if the power is below 5/3."""

    theta0, mu0, power = 0.0, 0.0, 1.3
    theta_steps, mu_steps = (1, 0.6, 10), (2, 1, 10)

    def sample(self, rng):
        return rng.normal(), rng.normal()

    def update(self, theta, mu, noise):
        return -theta + noise[0], -mu + 2 * abs(theta) ** self.power + 0.3 * noise[1]

    def solution(self):
        return 0.0, 0.0

    def linearization(self):
        return Linearization(-np.eye(2), np.diag([1, 0.09]), 1)


def test_a_lost_rate_is_given_its_slope_and_asks_for_no_more_steps():
    lost, kept = (verify(Rough(power=p), steps=50_000, replicas=400) for p in (1.3, 3.0))
    assert (lost.verdict, lost.steps_needed) == ("assumptions-fail", None)
    assert lost.verdicts["proposition1"] == "assumptions-fail"
    slope, low, high = map(float, re.search(r"slope (\S+) \[(\S+), (\S+)\]", lost.reason).groups())
    # The bias goes as E|θ|^1.3, so its square goes as n^(-0.6 · 1.3).
    assert abs(slope + 0.78) < 2 * (high - low) + 0.02 and "theorem's is -1.00" in lost.reason
    assert kept.verdict in ("agrees", "inconclusive")


def test_replicas_come_in_stages_that_change_no_replica(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_REPLICAS", 256)
    staged = verify(Scalar(), steps=8000)
    assert "128, 256, 512, 1,024 replicas" in staged.settings["looks"] and staged.replicas > 128
    assert "[96.6%]" in str(staged) and "[90%]" in str(verify(Scalar(), steps=8000, replicas=128))
    monkeypatch.setattr(plan, "_STAGES", (staged.replicas / 256,) * 2)
    assert verify(Scalar(), steps=8000).checks == staged.checks


def test_a_stage_that_is_interrupted_resumes_to_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_MOST_REPLICAS", 256)
    average = Recursion.average

    def interrupting(recursion, *rows):
        # The third stage, which is the first of 256 new replicas.
        if recursion.replicas == 256 and recursion.n == 1000:
            signal.raise_signal(signal.SIGINT)
        return average(recursion, *rows)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Recursion, "average", interrupting)
        verify("nonlinear", out=tmp_path, steps=3000)
    assert ttsa_rl.resume(tmp_path).to_dict() == verify("nonlinear", steps=3000).to_dict()


def test_four_looks_together_err_as_often_as_one_would():
    counts = np.array([0.5, 1, 2, 4])
    increments = np.random.default_rng(0).normal(size=(100_000, 4)) * np.diff([0, *counts]) ** 0.5
    looks = increments.cumsum(axis=1) / np.sqrt(counts)
    assert within_error((looks > norm.isf(TAIL_AT_EACH_LOOK)).any(axis=1), TAIL)
    assert not within_error((looks > norm.isf(TAIL)).any(axis=1), TAIL)
