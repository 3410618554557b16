"""The base class of every algorithm."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError, warn
from ttsa_rl._inputs import Array
from ttsa_rl.core.definition import Definition
from ttsa_rl.core.equilibria import Equilibria
from ttsa_rl.core.field import field_of, standard_error
from ttsa_rl.core.reading import read
from ttsa_rl.core.spec import Field, Spec
from ttsa_rl.theory.blocks import MU


class Problem(Definition):
    """A recursion θ += β_n X, μ += γ_n Y that seeks the common zero of E[X] and E[Y].

    A subclass sets `theta0` and `mu0` and writes `sample` and `update` in plain NumPy. Each of its
    class attributes is a setting too.

    Example:
        >>> import ttsa_rl
        >>> class Moments(ttsa_rl.Problem):  # θ seeks a mean, and μ a variance
        ...     theta0, mu0 = 0.0, 1.0
        ...     def sample(self, rng):
        ...         return rng.normal(2, 0.5)
        ...     def update(self, theta, mu, sample):
        ...         return sample - theta, (sample - theta) ** 2 - mu
        >>> run = ttsa_rl.Run(Moments(), burn_in=0.5).advance(1_000_000)
        >>> print(run.theta_average.round(2), run.mu_average.round(2))
        [[2.]] [[0.25]]
    """

    def mean_field(
        self, theta: ArrayLike, mu: ArrayLike | None = None, *further: ArrayLike, **named: ArrayLike
    ) -> tuple[Any, ...]:
        """The paper's f and g: the long-run means of X and Y, if θ and μ were held still.

        They are exact for an agent on a table, without traces, a memory or whole episodes.
        Otherwise they come from samples, and a warning gives their standard error.

        Args:
            theta, mu: Each a vector, or one number for all its coordinates.
            *further: Any further blocks, in their order.
            **named: Or by their names.

        Returns:
            (f, g, ...), in the forms of the blocks. Gains, `bias` and `project` play no part.

        Raises:
            InputError: If a block is missing or has the wrong length.
            AssumptionError: If the rule keeps state on `self`.
        """
        spec = read(self)
        given = dict(zip(spec.blocks.dims, (theta, mu, *further))) | named
        missing = any(given.get(block.name) is None for block in spec.blocks.present)
        if missing or len(further) > len(spec.blocks) - 2:
            names = ", ".join(block.name for block in spec.blocks.present)
            raise InputError(f"Give each of {spec.name}'s blocks: mean_field({names}).")
        z, field = _point(spec, given), field_of(spec)
        batches = field.at(z[None], field.most)[:, 0]
        _say_if_sampled("The mean field", field, standard_error(batches).max())
        return spec.as_given(batches.mean(axis=0))

    def equilibrium(
        self, *, theta: ArrayLike | None = None, mu: ArrayLike | None = None, **further: ArrayLike
    ) -> Any:
        """Where one block comes to rest, while the other is held still.

        Of several such points, it is the one that the block's mean motion leads to from its start.
        It keeps within what `project` allows, and is as exact as `mean_field` is.

        Args:
            theta, mu: Give the one that is held. Without a μ, give neither.
            **further: Any further blocks that are held.

        Returns:
            For `mu`, the θ at which f is zero. For `theta`, the μ at which g is. If several blocks
            are left free, a tuple of where they rest together.

        Raises:
            InputError: If all blocks or none are given, or the free ones are too large.
            AssumptionError: If there is no such point. It says why.
        """
        spec, held = read(self), {"theta": theta, "mu": mu} | further
        if not spec.blocks[MU].size and theta is not None:
            raise InputError(f"{spec.name} has no μ. equilibrium() gives the θ at which f is zero.")
        start, present = _point(spec, held), spec.blocks.present
        free = [block for block in present if held.get(block.name) is None]
        if len(present) > 1 and len(free) in (0, len(present)):
            names = " or ".join(f"{block.name}=..." for block in present)
            raise InputError(f"Give what is held still, and leave a block free: either {names}")
        equilibria = Equilibria(spec, free)
        z, error = equilibria.precisely(start)
        _say_if_sampled("The equilibrium", equilibria.field, error)
        found = tuple(spec.as_given(z)[block.place] for block in free)
        return found if len(free) > 1 else found[0]


def _point(spec: Spec, given: Mapping[str, ArrayLike | None]) -> Array:
    """A block that is not given is at its start."""
    for name in given:
        _inputs.choice(name, "block", spec.blocks.dims)
    parts = ((b, given.get(b.name), at) for b, at in zip(spec.blocks, spec.split(spec.start)))
    return np.hstack([at if x is None else _inputs.spread(x, b.name, b.size) for b, x, at in parts])


def _say_if_sampled(what: str, field: Field, error: float) -> None:
    if not field.is_exact:
        spread = f"Its standard error is about {error:.1g}."
        warn(
            f"{what} is estimated from {field.most:,} samples, since there is no exact model. "
            + (spread if error else "They all agree, but a rarer event would have gone unseen.")
        )
