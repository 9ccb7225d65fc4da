"""Array operations that are written in LLVM's own code, as numba's loops for them are slow."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload

from aoi_gym.dynamics.jit.helpers import OPTIONS

_INLINED = {**OPTIONS, "forceinline": True}


def copy_block(source: Any, target: Any, start: Any, count: int) -> None:
    """Copy a slice between flat arrays of one type, which numba would do number by number."""
    target[start : start + count] = source[start : start + count]


@overload(copy_block, jit_options=_INLINED, strict=False)  # type: ignore[untyped-decorator]
def _compile_copy_block(source: Any, target: Any, start: Any, count: Any) -> Any:
    if source.dtype == target.dtype and source.layout == target.layout == "C":
        return lambda source, target, start, count: _memcpy(source, target, start, count)


@intrinsic  # type: ignore[untyped-decorator]
def _memcpy(_typing_context: Any, source: Any, target: Any, start: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        origin, destination = (
            builder.gep(context.make_array(array)(context, builder, value).data, [values[2]])
            for array, value in ((source, values[0]), (target, values[1]))
        )
        cgutils.raw_memcpy(builder, destination, origin, values[3], source.dtype.bitwidth // 8)

    return numba.void(source, target, numba.intp, numba.intp), generate


def affine_block(layer: Any, bias: Any, inputs: Any, outputs: Any, start: int, size: int) -> None:
    """Fill `size` outputs from `start` on, with all rows of the layer but its last.

    `size` must be a constant. The sums then stay in SIMD registers.
    """
    part = slice(start, start + size)
    outputs[part] = bias[part] + inputs[: len(layer) - 1] @ layer[:-1, part]


@overload(affine_block, jit_options=_INLINED, strict=False, prefer_literal=True)  # type: ignore[untyped-decorator]
def _compile_affine(layer: Any, bias: Any, inputs: Any, outputs: Any, start: Any, size: Any) -> Any:
    arrays = layer, bias, inputs, outputs
    is_packed = all(array.dtype == numba.float32 and array.layout == "C" for array in arrays)
    if is_packed and isinstance(size, numba.types.IntegerLiteral):
        return lambda layer, bias, inputs, outputs, start, size: _affine(
            (layer, bias, inputs, outputs), start, size
        )


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _affine(_typing_context: Any, arrays: Any, start: Any, size: Any) -> Any:
    vector = ir.VectorType(ir.FloatType(), size.literal_value)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        layer, bias, inputs, outputs = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(arrays, cgutils.unpack_tuple(builder, values[0]), strict=True)
        )

        def block(data: Any) -> Any:
            return builder.bitcast(builder.gep(data, [values[1]]), vector.as_pointer())

        rows, width = cgutils.unpack_tuple(builder, layer.shape)
        sums = cgutils.alloca_once_value(builder, builder.load(block(bias.data), align=4))
        zeros = ir.VectorType(cgutils.int32_t, vector.count)(None)
        with cgutils.for_range(builder, builder.sub(rows, rows.type(1))) as row:
            value = builder.load(builder.gep(inputs.data, [row.index]))
            first = builder.insert_element(vector(None), value, cgutils.int32_t(0))
            weights = block(builder.gep(layer.data, [builder.mul(row.index, width)]))
            factors = builder.shuffle_vector(first, first, zeros), builder.load(weights, align=4)
            product = builder.fmul(*factors, flags=["contract"])
            builder.store(builder.fadd(builder.load(sums), product, flags=["contract"]), sums)
        builder.store(builder.load(sums), block(outputs.data), align=4)

    return numba.void(arrays, numba.intp, size), generate
