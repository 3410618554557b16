"""A finite horizon, by putting the clock in the state. An observation is then (time, state)."""

import copy
from itertools import product
from typing import Any

import gymnasium
from gymnasium import spaces

from ttsa_envs.labels import Labels
from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl.mdp.files.contents import MOST_TRANSITIONS
from ttsa_rl.mdp.gym.environment import Environment
from ttsa_rl.mdp.gym.spaces import MOST_STATES


class Timed(gymnasium.Wrapper):
    """Shows the number of steps taken, and terminates after `horizon` of them."""

    def __init__(self, env: gymnasium.Env, horizon: int, space: gymnasium.Space) -> None:
        super().__init__(env)
        self.horizon, self.time, self.observation_space = horizon, 0, space

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:  # type: ignore[override]
        self.time, (observation, info) = 0, self.env.reset(**options)
        return (0, observation), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.time += 1
        # Nothing follows the last step, so what it shows need only be in the space.
        shown, over = (min(self.time, self.horizon - 1), observation), self.time >= self.horizon
        return shown, reward, terminated or over, truncated and not over, info


def with_horizon(untimed: Environment, steps: object) -> Environment:
    """On a table, the horizon replaces any time limit."""
    if steps is None:
        return untimed
    horizon, table, space = _inputs.count(steps, "horizon"), untimed.table, untimed.observations
    size = len(table.state) if table else 0
    if horizon * size > MOST_TRANSITIONS or horizon * space.count * space.discrete > MOST_STATES:
        raise InputError(
            f"With a horizon of {horizon:,}, {untimed.name} is past the limit of {MOST_STATES:,} "
            f"states or {MOST_TRANSITIONS:,} transitions. Use a shorter one, or a discount."
        )
    labels: list[Any] = list(product(range(horizon), space.labels))
    if table:
        actions = list(untimed.actions.labels)
        timed = Environment.of_table(table.timed(horizon), untimed.name, labels, actions, None)
    elif (untimed.time_limit or horizon) < horizon:
        raise InputError(
            f"{untimed.name} truncates its episodes after {untimed.time_limit} steps, before the "
            f"horizon. Make it with max_episode_steps={horizon}."
        )
    else:
        pairs = Labels(labels) if labels else spaces.Tuple([spaces.Discrete(horizon), space.space])
        timed = untimed.wrapped(lambda env: Timed(env, horizon, copy.deepcopy(pairs)))
    timed.untimed, timed.horizon = untimed, horizon
    timed.suggestions, timed.from_file = untimed.suggestions, untimed.from_file
    return timed
