"""Eight numbers at a time, or sixteen in single precision, for compiled kernels.

Numba vectorises neither `exp` nor loops as short as a row of a small matrix. These intrinsics state
the vectors outright. LLVM splits them to suit the processor, so nothing here depends on one. They
cannot be called from Python.

Rows are padded to whole vectors and must be contiguous. Indices are not checked.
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

WIDTH, SINGLE_WIDTH = 8, 16
_FUSE = ("contract",)  # also stops Numba from adding flags that would reorder exact steps


class _Lanes(types.Type):
    """A vector of one precision, with the lengths of the series that reach that precision."""

    def __init__(self, dtype: Any, exp_terms: int, log_terms: int, limits: tuple[int, int]) -> None:
        self.dtype, self.exp_terms, self.log_terms = dtype, exp_terms, log_terms
        self.limits, self.info = limits, np.finfo(dtype.name)
        self.width = 64 * WIDTH // dtype.bitwidth
        self.floats = ir.VectorType(
            ir.DoubleType() if self.width == WIDTH else ir.FloatType(), self.width
        )
        self.integers = ir.VectorType(ir.IntType(dtype.bitwidth), self.width)
        super().__init__(name=f"Lanes({dtype})")

    def constant(self, value: float) -> Any:
        kind = self.integers if isinstance(value, int) else self.floats
        return ir.Constant(kind, [value] * self.width)


_DOUBLE = _Lanes(types.float64, 13, 10, (-300, 100))
_SINGLE = _Lanes(types.float32, 6, 4, (-80, 80))


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, kind.floats)


def _lanes_of(array: Any) -> _Lanes:
    return _DOUBLE if array.dtype == types.float64 else _SINGLE


def _widen(builder: Any, value: Any, width: int) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    first = builder.insert_element(blank, value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), width), [0] * width)
    return builder.shuffle_vector(first, first, zeros)


def _address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    kind, index_kinds = signature.args[:2]
    index = [
        context.cast(builder, value, given, types.intp)
        for value, given in zip(cgutils.unpack_tuple(builder, args[1]), index_kinds, strict=True)
    ]
    array = context.make_array(kind)(context, builder, args[0])
    address = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(address, pointee.as_pointer())


@intrinsic
def width_of(typing: Any, array: Any) -> Any:
    """Return how many of an array's entries make a vector."""
    width = _lanes_of(array).width
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, width)


@intrinsic
def zeros_for(typing: Any, array: Any) -> Any:
    """Return a vector of zeros in an array's precision."""
    lanes = _lanes_of(array)
    return lanes(array), lambda *_: lanes.constant(0.0)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return the entries from the tuple `index` onward."""
    lanes = _lanes_of(array)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, lanes.floats), align=4)

    return lanes(array, index), emit


@intrinsic
def repeat(typing: Any, array: Any, index: Any) -> Any:
    """Return one entry in every lane. A complex entry is two singles, which then take turns."""
    lanes, whole = _lanes_of(array), _SINGLE if array.dtype == types.float32 else _DOUBLE

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, whole.floats.element)
        entries = _widen(builder, builder.load(address, align=4), whole.width)
        return builder.bitcast(entries, lanes.floats)

    return lanes(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Overwrite the entries from the tuple `index` onward."""
    lanes = _lanes_of(array)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, lanes.floats), align=4)
        return context.get_dummy_value()

    return types.void(array, index, lanes), emit


def _lanewise(compute: Callable[..., Any], *kinds: Any) -> Any:
    """Return the signature and code of an operation whose plain numbers fill every lane."""
    lanes = _SINGLE if _SINGLE in kinds else _DOUBLE

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = (a if a.type == lanes.floats else _widen(builder, a, lanes.width) for a in args)
        return compute(builder, lanes, *vectors)

    return lanes(*(lanes if isinstance(kind, _Lanes) else lanes.dtype for kind in kinds)), emit


