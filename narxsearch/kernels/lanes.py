"""A vector of `LANES` doubles, or twice as many singles, as a Numba value.

Numba's own vectoriser does not keep a tile of sums in registers across a loop of unknown length.
These few intrinsics do, so one compiled kernel serves every model size. They emit plain LLVM
vector code, which LLVM lowers for any CPU.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils, codegen
from numba.extending import models, register_model

from narxsearch.data.record import Array
from narxsearch.kernels.compiling import inlined


def _lane_count() -> int:
    # A tile of four rows must fit in the registers, with room for its operands.
    features = getattr(config, "CPU_FEATURES", None)
    features = codegen.get_host_cpu_features() if features is None else features
    return 32 if "+avx512f" in features else 8


LANES = _lane_count()
TILE_ROWS = 4
# Where each sample waits for the last, a wide vector would mostly carry padding.
FEW_LANES = 8

_INDEX = ir.IntType(32)
# Calls leave out the first parameter, which Numba's own annotations do not know.
intrinsic: Callable[..., Any] = extending.intrinsic


class _LanesType(types.Type):
    def __init__(self, dtype: Any, count: int | None = None) -> None:
        self.dtype = dtype
        self.count = count or LANES * 64 // dtype.bitwidth
        super().__init__(name=f"Lanes{self.count}x{dtype}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Any) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """An intrinsic's signature and code. Scalar arguments are copied into every lane."""
    lanes = next((kind for kind in kinds if isinstance(kind, _LanesType)), None)
    result = lanes or _LanesType(kinds[0])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = []
        for kind, value in zip(kinds, arguments, strict=True):
            if kind != result:
                scalar = context.cast(builder, value, kind, result.dtype)
                empty = context.get_value_type(result)(ir.Undefined)
                first = builder.insert_element(empty, scalar, _INDEX(0))
                everywhere = ir.VectorType(_INDEX, result.count)(None)
                value = builder.shuffle_vector(first, first, everywhere)
            vectors.append(value)
        return emit(builder, *vectors)

    return result(*kinds), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@intrinsic
def lane_count(typing: Any, array: Any) -> Any:
    """Returns how many of the array's values fill a vector, as a compile-time constant."""
    count = _LanesType(array.dtype).count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer = context.get_value_type(signature.return_type).as_pointer()
    address = _address(context, builder, signature, arguments)
    return builder.load(builder.bitcast(address, pointer), align=4)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """A vector from a contiguous array, starting at a flat index. Not bounds-checked."""
    return _LanesType(array.dtype)(array, types.intp), _load


@intrinsic
def load_few(typing: Any, array: Any, index: Any) -> Any:
    return _few(array)(array, types.intp), _load


@intrinsic
def few_count(typing: Any, array: Any) -> Any:
    return types.intp(array), lambda context, *_: context.get_constant(
        types.intp, _few(array).count
    )


def _few(array: Any) -> _LanesType:
    return _LanesType(array.dtype, FEW_LANES * 64 // array.dtype.bitwidth)


@intrinsic
def few_zeros(typing: Any) -> Any:
    lanes = _LanesType(types.float64, FEW_LANES)
    return lanes(), lambda context, *_: context.get_value_type(lanes)(None)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        vector = arguments[2]
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)

    return types.void(array, types.intp, _LanesType(array.dtype, value.count)), generate


@intrinsic
def item(typing: Any, array: Any, index: Any) -> Any:
    """Loads one value at a flat index, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments))

    return array.dtype(array, types.intp), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    return _lanewise(lambda builder, vector: vector, value)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Returns a * b + c."""

    def emit(builder: Any, *operands: Any) -> Any:
        vector = operands[0].type
        kind = ir.FunctionType(vector, [vector] * 3)
        name = f"llvm.fmuladd.v{vector.count}{vector.element.intrinsic_name}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)

    return _lanewise(emit, a, b, c)


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _lanewise(emit, a, b, then, otherwise)


def _define_operator(python_operator: Any, instruction: str) -> None:
    """Defines an operator on vectors. `overload` would compile one for each pair of types."""

    def parts(a: Any, b: Any) -> Any:
        return _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b), a, b)

    def result(a: Any, b: Any) -> Any:
        has_lanes = isinstance(a, _LanesType) or isinstance(b, _LanesType)
        return parts(a, b)[0] if has_lanes else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return parts(*signature.args)[1](context, builder, signature, arguments)

    extending.type_callable(python_operator)(lambda typing: result)
    for kinds in (_LanesType, _LanesType), (_LanesType, types.Float), (types.Float, _LanesType):
        extending.lower_builtin(python_operator, *kinds)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@inlined
def clip(x: Any, limit: float) -> Any:
    """Clip to ±limit; NaN stays NaN."""
    x = if_less(limit, x, limit, x)
    return if_less(x, -limit, -limit, x)


@inlined
def tanh(x: Any) -> Any:
    """Returns tanh within 1e-14, from Lambert's continued fraction at x/4, doubled twice."""
    x = clip(x, 20.0)
    s = x * x
    # p/q = tanh(x/4); the powers of 16 put the division by 4 into the coefficients.
    p = fma(fma(fma(36 / 16**3 / 4, s, 6930 / 16**2 / 4), s, 270270 / 16 / 4), s, 2027025 / 4) * x
    q = fma(fma(fma(fma(1 / 16**4, s, 630 / 16**3), s, 51975 / 16**2), s, 945945 / 16), s, 2027025)
    p, q = (p + p) * q, fma(p, p, q * q)
    return (p + p) * q / fma(p, p, q * q)


@inlined
def rough_tanh(x: Any) -> Any:
    """Returns tanh within 1e-5, for single precision: a shorter fraction at x/2, doubled once."""
    x = clip(x, 7.0)
    s = x * x
    p = fma(fma(1 / 32, s, 105 / 8), s, 945 / 2) * x
    q = fma(fma(15 / 16, s, 105), s, 945)
    return (p + p) * q / fma(p, p, q * q)


@inlined
def multiply_tile(weights: Any, row: int, x: Any, start: int, sums: Any) -> Any:
    """Add four rows of `weights`, times the vectors that begin at x[start], to four sums."""
    a, b, c, d = sums
    width = weights.shape[1]
    for column in range(width):
        value = load(x, start + column * lane_count(x))
        at = row * width + column
        a = fma(item(weights, at), value, a)
        b = fma(item(weights, at + width), value, b)
        c = fma(item(weights, at + 2 * width), value, c)
        d = fma(item(weights, at + 3 * width), value, d)
    return a, b, c, d


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def aligned_zeros(*shape: int, dtype: type = np.float64) -> Array:
    """Returns zeros that start on a cache line, so that no vector straddles two."""
    size = 1
    for length in shape:
        size *= length
    buffer: Array = np.zeros(size + 16, dtype)
    start = -buffer.__array_interface__["data"][0] % 64 // buffer.itemsize
    return buffer[start : start + size].reshape(shape)
