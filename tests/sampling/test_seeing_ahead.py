"""`step.next_action`, `step.coin`, and rules that learn from whole episodes."""

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ttsa_rl
from support import Shown, same_run, table_env, within_error
from ttsa_rl import MonteCarlo, Reinforce, Sarsa
from ttsa_rl.core.reading import read
from ttsa_rl.workflows.targets.reference import reference_of
from ttsa_rl.workflows.targets.request import Request
from ttsa_rl.workflows.targets.targets import target_of


def corridor(length, time_limit=None):
    """One action, which pays 1 and moves on."""
    rows = [[[(1.0, min(s + 1, length - 1), 1.0, s == length - 1)]] for s in range(length)]
    return table_env(rows, time_limit=time_limit)


class BrokenPromises(ttsa_rl.Agent):
    """μ's last two entries count the steps within an episode, and those that break a promise."""

    memory0 = 0.0

    def dimensions(self):
        return self.n_features, self.n_scores + 2

    def update(self, theta, mu, step):
        broken = np.sum(np.abs(step.action - self.promised(step) + np.zeros(1))) > 0
        counts = 1.0 * (not step.first), 1.0 * (broken and not step.first)
        return step.reward * step.phi, np.hstack((0.1 * step.score, np.array(counts)))

    def promised(self, step):
        return step.memory

    def remember(self, theta, mu, step):
        return np.sum(step.next_action + np.zeros(1))


class Forgetful(BrokenPromises):
    def promised(self, step):
        return 0.0


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        ("FrozenLake-v1", {"replicas": 5}),
        ("FrozenLake-v1", {"sampling": "live"}),
        ("FrozenLake-v1", {"learns_from_episodes": True}),
        ("Pendulum-v1", {}),
    ],
    ids=str,
)
def test_the_next_action_is_the_one_taken(env, settings, interpreted):
    settings = settings | {"preset": "textbook", "theta_steps": 0.01, "mu_steps": 1}
    kept, not_kept = (
        rule(env, **settings).learn(250).run.mu for rule in (BrokenPromises, Forgetful)
    )
    assert np.all(kept[:, -2] > 150) and not kept[:, -1].any() and not_kept[:, -1].all()


def test_a_rule_that_hides_what_it_reads_is_told_so(interpreted):
    class Hidden(ttsa_rl.QLearning):
        name = "next_action"

        def update(self, theta, step):
            return getattr(step, self.name) * step.trace

    with pytest.raises(ttsa_rl.InputError, match="in a method"):
        Hidden("FrozenLake-v1").learn(1)
    with pytest.raises(ttsa_rl.InputError, match="learns_from_episodes"):
        Hidden("FrozenLake-v1", name="return_to_go").learn(1)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [Sarsa, Reinforce])
def test_a_run_does_not_depend_on_where_it_stops(rule, tmp_path):
    whole = rule("FrozenLake-v1").learn(3000)
    rule("FrozenLake-v1").learn(1237).save(tmp_path)
    assert same_run(whole.run, rule.load(tmp_path).learn(1763).run)


@pytest.mark.parametrize("sampling", ["trajectory", "live"])
def test_a_truncated_return_ends_with_the_learnt_value(sampling, interpreted):
    settings = {"preset": "textbook", "discount": 0.5, "theta_steps": 1, "theta0": 8}
    cut, whole = (MonteCarlo(corridor(3, limit), sampling=sampling, **settings) for limit in (2, 3))
    assert cut.learn(2).run.theta[0] == pytest.approx([1 + 0.5 + 0.25 * 8, 1 + 0.5 * 8, 8])
    assert whole.learn(3).run.theta[0] == pytest.approx([1.75, 1.5, 1])


def test_a_very_long_episode_meets_the_cap_and_says_so(interpreted):
    agent = MonteCarlo(corridor(30), preset="textbook", episode_cap=20, theta_steps=1, discount=1)
    with pytest.warns(ttsa_rl.RunWarning, match="reached 20 steps.*raise episode_cap"):
        assert agent.learn(20).value(0) == 20
    swept = ttsa_rl.sweep(agent, metrics="value_error", steps=40, replicas=2)
    assert "capped at 20 steps, and 6 got that far" in " ".join(swept.notes)
    assert (
        MonteCarlo(corridor(30), preset="textbook", theta_steps=1, discount=1).learn(30).value(0)
        == 30
    )


class NStep(ttsa_rl.Agent):
    learns_policy, learns_from_episodes, n = False, True, 3
    dropped = 0  # A slip: so many of the last rewards are left out, if there are others.

    def update(self, theta, step):
        k = min(self.n, len(step.rewards))
        target = step.after(k).phi @ theta
        for j in range(max(k - 1 - self.dropped, 0), -1, -1):
            target = step.rewards[j] + self.discount * target
        return (target - step.phi @ theta) * step.phi


@given(st.integers(1, 6), st.integers(1, 5), st.booleans())
def test_n_step_targets_stop_at_an_episodes_end(length, n, truncates):
    limit = max(length - 1, 1) if truncates else length
    agent = NStep(
        corridor(length, limit), n=n, preset="textbook", discount=0.5, theta_steps=1, theta0=8
    )
    steps = np.minimum(n, limit - np.arange(limit))
    expected = 2 - 2 * 0.5**steps + 8 * 0.5**steps * (np.arange(limit) + steps < length)
    assert agent.learn(limit).run.theta[0, :limit] == pytest.approx(expected)


