"""How a problem is read into a `Spec`."""

import inspect
from collections.abc import Iterator
from functools import singledispatch
from typing import NamedTuple, cast

import numpy as np

from ttsa_rl import _inputs
from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.definition import Definition, blocks_taken, checked_exponents, takes_previous
from ttsa_rl.core.model import Model
from ttsa_rl.core.spec import Spec
from ttsa_rl.core.stepping.noise import NoiseFactory
from ttsa_rl.core.stepping.protocols import Layout, SamplerFactory
from ttsa_rl.core.stepping.steered_noise import SteeredFactory
from ttsa_rl.core.steps import STEP_SETTINGS, StepSettings
from ttsa_rl.jit.vectors import in_form
from ttsa_rl.theory.blocks import MU
from ttsa_rl.theory.reduction import blocks_of
from ttsa_rl.theory.schedule import beginning_at


@singledispatch
def read(problem: object) -> Spec:
    """The problem as it is now. A class that is read otherwise, as `Agent` is, registers here."""
    raise InputError(f"Expected an instance of a Problem or an Agent, not {problem!r}.")


@singledispatch
def assume(problem: Definition, settings: dict[str, object]) -> None:
    """Give it an older release's defaults, wherever it has left settings open."""


@read.register
def read_plain(problem: Definition, repeatable: bool = True) -> Spec:
    name, markov = type(problem).__name__, problem.noise_is_markov()
    if type(problem).update is Definition.update:
        raise InputError(f"{name} has no rule. Write update(self, theta, mu, sample).")
    if problem.theta0 is None:
        raise InputError(f"{name} has no start. Set theta0 and mu0, to zeros say.")
    if takes_previous(problem) and problem.sample0 is None:
        raise InputError(f"{name}.sample takes the previous sample. Set sample0 too.")
    theta = _inputs.vector(problem.theta0, "theta0")
    mu = _inputs.vector([] if problem.mu0 is None else problem.mu0, "mu0")
    if not len(theta):
        raise InputError("theta0 is empty. θ needs at least one coordinate.")
    if len(mu) and has_one_block(problem):
        raise InputError(f"{name}.update takes no mu. Add that argument, or drop mu0.")
    starts = problem.theta0, problem.mu0
    forms = tuple(0.0 if x is not None and not np.ndim(x) else None for x in starts)
    theta_steps, mu_steps = (beginning_at(0.1, e) for e in checked_exponents(problem))
    steering = tuple(map(in_form, (theta, mu), forms))[: blocks_taken(problem)]
    steered = f", drawn from {' and '.join('θμ'[: len(steering)])}" if steering else ""
    return Spec(
        title=name,
        description={"noise": ("Markov" if markov else "independent") + steered},
        rule=problem,
        start=np.concatenate([theta, mu]),
        layout=Layout((len(theta), len(mu)), forms, has_one_block(problem) or None),
        sampling=_sampling(problem, markov, steering),
        exponents=checked_exponents(problem),
        chosen_steps=chosen_steps(problem),
        default_steps={"theta_steps": theta_steps, "mu_steps": mu_steps, "burn_in": 0},
        exact=_Declared,
        markov=markov,
        remembers=bool(steering) and takes_previous(problem),
        repeatable=repeatable,
        declared=True,
        steered=bool(steering),
    )


def _sampling(problem: Definition, markov: bool, steering: tuple[object, ...]) -> SamplerFactory:
    """`steering` is the start of each block that `sample` takes."""

    def draw(rng: np.random.Generator, previous: object) -> object:
        return problem.sample(rng, previous, *steering)

    noise = NoiseFactory(np.zeros(0), None, markov)
    if takes_previous(problem):
        noise = NoiseFactory.remembering(draw, problem.sample0, markov)
    if steering and type(problem).jacobian is not Definition.jacobian:
        raise InputError(
            "jacobian() cannot tell how θ and μ change what is sampled, which is part of Q. "
            "Remove it, and Q will be estimated by finite differences."
        )
    return SteeredFactory(noise, len(steering)) if steering else noise


def has_one_block(problem: Definition) -> bool:
    """Whether its `update` takes θ and the sample alone."""
    try:
        inspect.signature(problem.update).bind(0, 0, 0)
    except TypeError:
        return True
    return False


def chosen_steps(problem: Definition) -> StepSettings:
    settings = {name: getattr(problem, name) for name in STEP_SETTINGS}
    return cast(StepSettings, {k: v for k, v in settings.items() if v is not None})


class _Declared(NamedTuple):
    """What the problem's own `solution` and `linearization` say."""

    spec: Spec

    def solution(self) -> Array | None:
        if (given := self.spec.rule.solution()) is None:
            return None
        paired, blocks = isinstance(given, tuple | list) and len(given) == 2, self.spec.blocks
        if not blocks[MU].size and not (paired and (given[MU] is None or not np.size(given[MU]))):
            given = given, None
        parts: Iterator[object] = ([] if own is None else own for own in given)
        names = (f"{block.symbol}*" for block in blocks)
        return np.concatenate([*map(_inputs.vector, parts, names, blocks.sizes)])

    def model(self) -> Model | None:
        solution, linearization = self.solution(), self.spec.rule.linearization()
        if solution is None or linearization is None:
            return None
        if blocks_of(linearization) != self.spec.blocks:
            raise InputError(f"{self.spec.name}.linearization() does not fit theta0 and mu0.")
        return Model.whole(solution, linearization)
