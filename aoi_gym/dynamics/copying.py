"""A block copy for kernels, where numba would copy a short run one number at a time."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from aoi_gym.dynamics.jit import OPTIONS


def copy_block(source: NDArray[Any], target: NDArray[Any], start: int, count: int) -> None:
    """Copy a slice between separate flat arrays. A constant `count` compiles to SIMD moves."""
    target[start : start + count] = source[start : start + count]


@overload(copy_block, jit_options={**OPTIONS, "forceinline": True})  # type: ignore[untyped-decorator]
def _compile_copy_block(source: Any, target: Any, start: Any, count: Any) -> Any:
    if source.dtype != target.dtype or not source.layout == target.layout == "C":
        return None

    def copy(source: Any, target: Any, start: Any, count: Any) -> None:
        _memcpy(source, target, start, count)

    return copy


@intrinsic  # type: ignore[untyped-decorator]
def _memcpy(_typing_context: Any, source: Any, target: Any, start: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        origin, destination = (
            builder.gep(context.make_array(array)(context, builder, value).data, [values[2]])
            for array, value in ((source, values[0]), (target, values[1]))
        )
        cgutils.raw_memcpy(builder, destination, origin, values[3], source.dtype.bitwidth // 8)

    return types.void(source, target, types.intp, types.intp), generate
