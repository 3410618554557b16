"""An environment that does exactly what its table says."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from ttsa_envs.labels import space_of

# (probability, next state, reward, terminated)
Outcome = tuple[float, Any, float, bool]


class TableEnv(gymnasium.Env[Any, Any]):
    """Your own MDP, from a table as gymnasium's toy-text environments have.

    If states differ in their actions, `info["action_mask"]` marks those that are available.

    Args:
        P: `P[state][action]` lists (probability, next state, reward, terminated). In dicts, states
            and actions may be any whole numbers, or names. An action that a state leaves out or
            leaves empty is not available there.
        start: A state, or a probability or a flag for each, in sorted order. Default: uniform.
        render_mode: "ansi" draws the states as text.

    Raises:
        ValueError: If `start` is neither, or a state has no action.
    """

    metadata = {"render_modes": ["ansi"], "render_fps": 4}
    agent_settings: dict[str, Any] = {}

    def __init__(self, P: Any, start: ArrayLike | None = None, render_mode: str | None = None):
        self._states = _keys(P)
        self.P = {s: {a: list(P[s][a]) for a in _keys(P[s]) if len(P[s][a])} for s in self._states}
        self._actions = sorted({a for s in self._states for a in _keys(P[s])})
        if stuck := [s for s, row in self.P.items() if not row]:
            raise ValueError(f"State {stuck[0]!r} has no available action. Give it one.")
        self._restricted = any(len(row) < len(self._actions) for row in self.P.values())
        if self._restricted:
            self.agent_settings = self.agent_settings | {"action_mask": True}
        self.initial_state_distrib = _start_distribution(start, self._states)
        self.observation_space = space_of(self._states)
        self.action_space = space_of(self._actions)
        self.render_mode = render_mode
        self.s = self._states[0]

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.s = self._states[self._draw(self.initial_state_distrib.tolist())]
        return self.s, self._info()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        outcomes = self.P[self.s].get(action if isinstance(action, str) else int(action))
        if not outcomes:
            raise ValueError(f"Action {action!r} is not available in state {self.s!r}.")
        _, self.s, reward, terminated = outcomes[self._draw([outcome[0] for outcome in outcomes])]
        return self.s, float(reward), bool(terminated), False, self._info()

    def render(self) -> Any:
        """The states in rows, with the present one in brackets."""
        if self.render_mode != "ansi":
            return None
        digits, width = max(len(str(s)) for s in self.P), getattr(self, "shape", (0, 20))[1]
        cells = [("[{:{}}]" if s == self.s else " {:{}} ").format(s, digits) for s in self.P]
        return "".join("".join(cells[i : i + width]) + "\n" for i in range(0, len(cells), width))

    def _info(self) -> dict[str, Any]:
        if not self._restricted:
            return {}
        here = self.P[self.s]
        return {"action_mask": np.array([a in here for a in self._actions], dtype=np.int8)}

    def _draw(self, probabilities: list[float]) -> int:
        left, chosen = self.np_random.random(), 0
        for index, probability in enumerate(probabilities):
            if probability > 0:
                chosen, left = index, left - probability
                if left < 0:
                    break
        return chosen


def _keys(rows: Any) -> list[Any]:
    if not isinstance(rows, Mapping):
        return list(range(len(rows)))
    return sorted(key if isinstance(key, str) else int(key) for key in rows)


def _start_distribution(start: ArrayLike | None, states: list[Any]) -> Any:
    count = len(states)
    if start is None:
        return np.full(count, 1 / count)
    given = [s == start for s in states] if np.ndim(start) == 0 else np.ravel(start)
    chances = np.asarray(given, dtype=float)
    if np.asarray(given).dtype == bool and chances.any():
        chances /= chances.sum()
    if chances.shape != (count,) or chances.min() < 0 or not abs(chances.sum() - 1) < 1e-6:
        raise ValueError(f"start must be one of the {count} states, or a probability for each.")
    return chances / chances.sum()
