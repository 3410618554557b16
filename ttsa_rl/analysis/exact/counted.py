"""The MDP that a run's counts describe."""

from typing import NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.mdp.tabular.table import Table
from ttsa_rl.sampling.tally import Outcomes


class Counted(NamedTuple):
    """A table of the states that were met, in which a probability is an outcome's share.

    An action that was never tried ends the episode in it, and pays nothing.

    Attributes:
        rows: For each of its states, the row that the features give it.
        tries: Indexed [state, action].
        reward_sd: For each outcome, the standard deviation of its reward.
        starts: The number of episodes from which the start was estimated, or inf if it is known.
    """

    table: Table
    rows: Array
    tries: Array
    reward_sd: Array
    starts: float


def counted(seen: Outcomes, available: Array, start: Array, starts: float) -> Counted:
    """`available` is indexed [row, action], and `start` by row."""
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
    return Counted(table, rows, tries, reward_sd[order], starts)
