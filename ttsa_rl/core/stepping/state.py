"""A replica's whole state, by name. It is one row of each array of `Replicas`.

Stored runs hold these arrays as they are, so a change here needs a migration.
"""

from typing import NamedTuple

from ttsa_rl._inputs import Array
from ttsa_rl.jit.parts import borrows

# By name, each with a row for each replica. Monitors add their own to those of `Replicas`.
Arrays = dict[str, Array]

# The entries of `failure`. `ENDED` is 0 while the replica runs, the step at which it diverged, or
# minus the step that showed it to be done. `CULPRIT` is the place of the block that diverged.
ENDED, CULPRIT, FAILURE_SIZE = range(3)
# The entries of the clock in `work`, if there is one: the numbers of the present step and episode,
# the rewards of all steps before and of all episodes before, how many of those episodes were cut
# short, and the latest reward.
STEP, EPISODE, EARNED, RETURNS, CUT, LATEST, CLOCK_SIZE = range(7)


@borrows
class Replicas(NamedTuple):
    """Some replicas, a row each.

    Attributes:
        z: The iterate, with its blocks side by side.
        moment: What gives the sum of the first n iterates, as n z - moment. See `gains`.
        visits: How often each coordinate has moved, under per-visit steps. Otherwise empty.
        stream: The state of its random numbers.
        work: The sampler's. An agent's is laid out in `sampling.work`, and that of any other
            problem holds its previous sample.
        failure: Whether it has ended, and why. See `ENDED`.
    """

    z: Array
    moment: Array
    visits: Array
    stream: Array
    work: Array
    failure: Array
