"""The recursion (1)-(2). This one loop runs every problem, compiled or interpreted."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from ttsa_rl._inputs import Array
from ttsa_rl.core.definition import Definition
from ttsa_rl.core.stepping.gains import DIVERGED, move
from ttsa_rl.core.stepping.protocols import Gain, Layout, Sampler, Target
from ttsa_rl.core.stepping.rule import Rule, Terms
from ttsa_rl.core.stepping.state import CULPRIT, ENDED, Arrays, Replicas
from ttsa_rl.jit.native import row
from ttsa_rl.jit.parts import borrows, inline, unless_empty, unless_none
from ttsa_rl.jit.terms import Scaled, Sum, Term, fill

RULE_METHODS = ("update", "sample", "bias", "project", "jacobian", "remember")


class Watcher(Protocol):
    def watch(self, stepper: "Stepper", sample: Any, r: int, n: int) -> None:
        """See replica r's n-th sample, before it moves the iterate."""


WatcherFactory = Callable[[Arrays], Watcher]


@inline
def advance(
    owner: Definition,
    dense: bool | None,
    layout: Layout,
    sampler: Sampler,
    gains: "Gains",
    watcher: Watcher | None,
    state: Replicas,
    buffer: Array,
    steps_before: int,
    steps: int,
) -> None:
    rule = Rule(owner, sampler, layout, dense)
    width = sampler.width()
    for first in range(0, len(state.z), width):
        count = 1 if width == 1 else min(width, len(state.z) - first)
        sampler.enter(state, first, count)
        for k in range(steps):
            # A live environment must not be given the actions of a replica that has diverged.
            if count == 1 and row(state.failure, first)[ENDED]:
                break
            sampler.prepare(layout, state, first, count)
            n = steps_before + k + 1
            stepper = Stepper(rule, gains, _step_sizes(gains, n, k), buffer, state)
            for lane in range(count):
                r = first + lane
                if row(state.failure, r)[ENDED]:
                    continue
                stream, work = row(state.stream, r), row(state.work, r)
                sample = sampler.draw(rule, row(state.z, r), stream, work, lane)
                _watch(watcher, stepper, sample, r, n)
                stepper.step(state, sample, None, r, n)
        sampler.leave(state, first, count)


@borrows
class Gains(NamedTuple):
    """Each block's gain. It is a linked list, since a compiled loop cannot index mixed types."""

    first: Gain
    rest: "Gains | None"


@borrows
class Stepper(NamedTuple):
    """The rule and the gains, with each block's present step size: β for θ, and γ for μ."""

    rule: Rule
    gains: Gains
    step_sizes: tuple[float, ...]
    buffer: Array
    # The run's own, for a watcher to read.
    run: Replicas

    def step(self, state: Replicas, sample: object, factor: float | None, r: int, n: int) -> None:
        """Move replica r by its n-th step, with a factor, if any, on the step and on the bias ψ."""
        rule, z, buffer = self.rule, row(state.z, r), self.buffer
        observed = rule.outputs(z, sample, buffer[0])
        terms = _biased(rule.bias(z, n), factor, rule, observed, buffer[1])
        whole = Target(
            z, row(state.moment, r), row(state.visits, r), n - 1.0, row(self.run.work, r)
        )
        magnitudes = _moved(self.gains, terms, factor, self, whole, r, 0)
        _project(rule.projected(z), rule, whole, buffer)
        if not sum(magnitudes) < DIVERGED:
            block = 0
            while magnitudes[block] < DIVERGED / len(magnitudes):
                block += 1
            state.failure[r, ENDED], state.failure[r, CULPRIT] = n, block


@unless_none(lambda gains, n, k: ())
def _step_sizes(gains: Gains, n: int, k: int) -> tuple[float, ...]:
    return (gains.first.step_size(n, k),) + _step_sizes(gains.rest, n, k)


@unless_none(lambda gains, terms, factor, stepper, whole, r, block: ())
def _moved(
    gains: Gains, terms: Terms, factor: float, stepper: Stepper, whole: Target, r: int, block: int
) -> tuple[float, ...]:
    """Moves each block from this one on along its term. Returns the magnitudes that it reached."""
    layout, (z, moment, visits, before, work) = stepper.rule.layout, whole
    z, moment, visits = (
        layout.part(z, block),
        layout.part(moment, block),
        layout.part(visits, block),
    )
    term, size = _times(factor, terms[0]), stepper.step_sizes[block]
    magnitude = gains.first.apply(term, size, Target(z, moment, visits, before, work), r)
    return (magnitude,) + _moved(gains.rest, terms[1:], factor, stepper, whole, r, block + 1)


@unless_none(lambda factor, term: term)
def _times(factor: float, term: Term) -> Term:
    return Scaled(factor, term)


@borrows
class BothWatchers(NamedTuple):
    first: Watcher
    second: Watcher

    def watch(self, stepper: Stepper, sample: object, r: int, n: int) -> None:
        self.first.watch(stepper, sample, r, n)
        self.second.watch(stepper, sample, r, n)


@inline
def _watch(watcher: Watcher | None, stepper: Stepper, sample: object, r: int, n: int) -> None:
    if watcher is not None:
        watcher.watch(stepper, sample, r, n)


@unless_none(lambda bias, factor, rule, observed, buffer: observed)
def _biased(bias: object, factor: float, rule: Rule, observed: Terms, buffer: Array) -> Terms:
    return _added(rule.terms(rule.layout.takes.bias, bias, buffer), factor, observed)


@unless_empty(lambda extras, factor, terms: terms)
def _added(extras: Terms, factor: float, terms: Terms) -> Terms:
    return (Sum(terms[0], _times(factor, extras[0])),) + _added(extras[1:], factor, terms[1:])


@unless_none(lambda projected, rule, whole, buffer: None)
def _project(projected: Any, rule: Rule, whole: Target, buffer: Array) -> None:
    if projected is not None:
        terms = rule.terms(rule.layout.takes.project, projected, buffer[0])
        _put_back(terms, projected, rule.layout, whole, buffer[1], 0)


@unless_empty(lambda terms, projected, layout, whole, buffer, block: None)
def _put_back(
    terms: Terms, projected: Any, layout: Layout, whole: Target, buffer: Array, block: int
) -> None:
    """A block that `project` leaves as None costs nothing."""
    if projected[0] is not None:
        first, wanted = layout.first(block), layout.part(buffer, block)
        fill(wanted, terms[0])
        for i in range(len(wanted)):
            move(whole, first + i, wanted[i] - whole.z[first + i])
            whole.z[first + i] = wanted[i]
    _put_back(terms[1:], projected[1:], layout, whole, buffer, block + 1)
