"""The user's rule as the loops call it: on one joint vector z = (θ, μ)."""

from typing import Any, NamedTuple

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.problem import Problem
from ttsa_rl.core.stepping.protocols import Layout, Sampler
from ttsa_rl.jit.native import frozen, window
from ttsa_rl.jit.parts import compiled_form, part, unless_none
from ttsa_rl.jit.shortcuts import borrows
from ttsa_rl.jit.terms import Stack
from ttsa_rl.jit.vectors import in_form, settled


@part
@borrows
class Rule(NamedTuple):
    owner: Problem
    sampler: Sampler
    layout: Layout
    dense: bool | None

    def mu(self, z: Array) -> Array:
        return window(z, self.layout.theta_dim, self.layout.mu_dim)

    def blocks(self, z: Array) -> tuple[Any, Any]:
        theta = frozen(window(z, 0, self.layout.theta_dim))
        mu = frozen(self.mu(z))
        return in_form(theta, self.layout.theta_form), in_form(mu, self.layout.mu_form)

    def observe(self, z: Array, sample: object, buffer: Array) -> Stack:
        """(X, Y), as one term."""
        theta, mu = self.blocks(z)
        shown = self.sampler.show(sample, theta, mu, self.dense)
        pair = _updated(self.layout.alone, self.owner, theta, mu, shown)
        _remember(self.layout.remembers, self, theta, mu, shown)
        return self.joined(pair, buffer)

    def jacobian(self, z: Array, sample: object) -> Array | None:
        theta, mu = self.blocks(z)
        return self.owner.jacobian(theta, mu, self.sampler.show(sample, theta, mu, self.dense))

    def joined(self, pair: object, buffer: Array) -> Stack:
        first, second = _two(pair)
        return Stack(
            settled(first, window(buffer, 0, self.layout.theta_dim), "The first output (X)"),
            settled(second, self.mu(buffer), "The second output (Y)"),
        )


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
