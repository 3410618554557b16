"""Small problems in finding a policy."""

from collections.abc import Sequence

import numpy as np

from ttsa_envs.table import Outcome, TableEnv


class ShortCorridor(TableEnv):
    """Three states that look alike to the actor. In the middle one, left and right are swapped.

    Action 0 is left and 1 is right, and each step costs 1. The best policy is random.
    """

    agent_settings = {"discount": 1.0, "temperature": 0.0, "actor_features": np.ones((3, 1))}

    def __init__(self, render_mode: str | None = None) -> None:
        leads_to = [(0, 1), (2, 0), (1, 3)]
        table = [[[(1.0, min(to, 2), -1.0, to == 3)] for to in pair] for pair in leads_to]
        super().__init__(table, 0, render_mode)


class Gridworld(TableEnv):
    """Sutton and Barto's 5 x 5 grid, with two cells that pay and teleport.

    The actions are up, right, down and left. Walking into a wall costs 1.
    """

    shape = (5, 5)
    agent_settings = {"discount": 0.9}

    def __init__(self, render_mode: str | None = None) -> None:
        teleports = {1: (21, 10.0), 3: (13, 5.0)}

        def move(state: int, down: int, right: int) -> Outcome:
            row, column = state // 5 + down, state % 5 + right
            inside = 0 <= row < 5 and 0 <= column < 5
            walk = (5 * row + column, 0.0) if inside else (state, -1.0)
            return 1.0, *teleports.get(state, walk), False

        directions = (-1, 0), (0, 1), (1, 0), (0, -1)
        table = [[[move(s, *direction)] for direction in directions] for s in range(25)]
        super().__init__(table, None, render_mode)


class Queue(TableEnv):
    """A queue whose server can work faster at a price. It never ends.

    The state is the number waiting. In a step, a job arrives with probability `arrival` unless the
    queue is full, or else one leaves with probability `service[action]`. The step costs `holding`
    for each job, plus `effort[action]`.
    """

    def __init__(
        self,
        capacity: int = 5,
        arrival: float = 0.3,
        service: Sequence[float] = (0.25, 0.6),
        effort: Sequence[float] = (0.0, 0.6),
        holding: float = 0.1,
        render_mode: str | None = None,
    ) -> None:
        if len(service) != len(effort) or not 1 <= capacity <= 10**6:
            raise ValueError("service and effort need equal lengths, and capacity 1 to a million.")
        if min(arrival, *service) < 0 or arrival + max(service) > 1:
            raise ValueError("arrival and service are probabilities, with a sum of at most 1.")

        def outcomes(jobs: int, rate: float, price: float) -> list[Outcome]:
            chances = arrival, rate, max(1 - arrival - rate, 0.0)
            targets = min(jobs + 1, capacity), max(jobs - 1, 0), jobs
            return [(p, to, -holding * jobs - price, False) for p, to in zip(chances, targets)]

        table = [[outcomes(s, *pair) for pair in zip(service, effort)] for s in range(capacity + 1)]
        super().__init__(table, 0, render_mode)
