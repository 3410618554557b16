"""The base class of every algorithm."""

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
from ttsa_rl.theory.blocks import MU, THETA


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

    def mean_field(self, theta: ArrayLike, mu: ArrayLike | None = None) -> tuple[Any, Any]:
        """The paper's f and g: the long-run means of X and Y, if θ and μ were held still.

        They are exact for an agent on a table, without traces, a memory or whole episodes.
        Otherwise they come from samples, and a warning gives their standard error.

        Args:
            theta, mu: Each a vector, or one number for all its coordinates.

        Returns:
            (f, g), in the forms of θ and μ. Gains, `bias` and `project` play no part.

        Raises:
            InputError: If θ or μ has the wrong length.
            AssumptionError: If the rule keeps state on `self`.
        """
        spec = read(self)
        if mu is None and spec.blocks[MU].size:
            raise InputError(f"{spec.name} has a μ. Give it too: mean_field(theta, mu).")
        z, field = _point(spec, theta, mu), field_of(spec)
        batches = field.at(z[None], field.most)[:, 0]
        _say_if_sampled("The mean field", field, standard_error(batches).max())
        return spec.as_given(batches.mean(axis=0))

    def equilibrium(self, *, theta: ArrayLike | None = None, mu: ArrayLike | None = None) -> Any:
        """Where one block comes to rest, while the other is held still.

        Of several such points, it is the one that the block's mean motion leads to from its start.
        It keeps within what `project` allows, and is as exact as `mean_field` is.

        Args:
            theta, mu: Give the one that is held. Without a μ, give neither.

        Returns:
            For `mu`, the θ at which f is zero. For `theta`, the μ at which g is.

        Raises:
            InputError: If both or neither are given, or the block is too large.
            AssumptionError: If there is no such point. It says why.
        """
        spec = read(self)
        if not spec.blocks[MU].size and theta is not None:
            raise InputError(f"{spec.name} has no μ. equilibrium() gives the θ at which f is zero.")
        if spec.blocks[MU].size and (theta is None) == (mu is None):
            raise InputError("Give the block that is held still: either theta=... or mu=...")
        block = spec.blocks[THETA if theta is None else MU]
        equilibria = Equilibria(spec, [block])
        z, error = equilibria.precisely(_point(spec, theta, mu))
        _say_if_sampled("The equilibrium", equilibria.field, error)
        return spec.as_given(z)[block.place]


def _point(spec: Spec, *given: ArrayLike | None) -> Array:
    """A block that is not given is at its start."""
    parts = zip(spec.blocks, given, spec.split(spec.start))
    return np.hstack([at if x is None else _inputs.spread(x, b.name, b.size) for b, x, at in parts])


def _say_if_sampled(what: str, field: Field, error: float) -> None:
    if not field.is_exact:
        spread = f"Its standard error is about {error:.1g}."
        warn(
            f"{what} is estimated from {field.most:,} samples, since there is no exact model. "
            + (spread if error else "They all agree, but a rarer event would have gone unseen.")
        )
