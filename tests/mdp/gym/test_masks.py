import gymnasium
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import ttsa_rl
from ttsa_envs import ArrayEnv
from ttsa_rl import InputError
from ttsa_rl._display import jsonable
from ttsa_rl.mdp.gym.environment import Environment
from ttsa_rl.mdp.gym.spaces import Actions

RNG = np.random.default_rng(0)
P, PAID = RNG.dirichlet(np.ones(4), (3, 4)), RNG.normal(size=(4, 3)) - 2
ALLOWED = np.array([[1, 1, 1], [0, 1, 1], [1, 0, 1], [0, 0, 1]], dtype=bool)
R = np.where(ALLOWED, PAID, -np.inf)


class Told(gymnasium.Env):
    """The same MDP with every action in its table, which fails if a barred one is taken."""

    observation_space, action_space = gymnasium.spaces.Discrete(4), gymnasium.spaces.Discrete(3)
    initial_state_distrib = np.full(4, 0.25)

    def __init__(self):
        self.inner = ArrayEnv(P, PAID)
        self.P = self.inner.P

    def reset(self, *, seed=None, options=None):
        state = self.inner.reset(seed=seed)[0]
        return state, {"action_mask": ALLOWED[state].astype(np.int8)}

    def step(self, action):
        if not ALLOWED[self.inner.s, action]:
            pytest.fail("An action was taken that is not available.")
        state, *rest, _ = self.inner.step(action)
        return state, *rest, {"action_mask": ALLOWED[state].astype(np.int8)}


def soft_optimum(discount, temperature):
    values = np.zeros(4)
    for _ in range(200):
        logits = (R + discount * (P @ values).T) / temperature
        values = temperature * (logsumexp(logits, axis=1) - np.log(ALLOWED.sum(axis=1)))
    return values, softmax(logits, axis=1)


def test_the_exact_analysis_leaves_barred_actions_out():
    settings = {"discount": 0.5, "temperature": 0.7, "exploration": 0.2}
    agent = ttsa_rl.ActorCritic(ArrayEnv(P, R), **settings)
    (theta, mu), (values, policy) = agent.solution(), soft_optimum(0.5, 0.7)
    assert theta == pytest.approx(values, abs=1e-8)
    solved = ttsa_rl.ActorCritic(ArrayEnv(P, R), theta0=theta, mu0=mu, **settings)
    assert np.array([solved.probabilities(s) for s in range(4)]) == pytest.approx(policy, abs=1e-8)
    Q = agent.linearization().Q
    assert len(Q) == ALLOWED.sum() and np.linalg.eigvals(Q).real.max() < -1e-3


def test_the_uniform_policy_takes_what_is_available():
    uniform = ALLOWED / ALLOWED.sum(axis=1, keepdims=True)
    moves = np.einsum("sa,ast->st", uniform, P)
    expected = np.linalg.solve(np.eye(4) - moves / 2, (uniform * PAID).sum(axis=1))
    assert ttsa_rl.policy_values(ArrayEnv(P, R), "uniform", 0.5) == pytest.approx(expected)
    live = ttsa_rl.TD(Told(), sampling="live", action_mask=True).learn(300)
    assert np.array([live.probabilities(s) for s in range(4)]) == pytest.approx(uniform)
    with pytest.raises(InputError, match="action 0 in state 1, where it is not available"):
        ttsa_rl.TD(ArrayEnv(P, R), policy=[0, 0, 0, 2])


def test_masks_from_info_go_into_a_table():
    assert np.array_equal(Environment(Told(), masked=True).table.available, ALLOWED)
    taxi = Environment(gymnasium.make("Taxi-v4"), masked=True)
    masks = [taxi.raw.unwrapped.action_mask(s) for s in range(500)]
    assert np.array_equal(taxi.table.available, masks)
    with pytest.raises(InputError, match="gave no info"):
        ttsa_rl.ActorCritic("FrozenLake-v1", action_mask=True)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", [None, "live"])
def test_barred_actions_are_neither_taken_nor_reported(sampling, tmp_path):
    agent = ttsa_rl.ActorCritic(Told(), action_mask=True, sampling=sampling, discount=0.5)
    result = ttsa_rl.train(agent, 20_000, out=tmp_path)
    best = soft_optimum(0.5, 1e-6)[1].argmax(axis=1).tolist()
    assert result.greedy_policy == [best] and not any("seldom" in note for note in result.notes)
    again = ttsa_rl.ActorCritic.load(tmp_path, Told() if sampling else None)
    assert [again.predict(s) for s in range(4)] == best
    assert not np.array([again.probabilities(s) for s in range(4)])[~ALLOWED].any()


def test_a_mask_that_was_never_seen_must_be_given():
    agent = ttsa_rl.ActorCritic(Told(), action_mask=True, sampling="live")
    with pytest.raises(InputError, match="action_mask="):
        agent.predict(1)
    assert agent.probabilities(1, action_mask=[0, 1, 1]) == pytest.approx([0, 0.5, 0.5])
    with pytest.raises(InputError, match="for each of the 3 actions"):
        agent.predict(1, action_mask=[1, 1])


@pytest.mark.parametrize("space", ["multi", "tuple", "dict"])
def test_a_mask_for_each_part_allows_what_gymnasium_samples(space):
    first, second, spaces = np.int8([1, 0]), np.int8([0, 1, 1]), gymnasium.spaces
    parts = spaces.Discrete(2, start=4), spaces.Discrete(3)
    space, mask = {
        "multi": (spaces.MultiDiscrete([2, 3]), (first, second)),
        "tuple": (spaces.Tuple(parts), (first, second)),
        "dict": (spaces.Dict(dict(zip("ab", parts))), {"b": second, "a": first}),
    }[space]
    actions = Actions(space)
    space.seed(0)
    sampled = {str(jsonable(space.sample(mask))) for _ in range(60)}
    assert {actions.labels[i] for i in np.flatnonzero(actions.mask(mask))} == sampled
