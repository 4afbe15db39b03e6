"""A Numba type for 16 numbers that are computed at once, with the ordinary operators.

It is LLVM's own vector type, which LLVM lowers to whatever the processor has: one AVX-512 register, two of
AVX2, four of SSE or NEON. Kernels written with it do not depend on the auto-vectoriser's mood.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ensemble.stepper.noise import LANES

Vector = Any  # a value of type `Lanes`, in annotations
intrinsic: Any = extending.intrinsic  # callers leave out the typing context, which its stub does not know
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _broadcast(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, lanes.dtype), _INDEX(0))
    return _shuffle(builder, first, [0] * LANES)


def _define(operation: Any, on_floats: str, on_signed: str, on_unsigned: str) -> None:
    """An operator between two vectors, or between a vector and a scalar that takes the vector's type."""

    @type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda left, right: next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = signature.return_type
        operands = [
            _broadcast(context, builder, *pair, lanes) for pair in zip(values, signature.args, strict=True)
        ]
        if isinstance(lanes.dtype, types.Float):
            return getattr(builder, on_floats)(*operands, flags=["contract"])
        return getattr(builder, on_signed if lanes.dtype.signed else on_unsigned)(*operands)

    for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(operation, *kinds)(lower)


_define(operator.add, "fadd", "add", "add")
_define(operator.iadd, "fadd", "add", "add")
_define(operator.sub, "fsub", "sub", "sub")
_define(operator.mul, "fmul", "mul", "mul")
_define(operator.truediv, "fdiv", "", "")
_define(operator.xor, "", "xor", "xor")
_define(operator.lshift, "", "shl", "shl")
_define(operator.rshift, "", "ashr", "lshr")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    data = context.make_array(kind)(context, builder, values[0]).data
    offset = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(
        builder.gep(data, [offset]), context.get_value_type(Lanes(kind.dtype)).as_pointer()
    )


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """array.flat[offset : offset + 16] of a contiguous array, unchecked."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return Lanes(array.dtype)(array, offset), lower


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """array.flat[offset : offset + 16] = vector, unchecked."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, offset, Lanes(array.dtype)), lower


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """The value in every lane, in single precision."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _broadcast(context, builder, values[0], signature.args[0], signature.return_type)

    return Lanes(types.float32)(value), lower


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        for distance in 8, 4, 2, 1:
            value = builder.fadd(value, _shuffle(builder, value, [lane ^ distance for lane in range(LANES)]))
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), lower


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32"), values
        )

    return vector(vector), lower


def _conversion(instruction: str, dtype: Any) -> Any:
    def convert(typing: Any, vector: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(values[0], context.get_value_type(signature.return_type))

        return Lanes(dtype)(vector), lower

    return intrinsic(convert)


low_half = _conversion("trunc", types.int32)
to_float = _conversion("sitofp", types.float32)
float_bits = _conversion("bitcast", types.int32)
bits_float = _conversion("bitcast", types.float32)
