import gymnasium
import numpy as np
import pytest

from support import table_env
from ttsa_rl import AssumptionError
from ttsa_rl.mdp.gym.environment import Environment
from ttsa_rl.mdp.tabular.chain import Chain

ROWS = [
    [[(0.6, 0, 1.0, False), (0.4, 1, -1.0, False)]],
    [[(0.7, 1, 2.0, False), (0.2, 0, 0.0, False), (0.1, 0, 5.0, True)]],
]


def variance_of_rewards(rows, time_limit=None, start=0):
    table = Environment(table_env(rows, start, time_limit)).table
    chain = Chain(table, np.ones((len(rows), 1)))
    rewards = table.reward[chain.outcomes, None]
    return chain.covariance(np.ones(len(rewards)), rewards, long_run=True).item()


def by_summing_autocovariances(time_limit):
    """On the chain of (clock, state, outcome), written out in full."""
    events = [(t, s, o) for t in range(time_limit or 1) for s in (0, 1) for o in ROWS[s][0]]
    P = np.zeros((len(events), len(events)))
    for i, (t, _, (_, arrived, _, ended)) in enumerate(events):
        after = (0, 0) if ended or t + 1 == time_limit else (t + bool(time_limit), arrived)
        P[i] = [o[0] * ((u, s) == after) for u, s, o in events]
    d = np.linalg.matrix_power(P, 4096)[0]
    h = np.array([o[2] for *_, o in events])
    h -= d @ h
    return d @ h**2 + 2 * sum(d * h @ np.linalg.matrix_power(P, k) @ h for k in range(1, 1500))


@pytest.mark.parametrize("time_limit", [None, 4])
def test_long_run_covariance(time_limit):
    assert variance_of_rewards(ROWS, time_limit) == pytest.approx(
        by_summing_autocovariances(time_limit)
    )


def test_a_periodic_chain():
    # Two steps pay ±1 and then 10, so their sum has variance 1.
    rows = [[[(0.5, 1, 1, False), (0.5, 1, -1, False)]], [[(1, 0, 10, False)]]]
    assert variance_of_rewards(rows) == pytest.approx(0.5)


def test_several_recurrent_classes_are_named():
    rows = [[[(1, 0, 0, False)]], [[(1, 1, 1, False)]]]
    with pytest.raises(AssumptionError, match=r"2 recurrent classes.*time limit"):
        variance_of_rewards(rows, start=[0.5, 0.5])
    assert variance_of_rewards(rows, 4, start=[0.5, 0.5]) == pytest.approx(1)


@pytest.mark.parametrize("limit", [None, 7])
@pytest.mark.parametrize("name", ["FrozenLake-v1", "ttsa/Queue-v0"])
def test_a_large_chains_sparse_frequencies_are_the_dense_ones(name, limit, monkeypatch):
    table = Environment(gymnasium.make(name, max_episode_steps=limit or -1)).table
    chain = Chain(table, table.uniform)
    behaviour = table.uniform[table.state, table.action][chain.outcomes]
    dense = chain.visit_frequencies(behaviour)
    monkeypatch.setattr("ttsa_rl.mdp.tabular.chain._MOST_DENSE", 0)
    assert np.allclose(chain.visit_frequencies(behaviour), dense, rtol=1e-9)
    monkeypatch.setattr("ttsa_rl.mdp.tabular.chain._MOST_FOLLOWED", 0)
    assert np.allclose(chain.visit_frequencies(behaviour), dense, rtol=1e-9)
