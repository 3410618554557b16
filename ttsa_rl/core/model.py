"""What the theory needs to know about a problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ttsa_rl._inputs import Array
from ttsa_rl.core.steps import BlockSteps
from ttsa_rl.theory.blocks import THETA, Blocks
from ttsa_rl.theory.linearization import Linearization
from ttsa_rl.theory.matrices import as_matrix, sandwich
from ttsa_rl.theory.reduction import blocks_of
from ttsa_rl.theory.redundancy import moving_subspace

# Q and Γ are dense, and verification multiplies and inverts them some thousands of times.
MOST_COORDINATES = 400


def fitted(given: Linearization, blocks: Blocks) -> Linearization | None:
    """With these blocks, if it is of their sizes. One that only says which part is θ's will do."""
    plain = len(given.dims) == 2 and given.theta_dim == blocks[THETA].size
    misplaced = any(a != b and a in blocks.dims for a, b in zip(given.dims, blocks.dims))
    alike = blocks_of(given).sizes == blocks.sizes and not misplaced
    if len(given.Q) != sum(blocks.sizes) or not (plain or alike):
        return None
    return Linearization(given.Q, given.Gamma, blocks.dims)


class ActionGaps(NamedTuple):
    """How safe a nearly greedy actor's choices are. The arrays have a row for each state.

    Attributes:
        critic, actor: Its coordinates in z.
        gaps: How much worse each action is than the best. That one, and any barred, has inf.
        noise: The root mean square deviation of those actions' TD errors.
        visits, exploring: Its share of the steps, and the share of those that try a worse action.
    """

    names: list[str]
    critic: Array
    actor: Array
    gaps: Array
    noise: Array
    visits: Array
    exploring: Array
    temperature: float


