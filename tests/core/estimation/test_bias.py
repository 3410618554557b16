"""An average is biased by its steps. An interval must remove that, or say that it cannot."""

import gymnasium
import numpy as np
import pytest
from scipy import stats

import ttsa_rl
from support import Scalar, same_run, sticky, within_error
from ttsa_envs import ArrayEnv
from ttsa_rl import Run, RunWarning

QUANTILE = stats.norm.ppf(0.95)
TAIL = np.array([QUANTILE, stats.norm.pdf(QUANTILE) / 0.05])


class TailMean(ttsa_rl.Problem):
    theta0, mu0 = 0.0, 0.0

    def sample(self, rng):
        return rng.normal()

    def update(self, theta, mu, x):
        return 20.0 * (x > theta) - 1, theta + 20 * max(x - theta, 0.0) - mu


class QLearning(ttsa_rl.Agent):
    learns_policy = False

    def dimensions(self):
        return 2 * self.n_features, 0

    def update(self, theta, mu, step):
        here, there = 2 * step.state + step.action, 2 * step.next_state
        X = np.zeros(len(theta))
        X[here] = step.reward + self.discount * max(theta[there], theta[there + 1]) - theta[here]
        return X, None


def q_learning(gap, **settings):
    """Two states, each as likely next, pay 0 and 1. Action 0 pays `gap` more."""
    R = np.array([[gap, 0], [1 + gap, 1]])
    truth = R + 0.8 * (0.5 + gap) / (1 - 0.8)
    env = ArrayEnv([[[0.5, 0.5]] * 2] * 2, R)
    return QLearning(env, discount=0.8, **settings), truth.ravel()


def all_intervals(run, **options):
    return [run.intervals(replica=r, **options) for r in range(run.replicas)]


def reliable(found):
    return np.array([(each.flags == "") & each.settled for each in found])


def covers(centres, found, truth):
    """Whether 95% is within Monte Carlo error of each entry's coverage, among the reliable."""
    kept = reliable(found)
    hits = np.abs(centres - truth) <= np.array([each.half_width for each in found])
    runs = kept.sum(axis=0)
    slack = 4 * np.sqrt(0.95 * 0.05 / runs)
    return bool(np.all(np.abs(np.sum(hits & kept, axis=0) / runs - 0.95) < slack))


def corridor():
    """Its aliased states make the policy's effect on the samples matter."""
    steps = {"theta_steps": 0.05, "mu_steps": 0.01}
    agent = ttsa_rl.ActorCritic("ttsa/ShortCorridor-v0", estimate=True, **steps)
    return agent, np.hstack(agent.solution())


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: (TailMean(), TAIL),
        lambda: (TailMean(theta_steps=0.02, mu_steps=0.02), TAIL),
        lambda: q_learning(0.1, theta_steps=0.2),
        corridor,
    ],
    ids=["jump", "constant steps", "max", "actor"],
)
def test_the_corrected_centre_covers_and_the_average_does_not(build):
    problem, truth = build()
    run = Run(problem, replicas=120, estimate=True).advance(200_000)
    found, averages = all_intervals(run), np.hstack([run.theta_average, run.mu_average])
    estimates = np.array([each.estimate for each in found])
    assert reliable(found).mean() > 0.75
    assert covers(estimates, found, truth) and not covers(averages, found, truth)
    assert np.allclose(estimates + [each.bias for each in found], averages)


def test_the_width_is_theorem_2s():
    found = all_intervals(Run(TailMean(), replicas=40, estimate=True).advance(400_000))
    widths = np.array([each.half_width[0] for each in found if not each.flags[0]])
    # The quantile's textbook variance, over the nine tenths of the run that are used.
    expected = 1.96 * np.sqrt(0.05 * 0.95 / stats.norm.pdf(QUANTILE) ** 2 / 360_000)
    assert within_error(widths, 1.01 * expected) and not within_error(widths, 1.15 * expected)