def _define(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _lanewise(lambda ir_, _, u, v: getattr(ir_, instruction)(u, v, flags=_FUSE), a, b)

    def implement(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202  (Numba compares)
        is_ours = isinstance(a, _Lanes) or isinstance(b, _Lanes)
        return (lambda a, b: apply(a, b)) if is_ours else None

    overload(function, inline="always")(implement)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def filled(typing: Any, value: Any) -> Any:
    """Return a number in every lane, in double precision."""
    return _lanewise(lambda builder, lanes, vector: vector, value)


@intrinsic
def where_known(typing: Any, test: Any, value: Any) -> Any:
    """Return `value`, with zero wherever `test` is NaN."""

    def compute(builder: Any, lanes: _Lanes, test: Any, value: Any) -> Any:
        return builder.select(builder.fcmp_ordered("ord", test, test), value, lanes.constant(0.0))

    return _lanewise(compute, test, value)


@intrinsic
def at_most(typing: Any, value: Any, limit: Any) -> Any:
    """Return the lesser of the two; NaN stays NaN."""

    def compute(builder: Any, lanes: _Lanes, value: Any, limit: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", value, limit), limit, value)

    return _lanewise(compute, value, limit)


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """Return the sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_element(args[0], ir.IntType(32)(i)) for i in range(value.width)]
        while half := len(parts) // 2:
            parts = [builder.fadd(parts[i], parts[i + half], flags=_FUSE) for i in range(half)]
        return parts[0]

    return value.dtype(value), emit


def _add_product(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(a, builder.fmul(b, c, flags=_FUSE), flags=_FUSE)


def _polynomial(builder: Any, lanes: _Lanes, x: Any, coefficients: list[float]) -> Any:
    """Estrin's scheme, whose steps do not wait for one another as Horner's do."""
    terms = [lanes.constant(c) for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [_add_product(builder, a, b, x) for a, b in pairs] + terms[len(terms) // 2 * 2 :]
        x = builder.fmul(x, x, flags=_FUSE)
    return terms[0]


def _exp(builder: Any, lanes: _Lanes, x: Any) -> Any:
    constant, digits = lanes.constant, lanes.info.nmant
    for comparison, limit in zip("<>", map(float, lanes.limits), strict=True):  # NaN passes both
        beyond = builder.fcmp_ordered(comparison, x, constant(limit))
        x = builder.select(beyond, constant(limit), x)
    rounder = constant(1.5 * 2.0**digits)  # adding it leaves the nearest integer in the lowest bits
    rounded = _add_product(builder, rounder, x, constant(1.0 / math.log(2.0)))
    power = builder.fsub(rounded, rounder, flags=_FUSE)
    for part in (math.log(2.0), 2.3190468138462996e-17)[: 1 + (lanes == _DOUBLE)]:
        x = _add_product(builder, x, power, constant(-part))
    terms = [1.0 / math.factorial(k) for k in range(lanes.exp_terms)]
    series = _polynomial(builder, lanes, x, terms)
    exponent = builder.shl(builder.bitcast(rounded, lanes.integers), constant(digits))
    exponent = builder.add(exponent, builder.bitcast(constant(1.0), lanes.integers))
    return builder.fmul(series, builder.bitcast(exponent, lanes.floats), flags=_FUSE)


def _log(builder: Any, lanes: _Lanes, x: Any) -> Any:
    # x = 2^power m, with m between sqrt(1/2) and sqrt(2); log m = 2 artanh((m - 1) / (m + 1))
    constant, bits = lanes.constant, builder.bitcast(x, lanes.integers)
    one, digits = constant(1.0), constant(lanes.info.nmant)
    lowest = int(np.array(math.sqrt(0.5), lanes.info.dtype).view(f"int{lanes.info.bits}"))
    power = builder.ashr(builder.sub(bits, constant(lowest)), digits)
    m = builder.bitcast(builder.sub(bits, builder.shl(power, digits)), lanes.floats)
    above, below = builder.fsub(m, one, flags=_FUSE), builder.fadd(m, one, flags=_FUSE)
    ratio = builder.fdiv(above, below, flags=_FUSE)
    square = builder.fmul(ratio, ratio, flags=_FUSE)
    terms = [2.0 / (2 * k + 1) for k in range(lanes.log_terms)]
    whole = builder.fmul(builder.sitofp(power, lanes.floats), constant(math.log(2.0)), flags=_FUSE)
    return _add_product(builder, whole, ratio, _polynomial(builder, lanes, square, terms))


@intrinsic
def exp(typing: Any, value: Any) -> Any:
    """Return the exponential, with the argument held between -300 and 100, or within 80."""
    return _lanewise(_exp, value)


@intrinsic
def log(typing: Any, value: Any) -> Any:
    """Return the logarithm of finite numbers above zero."""
    return _lanewise(_log, value)
