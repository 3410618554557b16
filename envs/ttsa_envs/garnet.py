"""Random MDPs."""

import numpy as np

from ttsa_envs.table import Outcome, TableEnv


class Garnet(TableEnv):
    """A random MDP that never ends. `seed` fixes which one.

    Each action leads to `branching` states, with flat-Dirichlet probabilities and a reward in
    [0, 1] for each. Action 0 can always reach the next state in order, which connects the chain.
    """

    def __init__(
        self,
        n_states: int = 5,
        n_actions: int = 3,
        branching: int | None = None,
        seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        branching = min(3, n_states) if branching is None else branching
        if not (1 <= branching <= n_states and n_actions >= 1):
            raise ValueError("A Garnet needs 1 <= branching <= n_states, and n_actions >= 1.")
        if n_states * n_actions * branching > 10**7:
            raise ValueError("A Garnet may have 10 million outcomes at most. Use fewer states.")
        rng = np.random.default_rng(seed)

        def outcomes(state: int, action: int) -> list[Outcome]:
            targets = rng.choice(n_states, branching, replace=False).tolist()
            if action == 0 and (state + 1) % n_states not in targets:
                targets[0] = (state + 1) % n_states
            chances, rewards = rng.dirichlet(np.ones(branching)), rng.random(branching)
            return [(p, s, r, False) for p, s, r in zip(chances.tolist(), targets, rewards.tolist())]

        table = [[outcomes(s, a) for a in range(n_actions)] for s in range(n_states)]
        super().__init__(table, None, render_mode)
