"""How good an agent is. This may read the table; learning never does."""

import copy
from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.agents.agent import Agent
from ttsa_rl.core.streams import side_seed
from ttsa_rl.mdp import values

_FEWEST_EPISODES, _MOST_EPISODES = 100, 100_000
_STEP_BUDGET = 200_000
_MOST_LISTED_STATES = 100_000


class Score(NamedTuple):
    """`episodes` is 0 for an exact return. `unfinished` counts episodes that were cut off."""

    mean: float
    standard_error: float = 0.0
    episodes: int = 0
    unfinished: int = 0


def every_state(agent: Agent, replica: int) -> tuple[Array, Array] | None:
    """The value and the policy's report in each state, if there are few enough to list."""
    count = agent._environment.observations.count
    if not 0 < count <= _MOST_LISTED_STATES:
        return None
    return agent._rig.read_off(*agent._parameters(replica), np.arange(count, dtype=float)[:, None])


def greedy_score(agent: Agent, replica: int) -> Score:
    """The greedy policy's undiscounted return: exact on a table, otherwise from fresh episodes."""
    table, listed = agent._environment.table, every_state(agent, replica)
    if table and listed:
        return Score(values.expected_return(table, np.eye(table.n_actions)[listed[1].argmax(1)]))
    return _played(agent, replica, listed)


def value_error(agent: Agent, replica: int, truth: Array) -> float:
    """The root mean square over the reachable states."""
    listed, table = every_state(agent, replica), agent._environment.require_table()
    errors = (listed[0] - truth)[table.reachable()] if listed else np.nan
    return float(np.sqrt(np.mean(np.square(errors))))


def _played(agent: Agent, replica: int, listed: tuple[Array, Array] | None) -> Score:
    environment, rig = agent._environment, agent._rig
    # A wrapper may have learnt something too, as NormalizeObservation does.
    worlds = agent.run._state.worlds
    env = copy.deepcopy(worlds[replica].env) if worlds else environment.fresh()
    limit = environment.time_limit or values.CONTINUING_HORIZON
    read = rig.reader(*agent._parameters(replica))
    choices = [agent._greedy(report) for report in listed[1]] if listed else None
    returns: list[float] = []
    steps = unfinished = 0

    def play() -> None:
        nonlocal steps, unfinished
        seed = None if returns else side_seed(agent.run.seed, f"evaluation {replica}")
        observation, total = env.reset(seed=seed)[0], 0.0
        for _ in range(limit):
            if choices:
                action = choices[environment.observations.index(observation)]
            else:
                action = agent._greedy(read(rig.points([observation]))[1][0])
            observation, reward, terminated, truncated, _ = env.step(action)
            total, steps = total + float(reward), steps + 1
            if terminated or truncated:
                break
        else:
            unfinished += 1
        returns.append(total)

    for _ in range(_FEWEST_EPISODES):
        play()
    # Go on toward a standard error of 1%, if episodes are short enough to afford it.
    wanted = (np.std(returns) / max(0.01 * abs(np.mean(returns)), 1e-12)) ** 2
    affordable = min(_MOST_EPISODES, _STEP_BUDGET * len(returns) / steps)
    for _ in range(int(min(wanted, affordable)) - len(returns)):
        play()
    error = np.std(returns, ddof=1) / np.sqrt(len(returns))
    return Score(float(np.mean(returns)), float(error), len(returns), unfinished)
