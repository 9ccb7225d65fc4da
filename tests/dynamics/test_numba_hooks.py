"""`dynamics/jit.py` uses private parts of numba. These fail if a new numba changes one of them."""

import numba
import numpy as np
import pytest
from numba.core.errors import NumbaError

from aoi_gym.dynamics import jit

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


def first_of_tail(array):
    return array[1:][0]


def copy(source, target, start, count):
    jit.copy_block(source, target, start, count)


def machine_code(function, *arguments):
    function(*arguments)
    return function.inspect_llvm(function.signatures[0])


@pytest.mark.parametrize("compiled", [jit.kernel, jit.inlined, jit.vectorised])
def test_kernels_count_no_references(compiled):
    assert "NRT_decref" not in machine_code(compiled(first_of_tail), np.ones(2))


def test_plain_numba_does_count_them_so_the_check_above_can_fail():
    assert "NRT_decref" in machine_code(numba.njit(first_of_tail), np.ones(2))


@pytest.mark.parametrize("dtype", [np.int8, np.float32, np.float64])
def test_copy_block_copies_its_slice_as_one_block_and_nothing_else(dtype):
    compiled, source = jit.kernel(copy), np.arange(1, 41, dtype=dtype)
    for start, count in (0, 0), (0, 40), (3, 16), (39, 1):
        target, expected = np.zeros((2, 40), dtype)
        compiled(source, target, np.uint32(start), count)
        expected[start : start + count] = source[start : start + count]
        assert target.tolist() == expected.tolist()
    assert "llvm.memcpy" in machine_code(compiled, source, target, np.uint32(0), 0)


@pytest.mark.parametrize("source", [np.ones(4, np.float32), np.ones(8)[::2]], ids=["type", "gaps"])
def test_copy_block_refuses_arrays_whose_bytes_do_not_line_up(source):
    with pytest.raises(NumbaError):
        jit.kernel(copy)(source, np.zeros(4), 0, 4)


def test_a_kernel_is_cached_in_our_folder_and_the_users_setting_is_restored():
    from aoi_gym.dynamics.streams import draw_pair

    before = numba.config.CACHE_DIR
    cache = jit.kernel(draw_pair.py_func).stats.cache_path
    assert cache.startswith(str(jit._cache_folder("aoi_gym.dynamics.streams")))
    assert before == numba.config.CACHE_DIR


def test_code_from_outside_the_package_is_never_cached():
    assert jit.kernel(first_of_tail).stats.cache_path is None
