import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ttsa_rl.theory.blocks import MU, THETA, Blocks


@given(st.integers(1, 6), st.integers(0, 6), st.randoms(use_true_random=False))
def test_blocks_share_out_the_coordinates(theta, mu, random):
    blocks, z = Blocks.of({"theta": theta, "mu": mu}), np.arange(theta + mu)
    names = [f"θ[{i}]" for i in range(theta)] + [f"μ[{i}]" for i in range(mu)]
    assert [*map(blocks.symbol, z)] == names
    assert [own.tolist() for own in blocks.split(z)] == [z[:theta].tolist(), z[theta:].tolist()]
    assert blocks.coordinates([MU]).tolist() == z[theta:].tolist()
    kept = np.array([i for i in z if random.random() < 0.5], dtype=int)
    assert blocks.among(kept).sizes == (sum(kept < theta), sum(kept >= theta))


def test_the_steps_that_fall_fastest_come_last():
    assert Blocks.of({"theta": 2, "mu": 3}).order([0.6, 0.8]) == (THETA, MU)
    assert (
        Blocks.of({"theta": 2, "mu": 3}).order([0.8, 0.6])
        == Blocks.of({"theta": 2, "mu": 3}).order([0.7, 0.7])
        == (MU, THETA)
    )
    assert Blocks.of({"theta": 2, "mu": 0}).order([0.6, 0.8])[-1] == THETA
