"""The simplest problem with continuous states and actions."""

from typing import Any

import gymnasium
import numpy as np


class Regulator(gymnasium.Env[Any, Any]):
    """A scalar linear-quadratic regulator: x' = a x + b u + noise, at the cost q x² + r u².

    The best policy is u = -K x, with K from the Riccati equation.
    """

    metadata = {"render_modes": ["ansi"], "render_fps": 4}

    def __init__(
        self,
        a: float = 0.8,
        b: float = 0.5,
        q: float = 1.0,
        r: float = 0.5,
        noise: float = 0.3,
        render_mode: str | None = None,
    ) -> None:
        if not (np.isfinite([a, b, q, r, noise]).all() and min(q, r, noise) >= 0):
            raise ValueError("a, b, q, r and noise must be finite, and the last three at least 0.")
        self.a, self.b, self.q, self.r, self.noise = a, b, q, r, noise
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.action_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.render_mode = render_mode
        self.agent_settings = {"discount": 0.9, "features": _quadratic, "actor_features": _linear}
        self.x = 0.0

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-1, 1)
        return np.array([self.x]), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        u = float(np.ravel(action)[0])
        cost = self.q * self.x * self.x + self.r * u * u
        self.x = self.a * self.x + self.b * u + self.noise * self.np_random.standard_normal()
        return np.array([self.x]), -cost, False, False, {}

    def render(self) -> Any:
        if self.render_mode != "ansi":
            return None
        track = list("-" * 20 + "|" + "-" * 20)
        track[20 + round(float(np.clip(10 * self.x, -20, 20)))] = "o"
        return f"{''.join(track)} x = {self.x:+.2f}\n"


def _quadratic(observation: Any) -> list[float]:
    return [1.0, observation[0] ** 2]


def _linear(observation: Any) -> list[float]:
    return [observation[0]]
