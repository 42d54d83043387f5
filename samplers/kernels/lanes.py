"""Eight numbers at a time, for compiled kernels.

Numba vectorises neither `exp` nor loops as short as a row of a small matrix. These intrinsics state
the vectors outright. LLVM splits them to suit the processor, so nothing here depends on one. They
cannot be called from Python.

Rows are padded to a multiple of `WIDTH` and must be contiguous. Indices are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSE = ("contract",)  # also stops Numba from adding flags that would reorder exact steps
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the lowest bits
_LOG_TWO = math.log(2.0)
_LOG_TWO_REST = 2.3190468138462996e-17


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _constant(value: float) -> Any:
    return ir.Constant(_INTEGERS if isinstance(value, int) else _FLOATS, [value] * WIDTH)


def _widen(builder: Any, value: Any) -> Any:
    if value.type == _FLOATS:
        return value
    first = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [0] * WIDTH)
    return builder.shuffle_vector(first, first, zeros)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, index_kinds = signature.args[:2]
    index = [
        context.cast(builder, value, given, types.intp)
        for value, given in zip(cgutils.unpack_tuple(builder, args[1]), index_kinds, strict=True)
    ]
    array = context.make_array(kind)(context, builder, args[0])
    return cgutils.get_item_pointer(context, builder, kind, array, index)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return the entries from the tuple `index` onward."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=8)

    return _LANES(array, index), emit


@intrinsic
def repeat(typing: Any, array: Any, index: Any) -> Any:
    """Return one entry in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _widen(builder, builder.load(_address(context, builder, signature, args)))

    return _LANES(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Overwrite the entries from the tuple `index` onward."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, _FLOATS.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.void(array, index, _LANES), emit


def _lanewise(compute: Callable[..., Any], *kinds: Any) -> Any:
    """Return the signature and code of an operation whose plain numbers fill every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return compute(builder, *(_widen(builder, value) for value in args))

    return _LANES(*(kind if kind == _LANES else types.float64 for kind in kinds)), emit


def _define(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _lanewise(lambda ir_, u, v: getattr(ir_, instruction)(u, v, flags=_FUSE), a, b)

    def implement(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202  (Numba compares)
        return (lambda a, b: apply(a, b)) if _LANES in (a, b) else None

    overload(function, inline="always")(implement)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def filled(typing: Any, value: Any) -> Any:
    """Return a number in every lane."""
    return _lanewise(lambda builder, lanes: lanes, value)


@intrinsic
def where_known(typing: Any, test: Any, value: Any) -> Any:
    """Return `value`, with zero wherever `test` is NaN."""

    def compute(builder: Any, test: Any, value: Any) -> Any:
        return builder.select(builder.fcmp_ordered("ord", test, test), value, _constant(0.0))

    return _lanewise(compute, test, value)


@intrinsic
def at_most(typing: Any, value: Any, limit: Any) -> Any:
    """Return the lesser of the two; NaN stays NaN."""

    def compute(builder: Any, value: Any, limit: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", value, limit), limit, value)

    return _lanewise(compute, value, limit)


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """Return the sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_element(args[0], ir.IntType(32)(i)) for i in range(WIDTH)]
        while half := len(parts) // 2:
            parts = [builder.fadd(parts[i], parts[i + half], flags=_FUSE) for i in range(half)]
        return parts[0]

    return types.float64(_LANES), emit


def _add_product(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(a, builder.fmul(b, c, flags=_FUSE), flags=_FUSE)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Estrin's scheme, whose steps do not wait for one another as Horner's do."""
    terms = [_constant(c) for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [_add_product(builder, a, b, x) for a, b in pairs] + terms[len(terms) // 2 * 2 :]
        x = builder.fmul(x, x, flags=_FUSE)
    return terms[0]


def _exp(builder: Any, x: Any) -> Any:
    for comparison, limit in ((">", 100.0), ("<", -300.0)):  # NaN passes both
        beyond = builder.fcmp_ordered(comparison, x, _constant(limit))
        x = builder.select(beyond, _constant(limit), x)
    rounded = _add_product(builder, _constant(_ROUNDER), x, _constant(1.0 / _LOG_TWO))
    power = builder.fsub(rounded, _constant(_ROUNDER), flags=_FUSE)
    for part in (_LOG_TWO, _LOG_TWO_REST):
        x = _add_product(builder, x, power, _constant(-part))
    exponent = builder.add(builder.bitcast(rounded, _INTEGERS), _constant(1023))
    scale = builder.bitcast(builder.shl(exponent, _constant(52)), _FLOATS)
    series = _polynomial(builder, x, [1.0 / math.factorial(k) for k in range(13)])
    return builder.fmul(series, scale, flags=_FUSE)


def _log(builder: Any, x: Any) -> Any:
    # x = 2^power m, with m between sqrt(1/2) and sqrt(2); log m = 2 artanh((m - 1) / (m + 1))
    bits, one = builder.bitcast(x, _INTEGERS), _constant(1.0)
    lowest = int(np.float64(math.sqrt(0.5)).view(np.int64))
    power = builder.ashr(builder.sub(bits, _constant(lowest)), _constant(52))
    m = builder.bitcast(builder.sub(bits, builder.shl(power, _constant(52))), _FLOATS)
    above, below = builder.fsub(m, one, flags=_FUSE), builder.fadd(m, one, flags=_FUSE)
    ratio = builder.fdiv(above, below, flags=_FUSE)
    square = builder.fmul(ratio, ratio, flags=_FUSE)
    series = _polynomial(builder, square, [2.0 / (2 * k + 1) for k in range(10)])
    whole = builder.fmul(builder.sitofp(power, _FLOATS), _constant(_LOG_TWO), flags=_FUSE)
    return _add_product(builder, whole, ratio, series)


@intrinsic
def exp(typing: Any, value: Any) -> Any:
    """Return the exponential, with the argument held between -300 and 100."""
    return _lanewise(_exp, value)


@intrinsic
def log(typing: Any, value: Any) -> Any:
    """Return the logarithm of finite numbers above zero."""
    return _lanewise(_log, value)