def test_a_tie_is_flagged_and_a_clear_gap_is_not():
    tied, clear = (Run(q_learning(gap)[0], replicas=20, estimate=True) for gap in (0, 0.2))
    found = all_intervals(tied.advance(200_000))
    assert reliable(found).mean() < 0.4 and any("kink" in " ".join(each.caveats) for each in found)
    assert reliable(all_intervals(clear.advance(200_000))).mean() > 0.8


def test_a_kink_in_the_function_is_flagged():
    run = Run(Scalar(), replicas=200, estimate=True).advance(20_000)
    kinked, smooth = (
        all_intervals(run, function=lambda x, y, at=at: abs(x - at) + abs(y - at)) for at in (1, 0)
    )
    assert any("biased" in each.flags for each in kinked)
    assert not any("biased" in each.flags for each in smooth)


def test_a_root_outside_the_allowed_set_is_not_reported():
    class Fenced(Scalar):
        def project(self, theta, mu):
            return min(theta, 0.5), mu

    found = Run(Fenced(), estimate=True).advance(20_000).intervals()
    assert not found.settled and list(found.flags) == ["biased"] * 2
    assert found.estimate[0] <= 0.5 and "project()" in found.caveats[0]


def test_a_run_too_short_to_know_Q_is_never_settled():
    run = Run(TailMean(), replicas=50, estimate=True).advance(2000)
    for replica in range(run.replicas):
        try:
            assert not run.intervals(replica=replica).settled
        except ttsa_rl.AssumptionError as error:
            assert "Run longer" in str(error)


def test_iterates_that_have_not_arrived_still_give_a_reliable_interval():
    steps = {"theta_steps": (0.001, 0.6), "mu_steps": (0.001, 0.8)}
    run = Run(Scalar(), replicas=200, estimate=True, **steps).advance(20_000)
    found = all_intervals(run)
    assert run.mu.max() < 0.1 and reliable(found).mean() > 0.9
    assert covers([each.estimate for each in found], found, np.ones(2))
    assert not reliable(all_intervals(run, method="random-scaling")).any()


@pytest.mark.slow
def test_slow_noise_is_flagged_until_the_batches_have_grown():
    run = Run(ttsa_rl.LinearProblem(stickiness=0.99), replicas=40, estimate=True)
    early = all_intervals(run.advance(5000))
    assert not reliable(early).any() and "mixes too slowly" in early[0].caveats[0]
    late = all_intervals(run.advance(495_000))
    assert reliable(late).mean() > 0.8 and covers(
        [each.estimate for each in late], late, np.zeros(4)
    )


class Mean(ttsa_rl.Problem):
    """θ is a mean, and μ a mean of logarithms. Both are in units of `scale`, from `centre`."""

    scale, centre, spread = 1.0, 0.0, 0.2

    def sample(self, rng):
        return self.scale * rng.lognormal(0, self.spread)

    def update(self, theta, mu, x):
        return self.centre + x - theta, 0.1 * self.scale * (np.log(x) - np.log(mu))


@pytest.mark.parametrize(("scale", "centre"), [(1e-7, 0.0), (1.0, 1e6)])
def test_units_do_not_matter(scale, centre):
    def function(theta, mu):
        return np.tanh((theta - centre) / scale), scale / mu

    problem = Mean(scale=scale, centre=centre, theta0=centre + scale, mu0=scale)
    found = all_intervals(
        Run(problem, replicas=100, estimate=True).advance(20_000), function=function
    )
    estimates, truth = [each.estimate for each in found], np.array([np.tanh(np.exp(0.02)), 1])
    assert reliable(found).mean() > 0.9 and covers(estimates, found, truth)
    assert not covers(estimates, found, 1.005 * truth)


def test_heavy_tails_are_flagged():
    run = Run(Mean(spread=3.0, theta0=90.0, mu0=1.0), replicas=40, estimate=True).advance(100_000)
    found = all_intervals(run)
    assert reliable(found)[:, 0].mean() < 0.2 and any("huge" in each.caveats[0] for each in found)


class Quiet(Scalar):
    def update(self, theta, mu, sample):
        return 1 + sample[0] - theta, 2.0 - mu


def test_a_coordinate_without_noise_does_not_unsettle_the_others():
    found = all_intervals(Run(Quiet(), replicas=20, estimate=True).advance(200_000))
    assert reliable(found)[:, 0].mean() > 0.8 and not reliable(found)[:, 1].any()


