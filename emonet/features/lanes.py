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
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

_INDEX = ir.IntType(32)

# An intrinsic below receives the types of its arguments. It returns its signature, and a function ``lower`` that
# emits its LLVM instructions through ``builder``.


def kernel(function: Callable[..., None]) -> Any:
    """Compile at the first call. The code is kept beside the source, or else in the user's cache folder."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither can be written
        return numba.njit(**options)(function)


class _Lanes(numba.types.Type):
    """Numba's type for a vector of ``width`` numbers."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"{dtype}x{width}")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    """Tells Numba to hold ``_Lanes`` in an LLVM vector."""

    def __init__(self, manager: Any, kind: _Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Give the arguments as vectors like the result. A number fills all lanes."""
    kind = signature.return_type
    blank = context.get_value_type(kind)(ir.Undefined)
    vectors = []
    for value, value_type in zip(values, signature.args, strict=True):
        if value_type != kind:
            number = context.cast(builder, value, value_type, kind.dtype)
            in_first_lane = builder.insert_element(blank, number, _INDEX(0))
            all_zero_indices = ir.VectorType(_INDEX, kind.width)(None)
            value = builder.shuffle_vector(in_first_lane, blank, all_zero_indices)
        vectors.append(value)
    return vectors


def _vector_type(left: Any, right: Any) -> _Lanes | None:
    """Give the type of whichever operand is a vector. None tells Numba that the operation is not ours."""
    for kind in (left, right):
        if isinstance(kind, _Lanes):
            return kind
    return None


def _define(instruction: str, *operators: Any) -> None:
    """Let Python's ``operators`` on vectors compile to an LLVM ``instruction``."""

    def make_typer(context: Any) -> Any:
        return _vector_type

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = _vectors(context, builder, signature, values)
        return getattr(builder, instruction)(left, right, flags=["contract"])  # allows fused multiply-adds

    for python_operator in operators:
        type_callable(python_operator)(make_typer)
        for kinds in ((_Lanes, _Lanes), (_Lanes, numba.types.Number), (numba.types.Number, _Lanes)):
            lower_builtin(python_operator, *kinds)(lower)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: _Lanes | None = None) -> Any:
    """Point at ``array[at]``, for ``values`` that start with those two. With ``kind``, point at a vector there."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    pointer = builder.gep(array.data, [values[1]])
    if kind is None:
        return pointer
    return builder.bitcast(pointer, context.get_value_type(kind).as_pointer())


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

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values))

    return array.dtype(array, numba.intp), lower


@intrinsic
def store(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    """Write a vector at the flat position ``at``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, vector), align=4)

    return numba.void(array, numba.intp, vector), lower


@intrinsic(prefer_literal=True)
def gather(typing: Any, array: Any, at: Any, stride: Any, width: Any) -> Any:
    """Read ``width`` entries that lie ``stride`` apart."""
    kind = _Lanes(array.dtype, width.literal_value)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(kind)(ir.Undefined)
        address = _address(context, builder, signature, values)
        for lane in range(kind.width):
            vector = builder.insert_element(vector, builder.load(address), _INDEX(lane))
            address = builder.gep(address, [values[2]])
        return vector

    return kind(array, numba.intp, numba.intp, width), lower


@intrinsic(prefer_literal=True)
def zeros(typing: Any, array: Any, width: Any) -> Any:
    """Give zeros of an array's type."""
    kind = _Lanes(array.dtype, width.literal_value)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_value_type(kind)(None)

    return kind(array, width), lower


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    """Give the square root of each lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[0].type
        name = f"llvm.sqrt.v{vector.width}f{vector.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(function, values)

    return vector(vector), lower


def _choice(comparison: str) -> Any:
    """Make the intrinsic for ``then if left <comparison> right else otherwise``, lane by lane."""

    def choose(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first, second, *outcomes = _vectors(context, builder, signature, values)
            return builder.select(builder.fcmp_ordered(comparison, first, second), *outcomes)

        kind = _vector_type(left, right)
        if kind is None:
            return None
        return kind(left, right, then, otherwise), lower

    return intrinsic(choose)


if_above = _choice(">")
if_equal = _choice("==")
