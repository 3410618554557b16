"""Textbook problems in evaluating a given policy."""

import numpy as np

from ttsa_envs.table import Outcome, TableEnv


class RandomWalk(TableEnv):
    """Five states in a row. Leaving on the right pays 1, on the left 0.

    `features` is "tabular", "inverted" (every feature but the state's own) or "dependent" (three
    overlapping features, too few to be exact). All have unit length.
    """

    def __init__(self, features: str = "tabular", render_mode: str | None = None) -> None:
        def move(state: int, to: int) -> Outcome:
            return (0.5, to, 0.0, False) if 0 <= to < 5 else (0.5, state, float(to == 5), True)

        super().__init__([[[move(s, s - 1), move(s, s + 1)]] for s in range(5)], 2, render_mode)
        self.agent_settings = {"discount": 1.0, "features": _on_walk(features), "policy": "uniform"}


class OffPolicyWalk(TableEnv):
    """The same walk with a choice of left or right, and with -1 for leaving on the left.

    The policy goes right with probability 0.6, and the behaviour with 0.5.
    """

    def __init__(self, features: str = "tabular", render_mode: str | None = None) -> None:
        def move(state: int, by: int) -> list[Outcome]:
            return [
                (1.0, state + by, 0.0, False) if 0 <= state + by < 5 else (1.0, state, by, True)
            ]

        super().__init__([[move(s, -1), move(s, 1)] for s in range(5)], 2, render_mode)
        self.agent_settings = {"discount": 1.0, "features": _on_walk(features)}
        self.agent_settings |= {"policy": [0.4, 0.6], "behaviour": "uniform"}


def _on_walk(features: str) -> np.ndarray:
    choices = {
        "tabular": np.eye(5),
        "inverted": 1 - np.eye(5),
        "dependent": np.tri(5, 3) - np.tri(5, 3, -3),
    }
    if features not in choices:
        raise ValueError(f"features must be one of {', '.join(choices)}, not {features!r}.")
    return choices[features] / np.linalg.norm(choices[features], axis=1, keepdims=True)


class Boyan(TableEnv):
    """Boyan's chain: from state 12 down to 0, one or two at a time, on four features."""

    def __init__(self, render_mode: str | None = None) -> None:
        table = [[[(1.0, 0, 0.0, True)]], [[(1.0, 0, -2.0, True)]]]
        table += [[[(0.5, to, -3.0, to == 0) for to in (s - 1, s - 2)]] for s in range(2, 13)]
        super().__init__(table, 12, render_mode)
        peaks = np.array([12, 8, 4, 0])
        phi = np.maximum(0, 1 - np.abs(np.arange(13)[:, None] - peaks) / 4)
        self.agent_settings = {"discount": 1.0, "features": phi, "policy": "uniform"}


class Baird(TableEnv):
    """Baird's star, on which off-policy TD(0) diverges.

    Action 0 leads to one of the first six states and action 1 to the seventh. Nothing is paid.
    """

    def __init__(self, render_mode: str | None = None) -> None:
        actions = [[(1 / 6, s, 0.0, False) for s in range(6)], [(1.0, 6, 0.0, False)]]
        super().__init__([actions] * 7, None, render_mode)
        self.agent_settings = {
            "discount": 0.99,
            "features": np.column_stack([np.diag([2.0] * 6 + [1.0]), [1.0] * 6 + [2.0]]),
            "policy": [0.0, 1.0],
            "behaviour": [6 / 7, 1 / 7],
            "theta0": [1.0] * 6 + [10.0, 1.0],
        }
