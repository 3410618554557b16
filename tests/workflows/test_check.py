import numpy as np
import pytest

import ttsa_rl
from support import Scalar, table_env


class WrongShape(Scalar):
    def update(self, theta, mu, sample):
        return np.zeros(3), -mu


class Counts(Scalar):
    calls = 0

    def update(self, theta, mu, sample):
        self.calls += 1
        return -theta / self.calls, -mu


class Writes(Scalar):
    theta0 = [0.0]

    def update(self, theta, mu, sample):
        theta[0] += 1
        return -theta, -mu


class NotFinite(Scalar):
    def update(self, theta, mu, sample):
        return -theta, np.log(mu)


class Misspelt(Scalar):
    def update(self, theta, mu, sample):
        return -theta * self.pul, -mu


class WrongSolution(Scalar):
    def solution(self):
        return 2.0, 1.0

    def linearization(self):
        return None


class NoZero(ttsa_rl.Problem):
    theta0, mu0 = 0.0, 0.0

    def sample(self, rng):
        return rng.normal()

    def update(self, theta, mu, sample):
        return 1 + sample, -mu + sample


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "kind", "words"),
    [
        (WrongShape(), "shape", "(X) has shape (3,)"),
        (Counts(), "hidden state", "two answers"),
        (Writes(), "hidden state", "theta[0] += 1"),
        (NotFinite(), "non-finite", "Y is NaN"),
        (Misspelt(), "error", "self.pul"),
        (Scalar(pull=-1.0), "fixed point", "not attractive"),
        (WrongSolution(), "fixed point", "solution() gives 2"),
        (NoZero(), "fixed point", "not finite"),
    ],
)
def test_faults_are_found(problem, kind, words):
    with pytest.warns(ttsa_rl.RunWarning, match=kind):
        diagnosis = ttsa_rl.check_algorithm(problem)
    assert not diagnosis and words in diagnosis.faults[kind]


class UsesASet(Scalar):
    def update(self, theta, mu, sample):
        scale = len({"a": object()})
        return scale * (1 - theta), 1 - mu


def test_it_says_whether_the_rule_compiled_and_what_is_to_blame():
    reliable, slow = ttsa_rl.check_algorithm(Scalar()), ttsa_rl.check_algorithm(UsesASet())
    assert reliable and reliable.compiled
    assert slow and not slow.compiled and 'scale = len({"a": object()})' in slow.compilation


def test_it_names_the_settings_that_are_not_the_agents():
    def notes(**given):
        return " ".join(ttsa_rl.check_algorithm(ttsa_rl.QLearning("ttsa/Garnet-v0", **given)).notes)

    assert "exploration 1, not 0.75" in notes(discount=0.9)
    assert "defaults of analysis" not in notes(discount=0.9, exploration=0.75)


@pytest.mark.filterwarnings("ignore::ttsa_rl.RunWarning")
def test_a_mean_over_an_unavailable_action_is_explained():
    class ExpectedSarsa(ttsa_rl.Agent):
        learns_action_values = True

        def update(self, theta, step):
            ahead = np.sum(step.next.behaviour * step.next.q(theta))
            return ahead * step.here.features(step.action)

    agent = ExpectedSarsa(table_env([[[(1.0, 0, 1.0, False)], []]]))
    assert "-inf" in ttsa_rl.check_algorithm(agent).faults["non-finite"]
    with pytest.raises(ttsa_rl.DivergenceError, match="the rule gave NaN"):
        agent.learn(10)
