"""The MDP that a run's counts describe."""

from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.mdp.tabular.table import Table
from ttsa_rl.sampling.tally import Outcomes


class Unseen(NamedTuple):
    """Outcomes that can come, by what they pay. Their chances are not read.

    Attributes:
        state, action: Of those that begin in a state that was met.
        next_state: It is -1 for a state that was not met.
        reward, terminated: Each one's.
        anywhere: The rewards of all the table's outcomes, and whether each ends the episode.
    """

    state: Array
    action: Array
    next_state: Array
    reward: Array
    terminated: Array
    anywhere: tuple[Array, Array]


class Counted(NamedTuple):
    """A table of the states that were met, in which a probability is an outcome's share.

    An action that was never tried ends the episode in it, and pays nothing.

    Attributes:
        rows: For each of its states, the row that the features give it.
        tries: Indexed [state, action].
        reward_sd: For each outcome, the standard deviation of its reward.
        starts: The number of episodes from which the start was estimated, or inf if it is known.
        unseen: The outcomes of the environment's table that have not come, if it has a table.
    """

    table: Table
    rows: Array
    tries: Array
    reward_sd: Array
    starts: float
    unseen: Unseen | None


def counted(
    seen: Outcomes, available: Array, start: Array, starts: float, world: Table | None
) -> Counted:
    """`available` is indexed [row, action], and `start` by row. `world` gave the outcomes."""
    rows = np.unique(
        np.concatenate([seen.state, seen.next_state[~seen.terminated], np.flatnonzero(start)])
    )
    state = np.searchsorted(rows, seen.state)
    next_state = np.where(seen.terminated, state, np.searchsorted(rows, seen.next_state))
    tries = np.zeros((len(rows), available.shape[1]))
    np.add.at(tries, (state, seen.action), seen.times)
    # A state whose mask was never seen may offer anything.
    offered = available[rows] | ~available[rows].any(axis=1, keepdims=True)
    idle, untried = np.nonzero(offered & (tries == 0))
    nothing = np.zeros(len(idle))
    columns = [
        (state, idle),
        (seen.action, untried),
        (next_state, idle),
        (seen.reward, nothing),
        (seen.terminated, nothing == 0),
        (seen.times / tries[state, seen.action], nothing + 1),
        (seen.reward_sd, nothing),
    ]
    *outcomes, reward_sd = map(np.concatenate, columns)
    order = np.lexsort((outcomes[1], outcomes[0]))
    table = Table(tries.shape[1], start[rows], None, *(column[order] for column in outcomes))
    unseen = _unseen(seen, world, rows) if world else None
    return Counted(table, rows, tries, reward_sd[order], starts, unseen)


def _unseen(seen: Outcomes, world: Table, rows: Array) -> Unseen:
    def keys(own: Outcomes | Table) -> Array:
        move = (own.state * world.n_actions + own.action) * world.n_states + own.next_state
        return 2 * move + own.terminated + 1j * own.reward

    places = np.full(world.n_states, -1)
    places[rows] = np.arange(len(rows))
    possible = world.reachable()[world.state] | (places[world.state] >= 0)
    possible &= world.probability > 0
    kept = possible & (places[world.state] >= 0) & ~np.isin(keys(world), keys(seen))
    state, next_state = places[world.state[kept]], places[world.next_state[kept]]
    paid = world.reward[kept], world.terminated[kept]
    anywhere = world.reward[possible], world.terminated[possible]
    return Unseen(state, world.action[kept], next_state, *paid, anywhere)
