"""Eight doubles as one value inside a kernel. LLVM maps it onto the machine's vector registers.

It has +, −, * and /, with another such value or with a number. Indices count whole vectors, and
are not checked.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .jit import Array, inline, primitive

WIDTH = 8
_DOUBLES, _INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_INT32 = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


_VECTOR = _VectorType()
Vector = Any


@register_model(_VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, WIDTH)(order))


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _VECTOR:
        return value
    number = context.cast(builder, value, kind, types.float64)
    return _shuffle(builder, builder.insert_element(_DOUBLES(None), number, _INT32(0)), [0] * WIDTH)


def _arithmetic(function: Any, instruction: str) -> None:
    @type_callable(function)
    def typing(_: Any) -> Any:
        return lambda first, second: _VECTOR if _VECTOR in (first, second) else None

    @lower_builtin(function, _VectorType, _VectorType)
    @lower_builtin(function, _VectorType, types.Number)
    @lower_builtin(function, types.Number, _VectorType)
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        both = [_widen(context, builder, *pair) for pair in zip(args, signature.args, strict=True)]
        return getattr(builder, instruction)(*both, flags=["contract"])


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(getattr(operator, _name), _instruction)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _DOUBLES.as_pointer()), [index], source_etype=_DOUBLES)


@primitive
def splat(_: Any, value: Any) -> Any:
    """A number in every slot."""
    return _VECTOR(value), lambda context, builder, _, args: _widen(
        context, builder, args[0], value
    )


@primitive
def get(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8, typ=_DOUBLES)

    return _VECTOR(array, index), generate


@primitive
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, index, _VECTOR), generate


def _mask_table(builder: Any) -> Any:
    rows = [_INTEGERS([-(mask >> slot & 1) for slot in range(WIDTH)]) for mask in range(2**WIDTH)]
    table = builder.module.globals.get("slot_masks")
    if table is None:
        values = ir.ArrayType(_INTEGERS, len(rows))(rows)
        table = cgutils.global_constant(builder.module, "slot_masks", values)
        table.align = 64
    return table


@primitive
def add_where(_: Any, total: Any, value: Any, mask: Any) -> Any:
    """`total` plus `value` in the slots whose bits are set in the byte `mask`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        more = _widen(context, builder, args[1], value)
        if "+avx512dq" in context.codegen().magic_tuple()[2]:
            bits = builder.bitcast(args[2], ir.VectorType(ir.IntType(1), WIDTH))
            return builder.select(bits, builder.fadd(args[0], more), args[0])
        # Without mask registers, a look-up is quicker than spreading the bits.
        row = builder.gep(_mask_table(builder), [_INT32(0), builder.zext(args[2], _INT32)])
        kept = builder.and_(builder.bitcast(more, _INTEGERS), builder.load(row))
        return builder.fadd(args[0], builder.bitcast(kept, _DOUBLES))

    return _VECTOR(_VECTOR, value, types.uint8), generate


@primitive
def larger(_: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return _VECTOR(_VECTOR, _VECTOR), generate


@primitive
def if_less(_: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the slots where first < second, and `otherwise` in the others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args[:2]), *args[2:])

    return _VECTOR(_VECTOR, _VECTOR, _VECTOR, _VECTOR), generate


@primitive
def across(_: Any, value: Any) -> Any:
    """The sum of the slots."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        for step in (4, 2, 1):
            total = builder.fadd(total, _shuffle(builder, total, [i ^ step for i in range(WIDTH)]))
        return builder.extract_element(total, _INT32(0))

    return types.float64(_VECTOR), generate


@primitive
def _scaled(_: Any, value: Any, shifted: Any, x: Any) -> Any:
    """value · 2^(the low bits of `shifted`), or 0 where x is below the floor."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.shl(builder.bitcast(args[1], _INTEGERS), _INTEGERS([52] * WIDTH))
        product = builder.fmul(args[0], builder.bitcast(bits, _DOUBLES))
        tiny = builder.fcmp_ordered("<", args[2], _DOUBLES([_FLOOR] * WIDTH))
        return builder.select(tiny, _DOUBLES([0.0] * WIDTH), product)

    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), generate


# Shares below e^-600 become 0. Products of the others stay clear of denormals, which are slow.
_FLOOR = -600.0
_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves round(x) + the exponent's bias in the low bits
_LOG2_E = 1.4426950408889634
_LN2_HIGH = 0.6931471805592082  # 40 bits, so that k times it is exact without a fused multiply
_LN2_LOW = 7.371002565167799e-13


@inline
def exp_negative(x: Vector) -> Vector:
    """exp(x) for x < 700: x = k ln 2 + r, and a Taylor polynomial of degree 12 for |r| ≤ ½ ln 2."""
    shifted = x * _LOG2_E + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    s = r * r
    even = 1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))
    even = 1.0 + s * (1 / 2 + s * (1 / 24 + s * even))
    odd = 1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800)))
    odd = 1.0 + s * (1 / 6 + s * odd)
    return _scaled(even + r * odd, shifted, x)


def aligned(*shape: int) -> Array:
    """An unset array that starts on a cache line, so that no vector straddles two."""
    size = 1
    for length in shape:
        size *= length
    buffer = np.empty(size + WIDTH)
    skip = -buffer.__array_interface__["data"][0] // 8 % WIDTH
    return buffer[skip : skip + size].reshape(shape)
