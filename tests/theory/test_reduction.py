"""Time scales that nest."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import THREE, relative_error
from ttsa_rl import AssumptionError, InputError, Linearization

MODEL = Linearization(THREE["Q"], THREE["Gamma"], THREE["blocks"])
STEPS = [(1, exponent, 10) for exponent in THREE["exponents"].values()]


def test_three_blocks_have_the_reference_values():
    for found, expected in zip(MODEL.iterate_covariance(*STEPS), THREE["theorem1"].values()):
        assert found == pytest.approx(np.array(expected), abs=1e-9)
    assert MODEL.averaged_covariance() == pytest.approx(np.array(THREE["theorem2"]), abs=1e-9)
    in_order = MODEL.finite_covariance(*STEPS, 10_000).iterate
    assert relative_error(in_order, THREE["covariance_at_step_10000"]) < 0.002
    by_name = MODEL.finite_covariance(*STEPS[:2], 10_000, price_steps=STEPS[2]).iterate
    assert np.array_equal(in_order, by_name)


def exact_at(model, steps, n):
    """The stationary covariance of the whole recursion with step n's sizes, over those."""
    sizes = np.repeat([scale * n**-power for scale, power in steps], [*model.dims.values()])
    drift, identity = sizes[:, None] * model.Q, np.eye(len(sizes))
    system = np.kron(drift, identity) + np.kron(identity, drift)
    noise, rows = np.outer(sizes, sizes) * model.Gamma, np.add.outer(sizes, sizes).reshape(-1, 1)
    covariance = np.linalg.solve(system / rows, -noise.reshape(-1, 1) / rows)
    return np.diag(covariance.reshape(drift.shape)) / sizes


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.lists(st.sampled_from([0.55, 0.75, 0.95]), min_size=3, max_size=4))
def test_the_limits_are_those_of_the_whole_recursion_in_any_order_and_with_ties(seed, exponents):
    rng = np.random.default_rng(seed)
    dims = rng.integers(1, 3, len(exponents))
    turn, mixing = rng.normal(size=(2, sum(dims), sum(dims)))
    model = Linearization(turn - turn.T - np.eye(sum(dims)), mixing @ mixing.T, dims)
    steps = [(rng.uniform(0.5, 2), exponent) for exponent in exponents]
    if len({*exponents}) == 1:
        with pytest.raises(AssumptionError, match="single time scale"):
            model.iterate_covariance(*steps)
        return
    found = np.hstack([*map(np.diag, model.iterate_covariance(*steps))])
    assert found == pytest.approx(exact_at(model, steps, 1e25), rel=0.01)


def test_another_order_has_other_limits():
    found = np.hstack([*map(np.diag, MODEL.iterate_covariance(*STEPS))])
    reverse = [own[:2] for own in STEPS[::-1]]
    assert found != pytest.approx(exact_at(MODEL, reverse, 1e25), rel=0.01)


def test_a_wrong_order_names_the_unstable_block_and_one_that_works():
    """The price pulls itself back only through μ."""
    model = Linearization(
        [[-1, 0, 0], [1, -1, -1], [0, 1, 0.5]], np.eye(3), dict.fromkeys(THREE["blocks"], 1)
    )
    assert not model.check(*STEPS)
    (found,) = model.check(STEPS[0], STEPS[2], STEPS[1])
    assert "the matrix of price with theta settled is not attractive" in found.cause
    assert "give mu, price and theta exponents that rise" in found.remedy
    assert not model.check(STEPS[2], STEPS[0], STEPS[1])


def test_gains_and_the_released_form():
    gained = MODEL.with_gains(price_gain=2)
    assert gained.Q[3] == pytest.approx(2 * MODEL.Q[3]) and gained.dims == THREE["blocks"]
    assert MODEL.optimal_gain("price") == pytest.approx(-np.linalg.inv(MODEL.Q)[3:, 3:])
    assert Linearization(MODEL.Q, MODEL.Gamma, 2).dims == {"theta": 2, "mu": 2}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Linearization(MODEL.Q, MODEL.Gamma, (2, 1, 2)), "add up"),
        (lambda: MODEL.iterate_covariance(*STEPS[:2]), "price_steps"),
        (lambda: MODEL.check(*STEPS, STEPS[0]), "3 blocks"),
        (lambda: MODEL.with_gains(prize_gain=2), "price_gain"),
    ],
)
def test_what_does_not_fit_the_blocks_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()