@pytest.mark.slow
def test_reinforce_learns_box_actions_from_box_observations():
    space = gymnasium.spaces.Box(-1, 1, (1,), np.float64)
    env = Shown(
        space, space, lambda rng: rng.uniform(-1, 1, 1), lambda x, a: -((a[0] - x[0] / 2) ** 2)
    )
    agent = Reinforce(
        env, features=lambda x: np.array([1.0, x[0]]), sigma=0.2, mu_steps=0.2, replicas=8
    )
    agent.learn(5000)
    learnt = [agent.predict(np.array([0.8]), replica=r)[0] for r in range(8)]
    assert within_error(learnt, 0.4, 6) and not within_error(learnt, 0.3, 6)


@pytest.mark.parametrize(
    ("build", "remedy"),
    [
        (lambda: MonteCarlo("FrozenLake-v1", sampling="independent"), "Drop sampling"),
        (lambda: MonteCarlo("FrozenLake-v1", episode_cap=0), "episode_cap"),
        (lambda: ttsa_rl.TD("FrozenLake-v1", episode_cap=5), "time limit"),
        (lambda: Sarsa("FrozenLake-v1", sampling="live", curiosity=0.5), "Set curiosity to 0"),
        (lambda: MonteCarlo("FrozenLake-v1", trace_decay=0.9), "has no traces"),
        (lambda: MonteCarlo("FrozenLake-v1", first_visit="False"), "True or False"),
        (lambda: Reinforce("FrozenLake-v1", baseline="no"), "True or False"),
        (lambda: ttsa_rl.TD("FrozenLake-v1", value_tables=2), "learns_action_values"),
    ],
)
def test_what_does_not_go_together_is_refused(build, remedy):
    with pytest.raises(ttsa_rl.InputError, match=remedy):
        build().learn(1)


class GreedySarsa(Sarsa):
    def update(self, theta, step):
        target = step.reward + self.discount * step.next.max(theta)
        return (target - step.here.features(step.action) @ theta) * step.trace


class OffByOne(MonteCarlo):
    def update(self, theta, step):
        later = (step.return_to_go - step.reward) / self.discount
        return (later - step.phi @ theta) * step.phi


class BaselineByAction(Reinforce):
    def update(self, theta, mu, step):
        delta = step.return_to_go - self.temperature * step.kl - step.phi @ theta
        return delta * step.phi, (delta - 0.1 * step.action) * step.score


@pytest.mark.parametrize(
    ("slip", "target"),
    [
        (GreedySarsa, "policy"),
        (GreedySarsa, "optimal"),
        (OffByOne, "policy"),
        (BaselineByAction, "optimal"),
    ],
)
def test_the_usual_slips_miss_their_target(slip, target):
    def meets(rule):
        spec = read(rule("ttsa/Garnet-v0", preset="theory"))
        return reference_of(Request(spec, {}), target_of(spec, target), "")["met"]

    assert (meets(slip.__base__), meets(slip)) == (True, False)


def test_a_rule_that_evaluates_its_behaviour_unannounced_is_told_so():
    spec = read(
        ttsa_rl.ExpectedSarsa("ttsa/Garnet-v0", preset="theory", learning_style="on-policy")
    )
    found = reference_of(Request(spec, {}), target_of(spec, "optimal"), "")
    assert found["met"] is False and 'learning_style = "epsilon-soft"' in found["note"]


@pytest.mark.slow
def test_check_catches_a_slip_that_only_a_longer_episode_shows():
    assert ttsa_rl.check_algorithm(NStep("ttsa/RandomWalk-v0"), target="policy").reference["met"]
    with pytest.warns(ttsa_rl.RunWarning):
        slip = NStep("ttsa/RandomWalk-v0", dropped=1)
        assert [*ttsa_rl.check_algorithm(slip, target="policy").faults] == ["target"]


def test_sarsas_intervals_from_counts_are_for_its_exploring_policy():
    agent = Sarsa("ttsa/Garnet-v0", exploration=0.4, replicas=40).learn(50_000)
    P, q = gymnasium.make("ttsa/Garnet-v0").unwrapped.P, np.zeros((5, 3))
    for _ in range(60):
        v = 0.6 * q.max(axis=1) + 0.4 * q.mean(axis=1)
        q = np.array(
            [[sum(p * (r + 0.6 * v[t]) for p, t, r, _ in P[s][a]) for a in P[s]] for s in P]
        )
    centres = [agent.intervals(0, replica=r).estimate for r in range(40)]
    assert within_error(centres, [v[0], *q[0]])
    learnt = agent.action_values(0)
    assert agent.value(0) == pytest.approx(0.6 * learnt.max() + 0.4 * learnt.mean())
    assert not within_error(np.array(centres)[:, 0], q[0].max())


def test_predictions_say_why_there_are_none():
    agents = [rule("ttsa/Garnet-v0", preset="textbook") for rule in (Sarsa, Reinforce)]
    notes = " ".join(
        ttsa_rl.sweep(agents, metrics="value_error", steps=10, replicas=2, predict=True).notes
    )
    assert "the next action" in notes and "whole episodes" in notes


def test_monte_carlo_control_learns_the_values_of_its_exploring_policy(interpreted):
    class Control(ttsa_rl.Agent):
        learns_action_values = learns_from_episodes = True

        def update(self, theta, step):
            return (step.return_to_go - step.here.features(step.action) @ theta) * step.trace

    # Going on wins 1, but exploring then loses 10 a quarter of the time.
    rows = [[[(1, 1, 0, False)], [(1, 0, -2, True)]], [[(1, 1, 1, True)], [(1, 1, -10, True)]]]
    agent = Control(table_env(rows), discount=0.9, exploration=0.5)
    assert agent.solution()[0] == pytest.approx([0.9 * (0.75 - 2.5), -2, 1, -10])
    notes = ttsa_rl.train(Sarsa(table_env(rows), exploration=0.8), 3000).notes
    assert "Lower the exploration" in " ".join(notes)
