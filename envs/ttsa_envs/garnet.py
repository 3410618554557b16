"""Random MDPs."""

import numpy as np

from ttsa_envs.table import Outcome, TableEnv


class Garnet(TableEnv):
    """A random MDP that never ends. `seed` fixes which one.

    Each action leads to `branching` states, with flat-Dirichlet probabilities and a mean
    reward in [0, 1] for each. A fair coin adds or subtracts `noise`. Action 0 can always reach the
    next state in order, which connects the chain.
    """

    agent_settings = {"discount": 0.6}

    def __init__(
        self,
        n_states: int = 5,
        n_actions: int = 3,
        branching: int | None = None,
        noise: float = 0.5,
        seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        branching = min(3, n_states) if branching is None else branching
        if not (1 <= branching <= n_states and n_actions >= 1):
            raise ValueError("A Garnet needs 1 <= branching <= n_states, and n_actions >= 1.")
        if n_states * n_actions * branching > 5 * 10**6:
            raise ValueError("A Garnet may have 10 million outcomes at most. Use fewer states.")
        rng = np.random.default_rng(seed)

        def outcomes(state: int, action: int) -> list[Outcome]:
            targets = rng.choice(n_states, branching, replace=False).tolist()
            if action == 0 and (state + 1) % n_states not in targets:
                targets[0] = (state + 1) % n_states
            chances, rewards = rng.dirichlet(np.ones(branching)), rng.random(branching)
            moves = zip(chances.tolist(), targets, rewards.tolist())
            return [(p / 2, s, r + coin, False) for p, s, r in moves for coin in (-noise, noise)]

        table = [[outcomes(s, a) for a in range(n_actions)] for s in range(n_states)]
        super().__init__(table, None, render_mode)
