"""Lets compiled kernels treat an 8×8 block of float32 as one value in vector registers.

Numba does not vectorise loops as short as a patch's row. These operations hand LLVM a vector of 64
lanes instead, which it maps onto whatever the processor has. Blocks take +, − and *, lane by lane.
All this works only inside kernels.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from trnnm_cli.core.frames import Array

SIDE = 8
LANES = SIDE * SIDE

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_ROW, _VECTOR = ir.VectorType(_FLOAT, SIDE), ir.VectorType(_FLOAT, LANES)


class BlockType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Block")


@register_model(BlockType)
class _BlockModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, block_type: BlockType) -> None:
        super().__init__(manager, block_type, _VECTOR)


_BLOCK = BlockType()
_FLAT = types.Array(types.float32, 1, "C")
_operation: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    indices = list(lanes)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(indices)), indices))


def _pointer(context: Any, builder: Any, flat: Any, start: Any, vector: Any) -> Any:
    array = context.make_array(_FLAT)(context, builder, flat)
    if context.enable_boundscheck:
        for index in (start, builder.add(start, start.type(vector.count - 1))):
            with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", index, array.nitems)):
                context.call_conv.return_user_exc(builder, IndexError, ("block is out of bounds",))
    return builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer())


def _row_pointers(context: Any, builder: Any, flat: Any, start: Any, width: Any) -> list[Any]:
    starts = (builder.add(start, builder.mul(width, width.type(row))) for row in range(SIDE))
    return [_pointer(context, builder, flat, row_start, _ROW) for row_start in starts]


@_operation
def gather(_: Any, flat: Any, start: Any, width: Any) -> Any:
    """Reads the block whose top left corner is `flat[start]`, in a picture `width` samples wide."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        parts = [builder.load(row, align=4) for row in _row_pointers(context, builder, *arguments)]
        while len(parts) > 1:
            lanes = range(2 * parts[0].type.count)
            parts = [_shuffle(builder, *parts[i : i + 2], lanes) for i in range(0, len(parts), 2)]  # type: ignore[call-arg]
        return parts[0]

    return _BLOCK(_FLAT, types.intp, types.intp), generate


@_operation
def scatter(_: Any, flat: Any, start: Any, width: Any, block: Any) -> Any:
    """Adds `block` to the samples that `gather` would read."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        *place, value = arguments
        for index, row in enumerate(_row_pointers(context, builder, *place)):
            part = _shuffle(builder, value, value, range(index * SIDE, (index + 1) * SIDE))
            builder.store(builder.fadd(builder.load(row, align=4), part), row, align=4)

    return types.void(_FLAT, types.intp, types.intp, _BLOCK), generate


def _slot(context: Any, builder: Any, buffer: Any, index: Any) -> Any:
    return _pointer(context, builder, buffer, builder.mul(index, index.type(LANES)), _VECTOR)


@_operation
def take(_: Any, buffer: Any, index: Any) -> Any:
    """Reads block number `index` of a flat array that holds blocks one after another."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_slot(context, builder, *arguments), align=4)

    return _BLOCK(_FLAT, types.intp), generate


@_operation
def put(_: Any, buffer: Any, index: Any, block: Any) -> Any:
    """Stores `block` where `take` finds it."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        *place, value = arguments
        builder.store(value, _slot(context, builder, *place), align=4)

    return types.void(_FLAT, types.intp, _BLOCK), generate


@_operation
def full(_: Any, value: Any) -> Any:
    """Returns a block with `value` in every lane."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), arguments[0], _INDEX(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return _BLOCK(types.float32), generate


def _define(function: Callable[..., Any], instruction: str, *flags: str) -> None:
    """Makes an operator between two blocks compile to an LLVM instruction."""
    type_callable(function)(lambda _: lambda a, b: _BLOCK if a == b == _BLOCK else None)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=flags)

    lower_builtin(function, BlockType, BlockType)(generate)


_define(operator.add, "fadd", "contract")  # A sum may fuse with a product, but keeps its order.
_define(operator.iadd, "fadd", "contract")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@_operation
def total(_: Any, block: Any) -> Any:
    """Sums all lanes."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        value = arguments[0]
        while (count := value.type.count) > 1:
            low = _shuffle(builder, value, value, range(count // 2))
            high = _shuffle(builder, value, value, range(count // 2, count))
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INDEX(0))

    return types.float32(_BLOCK), generate


def new_buffer(blocks: int) -> Array:
    """Allocates zeroed blocks for `take` and `put`, aligned so that no vector straddles two cache lines."""
    line = 16
    room = np.zeros(blocks * LANES + line, np.float32)
    start = -(room.ctypes.data // room.itemsize) % line
    return room[start : start + blocks * LANES]
