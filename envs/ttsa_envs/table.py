"""An environment that does exactly what its table says."""

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

# (probability, next state, reward, terminated)
Outcome = tuple[float, int, float, bool]


class TableEnv(gymnasium.Env[Any, Any]):
    """Your own MDP, from a table as gymnasium's toy-text environments have.

    Args:
        P: `P[state][action]` lists (probability, next state, reward, terminated).
        start: A state, or a probability for each. The default is uniform.
        render_mode: "ansi" draws the states as text.

    Raises:
        ValueError: If `start` is neither.
    """

    metadata = {"render_modes": ["ansi"], "render_fps": 4}
    agent_settings: dict[str, Any] = {}

    def __init__(self, P: Any, start: ArrayLike | None = None, render_mode: str | None = None):
        states, actions = len(P), len(P[0])
        self.P = {s: {a: list(P[s][a]) for a in range(actions)} for s in range(states)}
        self.initial_state_distrib = _start_distribution(start, states)
        self.observation_space = gymnasium.spaces.Discrete(states)
        self.action_space = gymnasium.spaces.Discrete(actions)
        self.render_mode = render_mode
        self.s = 0

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self.s = self._draw(self.initial_state_distrib.tolist())
        return self.s, {}

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        outcomes = self.P[self.s][int(action)]
        _, self.s, reward, terminated = outcomes[self._draw([outcome[0] for outcome in outcomes])]
        return self.s, float(reward), bool(terminated), False, {}

    def render(self) -> Any:
        """The states in rows, with the present one in brackets."""
        if self.render_mode != "ansi":
            return None
        digits, width = len(str(len(self.P) - 1)), getattr(self, "shape", (0, 20))[1]
        cells = [("[{:{}}]" if s == self.s else " {:{}} ").format(s, digits) for s in self.P]
        return "".join("".join(cells[i : i + width]) + "\n" for i in range(0, len(cells), width))

    def _draw(self, probabilities: list[float]) -> int:
        left, chosen = self.np_random.random(), 0
        for index, probability in enumerate(probabilities):
            if probability > 0:
                chosen, left = index, left - probability
                if left < 0:
                    break
        return chosen


def _start_distribution(start: ArrayLike | None, states: int) -> Any:
    if start is None:
        return np.full(states, 1 / states)
    given = np.asarray(start, dtype=float)
    chances = (np.arange(states) == given) * 1.0 if given.ndim == 0 else given
    if chances.shape != (states,) or chances.min() < 0 or not abs(chances.sum() - 1) < 1e-6:
        raise ValueError(f"start must be one of the {states} states, or a probability for each.")
    return chances / chances.sum()
