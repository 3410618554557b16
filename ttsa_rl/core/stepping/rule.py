"""The user's rule as the loops call it: on one joint vector z, with its blocks side by side.

Blocks differ in type, so compiled code cannot loop over them. Each helper here deals with the first
and calls itself on the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.core.definition import Definition
from ttsa_rl.core.stepping.protocols import Layout, Sampler, leading
from ttsa_rl.jit.native import frozen
from ttsa_rl.jit.parts import borrows, compiled_form, unless_empty, unless_none
from ttsa_rl.jit.terms import Stack, Term
from ttsa_rl.jit.vectors import in_form, settled

# One for each block.
Terms = tuple[Term, ...]


@borrows
class Rule(NamedTuple):
    owner: Definition
    sampler: Sampler
    layout: Layout
    dense: bool | None

    def outputs(self, z: Array, sample: object, buffer: Array) -> Terms:
        """X, Y, and the like for any further blocks."""
        layout = self.layout
        blocks = as_given(layout.forms, layout, z, 0)
        shown = self.sampler.show(sample, blocks, self.dense)
        returned = _updated(layout.alone, self.owner, blocks, shown)
        _remember(layout.remembers, self, blocks, shown)
        return self.terms(layout.forms, returned, buffer)

    def observe(self, z: Array, sample: object, buffer: Array) -> Stack:
        """Those, as one term."""
        terms = self.outputs(z, sample, buffer)
        return Stack(terms[0], _stacked(terms[2:], terms[1]))

    def bias(self, z: Array, n: int) -> object:
        blocks = leading(self.layout.takes.bias, as_given(self.layout.forms, self.layout, z, 0))
        return self.owner.bias(*(blocks + (float(n),)))

    def projected(self, z: Array) -> object:
        blocks = as_given(self.layout.forms, self.layout, z, 0)
        return self.owner.project(*leading(self.layout.takes.project, blocks))

    def jacobian(self, z: Array, sample: object) -> Array | None:
        blocks = as_given(self.layout.forms, self.layout, z, 0)
        shown = self.sampler.show(sample, blocks, self.dense)
        return self.owner.jacobian(*(leading(self.layout.takes.jacobian, blocks) + (shown,)))

    def terms(self, taken: tuple, returned: object, buffer: Array) -> Terms:
        """From what a method returned, which took as many blocks as `taken` is long."""
        return _settled(taken, one_for_each(taken, returned), self.layout, buffer, 0)


@unless_empty(lambda forms, layout, z, block: ())
def as_given(forms: tuple, layout: Layout, z: Array, block: int) -> tuple:
    """The blocks from this one on, as the user's methods take them."""
    own = in_form(frozen(layout.part(z, block)), forms[0])
    return (own,) + as_given(forms[1:], layout, z, block + 1)


def one_for_each(taken: tuple, returned: Any) -> Any:
    """What a method returned, unless that is not a value for each block that it took."""
    listed = isinstance(returned, tuple | list) or np.ndim(returned)
    if not listed or len(returned) != len(taken):
        example = ", ".join([*"XYZW", "..."][: len(taken)])
        raise InputError(
            f"A rule must return one thing for each of its {len(taken)} blocks, as in `return "
            f"{example}`, not {returned!r}. So must bias and project, for those that they take."
        )
    return returned


@unless_empty(lambda taken, returned, layout, buffer, block: ())
def _settled(taken: tuple, returned: Any, layout: Layout, buffer: Array, block: int) -> Terms:
    term = settled(returned[0], layout.part(buffer, block), _output_name(block))
    return (term,) + _settled(taken[1:], returned[1:], layout, buffer, block + 1)


@unless_empty(lambda later, term: term)
def _stacked(later: Terms, term: Term) -> Term:
    return Stack(term, _stacked(later[1:], later[0]))


@unless_none(lambda alone, owner, blocks, sample: owner.update(*(blocks + (sample,))))
def _updated(alone: bool, owner: Any, blocks: tuple, sample: object) -> object:
    return owner.update(blocks[0], sample), None


@unless_none(lambda remembers, rule, blocks, sample: None)
def _remember(remembers: bool, rule: Any, blocks: tuple, sample: object) -> None:
    rule.sampler.remember(rule.owner, leading(rule.layout.takes.remember, blocks), sample)


def _output_name(block: int) -> str:
    return [*["The first output (X)", "The second output (Y)"][block:], f"Output {block + 1}"][0]


# The interpreter takes every rule's first step, so only it need check and explain.
compiled_form(one_for_each)(lambda taken, returned: lambda taken, returned: returned)
compiled_form(_output_name)(lambda block: lambda block: block)
