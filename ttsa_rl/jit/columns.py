"""A column of a flat matrix, which compiled code indexes as plainly as C would.

In the interpreter it is a NumPy view. numba reaches the entries of such a view by arithmetic on
addresses, which hides from the compiler that neighbouring columns lie side by side. So compiled
code has a type of its own, which can only be indexed, from 0 up and unchecked.
"""

import operator

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.types import Type

from ttsa_rl._inputs import Array
from ttsa_rl.jit.parts import (
    BaseContext,
    Intrinsic,
    IRBuilder,
    Signature,
    Value,
    Values,
    compiled_form,
    finished,
)

Column = Array


def column(flat: Array, k: int, width: int) -> Column:
    """Column k of the matrix whose rows, `width` long, follow one another in `flat`."""
    return flat[k::width]


def below(whole: Column, start: int) -> Column:
    return whole[start:]


def integers(whole: Column) -> Column:
    """The same memory, read and written as integers."""
    return whole.view(np.int64)


def as_array(whole: Column, length: int) -> Array:
    """A view of its first entries. It must be its matrix's only column."""
    return whole[:length]


class _ColumnType(types.Type):
    def __init__(self, dtype: Type) -> None:
        self.dtype = dtype
        super().__init__(f"column[{dtype}]")


@register_model(_ColumnType)
class _ColumnModel(models.StructModel):
    def __init__(self, manager: object, kind: _ColumnType) -> None:
        super().__init__(manager, kind, [("top", types.CPointer(kind.dtype)), ("step", types.intp)])


def _made(context: BaseContext, builder: IRBuilder, kind: Type, top: Value, step: Value) -> Value:
    made = context.make_helper(builder, kind)
    made.top, made.step = top, step
    return finished(made)


def _address(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
    """Of entry args[1] of the column args[0]."""
    own = context.make_helper(builder, signature.args[0], args[0])
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(own.top, [builder.mul(index, own.step, flags=["nsw"])], inbounds=True)


@intrinsic
def _column(typing_context: object, flat: types.Array, k: Type, width: Type) -> Intrinsic:
    result = _ColumnType(flat.dtype)

    def build(context: BaseContext, builder: IRBuilder, _: Signature, args: Values) -> Value:
        data = context.make_array(flat)(context, builder, args[0]).data
        return _made(context, builder, result, builder.gep(data, [args[1]], inbounds=True), args[2])

    return result(flat, types.intp, types.intp), build


@intrinsic
def _below(typing_context: object, whole: _ColumnType, start: Type) -> Intrinsic:
    def build(context: BaseContext, builder: IRBuilder, signed: Signature, args: Values) -> Value:
        step = context.make_helper(builder, whole, args[0]).step
        return _made(context, builder, whole, _address(context, builder, signed, args), step)

    return whole(whole, types.intp), build


@intrinsic
def _integers(typing_context: object, whole: _ColumnType) -> Intrinsic:
    result = _ColumnType(types.int64)

    def build(context: BaseContext, builder: IRBuilder, _: Signature, args: Values) -> Value:
        own = context.make_helper(builder, whole, args[0])
        top = builder.bitcast(own.top, ir.IntType(64).as_pointer())
        return _made(context, builder, result, top, own.step)

    return result(whole), build


@intrinsic
def _as_array(typing_context: object, whole: _ColumnType, length: Type) -> Intrinsic:
    result = types.Array(whole.dtype, 1, "C")

    def build(context: BaseContext, builder: IRBuilder, _: Signature, args: Values) -> Value:
        view = context.make_array(result)(context, builder)
        size = ir.IntType(64)(whole.dtype.bitwidth // 8)
        top = context.make_helper(builder, whole, args[0]).top
        context.populate_array(
            view, data=top, shape=[args[1]], strides=[size], itemsize=size, meminfo=None
        )
        return finished(view)

    return result(whole, types.intp), build


@type_callable(operator.getitem)
def _type_reading(context: object) -> object:
    return lambda whole, index: whole.dtype if isinstance(whole, _ColumnType) else None


@type_callable(operator.setitem)
def _type_writing(context: object) -> object:
    return lambda whole, index, value: types.none if isinstance(whole, _ColumnType) else None


@lower_builtin(operator.getitem, _ColumnType, types.Integer)
def _read(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
    return builder.load(_address(context, builder, signature, args))


@lower_builtin(operator.setitem, _ColumnType, types.Integer, types.Any)
def _write(context: BaseContext, builder: IRBuilder, signature: Signature, args: Values) -> Value:
    value = context.cast(builder, args[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _address(context, builder, signature, args))
    return context.get_dummy_value()


compiled_form(column)(lambda flat, k, width: lambda f, k, w: _column(f, k, w))
compiled_form(below)(lambda whole, start: lambda w, s: _below(w, s))
compiled_form(as_array)(lambda whole, length: lambda w, n: _as_array(w, n))
compiled_form(integers)(lambda whole: lambda w: _integers(w))
