"""A multiplier that rests on its bound leaves the analysis."""

import numpy as np
import pytest

import ttsa_rl

pytestmark = pytest.mark.slow


class Slack(ttsa_rl.Problem):
    """θ = μ = 1 - price, and the price rises while μ is above the `limit`."""

    theta0, mu0, price0 = 0.0, 0.0, 0.0
    limit = 2.0

    def sample(self, rng):
        return rng.normal(), rng.normal(), rng.normal()

    def update(self, theta, mu, price, noise):
        return mu - theta + noise[0], 1 - theta - price + noise[1], mu - self.limit + noise[2]

    def project(self, theta, mu, price):
        return None, None, max(price, 0.0)

    def solution(self):
        return 1.0, 1.0, 0.0


@pytest.mark.parametrize(("limit", "fewest"), [(1.0, 0), (1.05, 50), (1.3, 50)])
def test_intervals_cover_however_near_the_bound_is(limit, fewest):
    run = ttsa_rl.Run(Slack(limit=limit), replicas=100, estimate=True).advance(100_000)
    found = [run.intervals(lambda mu: mu, replica=r) for r in range(100)]
    low, high = np.array([[own.low[0], own.high[0]] for own in found if not own.flags[0]]).T
    misses, others = (np.sum((x < low) | (x > high)) for x in (1, 0.97))
    assert misses <= 5 + 4.5 * np.sqrt(100 * 0.95 * 0.05) < others and len(low) >= fewest


def test_a_supplied_model_loses_the_held_coordinate_too():
    model = ttsa_rl.Linearization([[-1, 1, 0], [-1, 0, -1], [0, 1, 0]], np.eye(3), (1, 1, 1))
    result = ttsa_rl.verify(Slack(), steps=40_000, replicas=3000, linearization=model)
    assert result.verdicts["finite_n"] == "agrees" and result.ratios["theorem1"]["price"] is None
    assert "holds price[0] on a bound" in " ".join(result.notes)


def test_a_curve_is_predicted_unless_the_bound_holds_it():
    steps = {"theta_steps": 0.1, "mu_steps": 0.03, "price_steps": 0.005, "theta0": 1.0, "mu0": 1.0}
    grid, work = {"limit": [0.2, 2.0]}, {"steps": 600, "records": 3, "replicas": 2000}
    table = ttsa_rl.sweep(
        Slack(**steps), grid=grid, metrics=lambda price: price, **work, predict=True
    ).table()
    assert list(table["prediction"][1:4]) == ["approximate"] * 3
    assert np.all(
        np.abs(table["predicted"] - table["mean"])[1:4]
        < 2.3 * (table["high"] - table["mean"])[1:4] + 0.005
    )
    assert table["prediction"][-1] == "none: the rule projects"
