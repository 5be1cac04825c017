"""Short vectors for Numba kernels, which LLVM maps to whatever registers the CPU has.

Importing Numba is slow, so only kernels import this module, and they are imported when they are needed. Vectors
take ``+ - * /`` with each other and with numbers. Arrays must be C-contiguous: they are read as if flat, and no
bound is checked. Widths should be powers of two.

Numba's cache does not notice a change to this file, so delete the ``*.nbi`` files after one.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir  # type: ignore[import-untyped]
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

_INDEX = ir.IntType(32)


def kernel(function: Callable[..., None]) -> Any:
    """Compile at the first call. The code is kept beside the source, or else in the user's cache folder."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither can be written
        return numba.njit(**options)(function)


class _Lanes(numba.types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"{dtype}x{width}")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.width))


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Give the arguments as vectors like the result. A number fills all lanes."""
    kind, vectors = signature.return_type, []
    blank = context.get_value_type(kind)(ir.Undefined)
    for value, given in zip(values, signature.args, strict=True):
        if given != kind:
            first = builder.insert_element(blank, context.cast(builder, value, given, kind.dtype), _INDEX(0))
            value = builder.shuffle_vector(first, blank, ir.VectorType(_INDEX, kind.width)(None))
        vectors.append(value)
    return vectors


def _first_vector(*kinds: Any) -> _Lanes | None:
    return next((kind for kind in kinds if isinstance(kind, _Lanes)), None)


def _define(instruction: str, *operators: Any) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_vectors(context, builder, signature, values), flags=["contract"])

    for each in operators:
        type_callable(each)(lambda context: lambda left, right: _first_vector(left, right))
        for kinds in ((_Lanes, _Lanes), (_Lanes, numba.types.Number), (numba.types.Number, _Lanes)):
            lower_builtin(each, *kinds)(lower)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: _Lanes | None = None) -> Any:
    """Point at an entry of the first argument, which the second counts."""
    entry = builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])
    return builder.bitcast(entry, context.get_value_type(kind).as_pointer()) if kind else entry


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, at: Any, width: Any) -> Any:
    """Read ``width`` entries, a constant, from the flat position ``at``."""
    kind = _Lanes(array.dtype, width.literal_value)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, kind), align=4)

    return kind(array, numba.intp, width), lower


@intrinsic
def entry(typing: Any, array: Any, at: Any) -> Any:
    """Read one number."""
    return array.dtype(array, numba.intp), lambda *call: call[1].load(_address(*call))


@intrinsic
def store(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, vector), align=4)

    return numba.void(array, numba.intp, vector), lower


@intrinsic(prefer_literal=True)
def gather(typing: Any, array: Any, at: Any, stride: Any, width: Any) -> Any:
    """Read ``width`` entries that lie ``stride`` apart."""
    kind = _Lanes(array.dtype, width.literal_value)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, address = context.get_value_type(kind)(ir.Undefined), _address(context, builder, signature, values)
        for lane in range(kind.width):
            vector = builder.insert_element(vector, builder.load(address), _INDEX(lane))
            address = builder.gep(address, [values[2]])
        return vector

    return kind(array, numba.intp, numba.intp, width), lower


@intrinsic(prefer_literal=True)
def zeros(typing: Any, array: Any, width: Any) -> Any:
    """Give zeros of an array's type."""
    kind = _Lanes(array.dtype, width.literal_value)
    return kind(array, width), lambda context, *_: context.get_value_type(kind)(None)


def _choice(comparison: str) -> Any:
    def choose(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first, second, *outcomes = _vectors(context, builder, signature, values)
            return builder.select(builder.fcmp_ordered(comparison, first, second), *outcomes)

        return (kind := _first_vector(left, right)) and (kind(left, right, then, otherwise), lower)

    return intrinsic(choose)


if_above, if_equal = _choice(">"), _choice("==")  # (left, right, then, otherwise), lane by lane
