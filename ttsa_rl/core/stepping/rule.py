"""The user's rule as the loops call it: on one joint vector z = (θ, μ)."""

from typing import Any, NamedTuple

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.definition import Definition
from ttsa_rl.core.stepping.protocols import Layout, Sampler
from ttsa_rl.jit.native import frozen
from ttsa_rl.jit.parts import borrows, compiled_form, inline, unless_none
from ttsa_rl.jit.terms import Stack, Term
from ttsa_rl.jit.vectors import in_form, settled
from ttsa_rl.theory.blocks import MU, THETA

# One for each block.
Terms = tuple[Term, ...]


@borrows
class Rule(NamedTuple):
    owner: Definition
    sampler: Sampler
    layout: Layout
    dense: bool | None

    def blocks(self, z: Array) -> tuple[Any, Any]:
        """θ and μ, as the user's methods take them."""
        layout = self.layout
        theta, mu = frozen(layout.part(z, THETA)), frozen(layout.part(z, MU))
        return in_form(theta, layout.forms[THETA]), in_form(mu, layout.forms[MU])

    def outputs(self, z: Array, sample: object, buffer: Array) -> Terms:
        """X and Y."""
        theta, mu = self.blocks(z)
        shown = self.sampler.show(sample, theta, mu, self.dense)
        pair = _updated(self.layout.alone, self.owner, theta, mu, shown)
        _remember(self.layout.remembers, self, theta, mu, shown)
        return self.terms(pair, buffer)

    def observe(self, z: Array, sample: object, buffer: Array) -> Stack:
        """(X, Y), as one term."""
        X, Y = self.outputs(z, sample, buffer)
        return Stack(X, Y)

    def bias(self, z: Array, n: int) -> object:
        theta, mu = self.blocks(z)
        return self.owner.bias(theta, mu, float(n))

    def projected(self, z: Array) -> tuple[Any, Any] | None:
        theta, mu = self.blocks(z)
        return _filled_in(self.owner.project(theta, mu), theta, mu)

    def jacobian(self, z: Array, sample: object) -> Array | None:
        theta, mu = self.blocks(z)
        return self.owner.jacobian(theta, mu, self.sampler.show(sample, theta, mu, self.dense))

    def terms(self, pair: object, buffer: Array) -> Terms:
        """From what one of the user's methods returned."""
        first, second = _two(pair)
        return (
            settled(first, self.layout.part(buffer, THETA), "The first output (X)"),
            settled(second, self.layout.part(buffer, MU), "The second output (Y)"),
        )


@inline
def _filled_in(given: Any, theta: Array, mu: Array) -> Any:
    if given is None:
        return None
    return _or_else(given[THETA], theta), _or_else(given[MU], mu)


@unless_none(lambda new, old: old)
def _or_else(new: object, old: object) -> object:
    return new


@unless_none(lambda alone, owner, theta, mu, sample: owner.update(theta, mu, sample))
def _updated(alone: bool, owner: Any, theta: Array, mu: Array, sample: object) -> object:
    return owner.update(theta, sample), None


@unless_none(lambda remembers, rule, theta, mu, sample: None)
def _remember(remembers: bool, rule: Any, theta: Array, mu: Array, sample: object) -> None:
    rule.sampler.remember(rule.owner, theta, mu, sample)


def _two(pair: Any) -> Any:
    if not (isinstance(pair, tuple | list) or np.ndim(pair)) or len(pair) != 2:
        raise InputError(f"A rule must return two things, as in `return X, Y`, not {pair!r}.")
    return pair


compiled_form(_two)(lambda pair: lambda p: p)