@dataclass(frozen=True)
class Model:
    """A problem's solution and its linearization there.

    `solution` has every coordinate of (θ, μ). The matrices cover the `active` ones only, which
    leaves out those that never move, such as a terminal state's value. `slope_variance` holds the
    variance, from sample to sample, of each entry of the rule's Jacobian; it limits the steps.

    Attributes:
        units: If given, the matrices are of the active coordinates times these.
        clocks: If given, each active coordinate's steps are per visit, and it moves this often.
        action_gaps: Those of a nearly greedy actor.
        kinks: The coordinates of z in which the rule's slope jumps at the solution.
        reads, moves: If given, Q was singular, and the matrices are of these mixtures of all of
            z's coordinates. See `Subspace`. `active` has the coordinate that each is nearest to.
        held: The coordinates of z that were left out because they rest on a bound.
    """

    solution: Array
    active: Array
    linearization: Linearization
    slope_variance: Array
    units: Array | None = None
    clocks: Array | None = None
    action_gaps: ActionGaps | None = None
    kinks: tuple[int, ...] = ()
    reads: Array | None = None
    moves: Array | None = None
    held: tuple[int, ...] = ()

    @classmethod
    def whole(cls, solution: Array, linearization: Linearization) -> "Model":
        size = len(solution)
        return cls(solution, np.arange(size), linearization, np.zeros((size, size)))

    @property
    def blocks(self) -> Blocks:
        """Those of the matrices."""
        return blocks_of(self.linearization)

    def without(self, held: Array) -> "Model":
        """Less these coordinates of z, which rest on a bound."""
        kept = np.flatnonzero(~np.isin(self.active, held))
        known, grid = self.linearization, np.ix_(kept, kept)
        smaller = Linearization(known.Q[grid], known.Gamma[grid], self.blocks.among(kept).dims)
        return Model(
            self.solution,
            self.active[kept],
            smaller,
            self.slope_variance[grid],
            held=tuple(held.tolist()),
        )

    def without_null_directions(self, tolerance: float = 1e-7) -> "Model":
        """Itself, unless Q is singular only along directions in which the rule never moves."""
        plain = self.units is None and self.clocks is None
        if not (plain and (found := moving_subspace(self.linearization, tolerance))):
            return self
        (reads, moves), known = self.axes(), self.linearization
        smaller = Linearization(
            found.reads @ known.Q @ found.moves,
            sandwich(found.reads, known.Gamma),
            self.blocks.among(found.kept).dims,
        )
        slope_variance = found.reads**2 @ self.slope_variance @ found.moves**2
        axes: dict[str, Any] = {"reads": found.reads @ reads, "moves": moves @ found.moves}
        return replace(
            self,
            active=self.active[found.kept],
            linearization=smaller,
            slope_variance=slope_variance,
            **axes,
        )

    def axes(self) -> tuple[Array, Array]:
        """The matrices from z to the active coordinates, and back. They leave `units` out."""
        if self.reads is None or self.moves is None:
            picks = 1.0 * (self.active[:, None] == np.arange(len(self.solution)))
            return picks, picks.T
        return self.reads, self.moves

    def errors(self, z: Array) -> Array:
        """Those of the active coordinates, in the matrices' units."""
        if self.reads is not None:
            return (z - self.solution[: z.shape[-1]]) @ self.reads[:, : z.shape[-1]].T
        errors = z[..., self.active] - self.solution[self.active]
        return errors if self.units is None else errors * self.units

    def in_units_of_z(self, steps: Sequence[BlockSteps] = ()) -> Linearization:
        """Q and Γ without `units`, and with the gains of these steps."""
        known, units = self.linearization, 1.0 if self.units is None else self.units
        plain = Linearization(known.Q * units, known.Gamma, known.dims)
        return plain.with_gains(*map(replace(self, units=None).on_active, steps))

    def gain_for(self, own: BlockSteps, wanted: Array) -> Array:
        """The gain for a whole block that `on_active` turns into this one."""
        wanted = (wanted.T / self.factors(own)).T
        if mixed := self._mixtures(own):
            reads, moves = mixed
            return moves @ as_matrix(wanted) @ reads + np.eye(len(moves)) - moves @ reads
        whole = np.ones(len(own.gain)) if wanted.ndim == 1 else np.eye(len(own.gain))
        whole[np.ix_(*[self.moving(own)] * wanted.ndim)] = wanted
        return whole

    def on_active(self, own: BlockSteps) -> Array:
        """The gain that a block's active coordinates feel.

        One that moves in a share d of the steps is at step d·n of its schedule, which multiplies
        the step size by d^-exponent.
        """
        if mixed := self._mixtures(own):
            return mixed[0] @ as_matrix(own.gain) @ mixed[1]
        gain = own.gain[np.ix_(*[self.moving(own)] * own.gain.ndim)]
        return (gain.T * self.factors(own)).T

    def factors(self, own: BlockSteps) -> Array:
        """What `on_active` multiplies each row of the gain by."""
        factors = np.ones(len(self.active)) if self.units is None else self.units
        if self.clocks is not None:
            factors = factors * self.clocks**-own.schedule.exponent
        return factors[self.blocks[own.block.place].part]

    def lateness(self, own: BlockSteps, n: float) -> float:
        """The share by which per-visit steps are still below what `on_active` takes them to be.

        That counts the schedule's offset in steps of the run, and they count it in visits.
        """
        if self.clocks is None:
            return 0.0
        clocks = self.clocks[self.blocks[own.block.place].part]
        ratios = own.schedule(clocks * n) * clocks**own.schedule.exponent / own.schedule(n)
        return float(1 - ratios.min(initial=1))

    def moving(self, own: BlockSteps) -> Array:
        """The active coordinates of a block, counted from its first."""
        return np.flatnonzero(np.isin(np.arange(len(self.solution))[own.part], self.active))

    def _mixtures(self, own: BlockSteps) -> tuple[Array, Array] | None:
        """The block's share of `reads` and `moves`, if it has null directions."""
        if self.reads is None or self.moves is None:
            return None
        part = self.blocks[own.block.place].part
        reads, moves = self.reads[part, own.part], self.moves[own.part, part]
        return (reads, moves) if np.count_nonzero(reads) > len(reads) else None
