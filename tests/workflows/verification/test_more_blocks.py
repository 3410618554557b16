"""Verdicts, predictions and figures for more than two blocks."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import ttsa_rl
from support import THREE, Three

pytestmark = pytest.mark.slow
WORK = {"steps": 20_000, "replicas": 3000}


def test_a_right_model_agrees_and_is_stored_and_drawn(tmp_path):
    ttsa_rl.verify(Three(), **WORK, out=tmp_path)
    result = ttsa_rl.load(tmp_path)
    assert result.verdicts["finite_n"] == "agrees" and "beyond the paper" in " ".join(result.notes)
    assert result.to_dict()["ratios"]["theorem1"]["price"] == pytest.approx(1, abs=0.2)
    page = ttsa_rl.write_report(result, tmp_path).read_text(encoding="utf-8")
    assert "θ-μ-price correlation" in page
    assert ttsa_rl.plot(result, "envelope", block="price", ax=Figure().subplots()).lines


def test_noise_that_is_wrong_by_half_disagrees():
    claim = ttsa_rl.Linearization(THREE["Q"], 1.5 * np.array(THREE["Gamma"]), (2, 1, 1))
    assert ttsa_rl.verify(Three(), **WORK, linearization=claim).verdict == "disagrees"


@pytest.mark.parametrize(
    ("exponents", "key"),
    [
        ((0.9, 0.55, 0.7), "theorem1"),
        ((0.6, 0.85, 0.85), "theorem1"),
        ((0.7, 0.7, 0.7), "one_time_scale"),
        ((0, 0, 0), "steady_state"),
    ],
)
def test_the_schedules_decide_the_time_scales(exponents, key):
    result = ttsa_rl.verify(Three(exponents=exponents), **WORK)
    assert result.verdicts["finite_n"] == "agrees" and result.verdicts[key] != "assumptions-fail"
    assert result.ratios["theorem1"] == pytest.approx(dict.fromkeys(THREE["blocks"], 1), abs=0.25)


def test_a_wrong_order_names_the_block():
    Q = np.array(THREE["Q"])
    Q[3], Q[:, 3] = [0, 0, 1, 0.2], [0, 0, -1, 0.2]
    result = ttsa_rl.verify(Three(Q=Q), price_exponent=0.55)
    assert result.verdict == "assumptions-fail" and "the matrix of price is not" in result.reason
    assert result.ratios["theorem1"]["price"] is None
    assert ttsa_rl.check_algorithm(Three(Q=Q))


def test_a_sweep_takes_its_settings_and_predicts_its_metric():
    problem = Three(theta_steps=0.1, mu_steps=0.05)
    grid, metrics = {"price_steps": [0.005, 0.02]}, {"square": lambda price: price**2}
    result = ttsa_rl.sweep(
        problem, grid=grid, metrics=metrics, steps=300, replicas=4000, records=3, predict=True
    )
    table = {name: np.reshape(column, (2, 4))[:, 1:] for name, column in result.table().items()}
    reach = 2.3 * (table["high"] - table["low"]) / 2 + 0.02 * table["mean"]
    assert np.all(np.abs(table["predicted"] - table["mean"]) < reach)
    assert np.all(np.abs(table["predicted"][::-1] - table["mean"]) > reach)
    assert "largest_price_steps" in result.largest_steps()


@pytest.mark.filterwarnings("ignore:.*estimated from")
def test_a_phase_portrait_has_any_two_blocks():
    """With θ at rest too, μ rests at a multiple of the price."""
    ax = ttsa_rl.plot(Three(), "phase", mu=0, price=0, steps=1000, ax=Figure().subplots())
    (curve,) = (own for own in ax.lines if own.get_label() == "μ's equilibrium for each price")
    Q, (price, mu) = np.array(THREE["Q"]), curve.get_xydata().T
    assert mu == pytest.approx(-np.linalg.solve(Q[:3, :3], Q[:3, 3])[2] * price, abs=0.02)