class Pushed(Scalar):
    def bias(self, theta, mu, n):
        return None, 5 / (n + 1) ** 0.6


def test_both_methods_allow_for_a_bias_term():
    run = Run(Pushed(), replicas=100, estimate=True).advance(40_000)
    for method in ("plug-in", "random-scaling"):
        estimates = [each.estimate for each in all_intervals(run, method=method)]
        assert within_error(estimates, 1)
    assert not within_error(run.mu_average, 1)


def test_random_scaling_measures_a_bias_and_flags_a_large_one():
    run = Run(TailMean(), replicas=60, estimate="random-scaling").advance(200_000)
    found = all_intervals(run)
    assert not any(each.settled for each in found) and "biased" in found[0].caveats[0]
    # Extrapolation leaves a part of the bias, of second order in the steps.
    left = np.mean([each.estimate for each in found], axis=0) - TAIL
    assert np.all(np.abs(left) < 0.3 * np.mean([each.bias for each in found], axis=0))
    assert not within_error(np.hstack([run.theta_average, run.mu_average]), TAIL)


def test_random_scaling_serves_constant_steps():
    run = Run(Scalar(), replicas=200, estimate="random-scaling", theta_steps=0.1, mu_steps=0.05)
    found = all_intervals(run.advance(20_000))
    estimates = np.array([each.estimate for each in found])
    assert reliable(found).mean() > 0.9 and covers(estimates, found, np.ones(2))
    assert not covers(estimates, found, np.full(2, 1.03))


def test_a_stop_at_a_precision_is_right_or_says_why_not():
    found = Run(TailMean(), estimate=True).advance_until(0.02)
    assert found.settled and np.all(np.abs(found.estimate - TAIL) < 2.3 * found.half_width)
    run = Run(TailMean(), estimate="random-scaling")
    with pytest.warns(RunWarning, match="not reached.*biased"):
        assert not run.advance_until(0.02).settled
    assert run.steps < 10**7


def test_a_black_box_has_no_twin_and_says_so():
    rng = np.random.default_rng(0)
    box = ttsa_rl.BlackBox(lambda x, y: np.array([y - x, -y]) + rng.normal(size=2), 0, 0)
    with pytest.warns(RunWarning, match="black box"):
        found = Run(box, estimate="random-scaling").advance(3000).advance_until(0.5)
    assert not found.settled


@pytest.mark.parametrize("estimate", [True, "random-scaling"])
def test_the_iterates_do_not_change(estimate):
    agent = ttsa_rl.ActorCritic(gymnasium.make("ttsa/Garnet-v0"), estimate=True, burn_in=0.5)
    assert same_run(Run(agent, estimate=estimate).advance(20_000), Run(agent).advance(20_000))


class TwoWells(ttsa_rl.Problem):
    """Stable at ±1. From near the unstable root at 0, a Newton step may land on any root."""

    theta0, mu0 = 0.0, 0.1

    def sample(self, rng):
        return rng.normal(), rng.normal()

    def update(self, y, x, noise):
        return x - y + noise[0], 2 * x - x**3 - y + noise[1]


def test_an_interval_is_for_the_root_that_its_run_went_to():
    run = ttsa_rl.Run(TwoWells(), estimate=True, replicas=60).advance(200_000)
    found = [run.intervals(replica=r) for r in range(60)]
    reliable = np.array([each.settled and not any(each.flags) for each in found])
    errors = np.array([each.estimate[1] for each in found]) - np.sign(run.mu[:, 0])
    assert reliable.mean() > 0.6 and np.abs(errors[reliable]).max() < 0.02
    assert 10 < np.sum(run.mu > 0) < 55


@pytest.mark.slow
def test_a_coordinate_whose_solution_is_exactly_zero_does_not_spoil_a_long_run():
    run = ttsa_rl.Run(sticky(), estimate=True, replicas=4).advance(2_000_000)
    assert all(list(run.intervals(replica=r).flags[:2]) == ["", ""] for r in range(4))
