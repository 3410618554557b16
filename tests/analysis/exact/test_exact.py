"""The exact analysis answers, or says that it cannot."""

import numpy as np
import pytest
from scipy.special import logsumexp

import ttsa_rl
from support import table_env
from ttsa_rl import AssumptionError

GARNET = "ttsa/Garnet-v0"
# One state, where action 0 pays 1 and action 1 nothing.
TWO_ARMS = [[[(1, 0, 1.0, True)], [(1, 0, 0.0, True)]]]


class Budgeted(ttsa_rl.Agent):
    """Takes action 0 at most `budget` of the time. μ's last entry is the multiplier."""

    budget = 0.5

    def dimensions(self):
        return self.n_features, self.n_scores + 1

    def update(self, theta, mu, step):
        cost = 1.0 if step.action == 0 else 0.0
        delta = step.reward - mu[-1] * cost - self.temperature * step.kl - step.phi @ theta
        return delta * step.phi, np.hstack((delta * step.score, cost - self.budget))

    def project(self, theta, mu):
        inside = mu.copy()
        inside[-1] = max(inside[-1], 0.0)
        return None, inside


@pytest.mark.parametrize("budget", [0.6, 0.95])
def test_a_multiplier_is_zero_where_its_constraint_is_slack(budget):
    # The policy is the softmax of (1 - multiplier, 0) / temperature.
    multiplier = max(1 - 0.5 * np.log(budget / (1 - budget)), 0)
    agent = Budgeted(table_env(TWO_ARMS), temperature=0.5, budget=budget)
    theta, mu = agent.solution()
    assert mu[-1] == pytest.approx(multiplier, abs=1e-9)
    assert theta[0] == pytest.approx(0.5 * logsumexp([2 * (1 - multiplier), 0], b=0.5))
    assert len(agent.linearization().Q) == (3 if multiplier else 2)


class Clipped(ttsa_rl.TD):
    def project(self, theta, mu):
        return np.minimum(theta, 3.0), None


class InABall(ttsa_rl.TD):
    def project(self, theta, mu):
        return theta / max(np.linalg.norm(theta), 1.0), None


def test_a_bound_on_one_value_lowers_those_that_lead_to_it():
    chain = table_env([[[(1, 1, 1.0, False)]], [[(1, 0, 10.0, True)]]])
    assert Clipped(chain, discount=0.5).solution()[0] == pytest.approx([2.5, 3])
    with pytest.raises(AssumptionError, match="depends on their step sizes"):
        InABall(chain, discount=0.5).solution()


class Undiscounted(ttsa_rl.TD):
    def update(self, theta, mu, step):
        return (step.reward + step.next_phi @ theta - step.phi @ theta) * step.phi, None


@pytest.mark.parametrize("reward", [1e-4, 1.0, 1e4])
def test_a_rule_without_a_root_is_given_none(reward):
    loop = table_env([[[(1, 1, reward, False)]], [[(1, 0, 0.0, False)]]])
    with pytest.raises(AssumptionError, match=r"\(A1\)"):
        Undiscounted(loop).solution()
    value = ttsa_rl.TD(loop, discount=0.999).solution()[0][0]
    assert value == pytest.approx(reward / (1 - 0.999**2))


class Target(ttsa_rl.TD):
    """Its hidden state would first show in the thousandth step."""

    calls = 0

    def update(self, theta, mu, step):
        self.calls += 1
        return (step.reward * (1 + self.calls // 1000) - step.phi @ theta) * step.phi, None


class Dithered(ttsa_rl.TD):
    def update(self, theta, mu, step):
        return (step.reward + np.random.normal() - step.phi @ theta) * step.phi, None


@pytest.mark.parametrize(("rule", "cause"), [(Target, r"self\.calls"), (Dithered, "two answers")])
def test_hidden_state_is_refused(rule, cause):
    agent = rule(GARNET)
    with pytest.raises(AssumptionError, match=cause):
        agent.solution()
    assert "calls" not in vars(agent)


def test_a_policy_too_sharp_to_solve_is_not_called_infinite():
    agent = ttsa_rl.ActorCritic(table_env(TWO_ARMS), temperature=1e-3, exploration=0)
    result = ttsa_rl.verify(agent, steps=100, replicas=16)
    assert result.verdict == "not-yet-asymptotic" and "is finite" in result.reason
    assert agent.solution()[1] == pytest.approx(1000 / np.sqrt(2))


def test_replicas_that_would_share_hidden_state_are_warned_of():
    with pytest.warns(ttsa_rl.RunWarning) as caught:
        Target(GARNET, replicas=2).learn(5)
    assert any("all share it" in str(warning.message) for warning in caught)
