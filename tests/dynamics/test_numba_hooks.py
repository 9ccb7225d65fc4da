"""`dynamics/jit/` uses private parts of numba. These fail if a new numba changes one of them."""

import ast
import errno
import os
import re
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core.errors import NumbaError

from aoi_gym.dynamics import jit
from aoi_gym.dynamics.jit.intrinsics import copy_block
from aoi_gym.policy.models.mlp import dense
from helpers import ROOT

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


def test_no_other_source_imports_the_compiler():
    """Asking whether a user's function is compiled is public, and compiles nothing."""
    files = [p for top in ("aoi_gym", "agents", "baselines") for p in ROOT.glob(f"{top}/**/*.py")]
    imports = {
        ast.unparse(node)
        for file in files
        if file.parent != ROOT / "aoi_gym/dynamics/jit"
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    found = {line for line in imports if re.search(r"\b(numba|llvmlite)\b", line)}
    assert found == {"from numba.extending import is_jitted"}


def first_of_tail(array):
    return array[1:][0]


def copy(source, target, start, count):
    copy_block(source, target, start, count)


def machine_code(function, *arguments):
    function(*arguments)
    return function.inspect_llvm(function.signatures[0])


@pytest.mark.parametrize("compiled", [jit.kernel, jit.inlined, jit.vectorised])
def test_kernels_count_no_references(compiled):
    callee = compiled(first_of_tail)
    caller = jit.kernel(lambda array: callee(array))
    assert "NRT_decref" not in machine_code(caller, np.ones(2))
    assert caller(np.arange(2.0)) == callee(np.arange(2.0)) == 1


class Parts(NamedTuple):
    extra: np.ndarray | None


@jit.switch
def has_extra(parts):
    return parts.extra is not None


def test_a_helper_is_compiled_once_and_without_what_a_switch_rules_out():
    @jit.inlined
    def read(parts, place):
        return parts.extra[place] if has_extra(parts) else -1.0  # None has no items

    caller = jit.kernel(lambda parts: read(parts, 0) + read(parts, 1))
    assert (caller(Parts(None)), len(read.signatures)) == (-2, 1)
    assert caller(Parts(np.array([2.0, 3.0]))) == 5


@pytest.mark.parametrize("width", [1, 7, 8, 32, 75])
def test_a_dense_layer_of_any_width_is_the_matrix_product(width):
    rng, outputs = np.random.default_rng(0), np.full(width + 1, 9, np.float32)
    layer, inputs = rng.random((6, width), np.float32), rng.random(20, np.float32)
    apply_layer(layer, inputs, outputs)
    assert outputs == pytest.approx([*(inputs[:5] @ layer[:5] + layer[5]), 9], rel=1e-5)


@jit.kernel
def apply_layer(layer, inputs, outputs):
    dense(layer, layer[-1], inputs, outputs)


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


@pytest.fixture
def call_afresh(tmp_path, monkeypatch):
    """Call a small kernel as a new process would, and say whether it came from the cache."""
    monkeypatch.setattr(jit, "_cache_folder", lambda *modules: tmp_path / "cache")

    def call(dtype=np.float64):
        compiled = jit.kernel(first_of_tail)
        assert compiled(np.array([3, 4], dtype)) == 4
        return "loaded" if compiled.stats.cache_hits else "compiled"

    return call


def garble_machine_code(content):
    """Keep the length, so that the file still unpickles."""
    magic = re.search(rb"\x7fELF|\xcf\xfa\xed\xfe", content)
    start = (magic.start() if magic else len(content) // 4) + 64
    return content[:start] + b"\xcc" * 200 + content[start + 200 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: bytes(len(content)),
        garble_machine_code,
    ],
    ids=["empty", "truncated", "zeroed", "garbled"],
)
def test_a_damaged_cache_is_compiled_again_and_healed(call_afresh, damage):
    assert call_afresh() == "compiled"
    (file,) = Path("cache").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [call_afresh(), call_afresh()] == ["compiled", "loaded"]


def test_one_signature_never_runs_the_code_of_another(call_afresh):
    assert [call_afresh(np.int8), call_afresh(np.float64)] == ["compiled"] * 2
    one, other = Path("cache").iterdir()
    other.write_bytes(one.read_bytes())
    assert sorted([call_afresh(np.int8), call_afresh(np.float64)]) == ["compiled", "loaded"]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_is_read_and_not_written(call_afresh, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    call_afresh()
    monkeypatch.setattr(os, "fsync", refuse)
    assert [call_afresh(), call_afresh(np.int8)] == ["loaded", "compiled"]
    assert len(list(Path("cache").iterdir())) == 1


def test_code_from_outside_the_package_is_never_cached():
    assert jit.kernel(first_of_tail).stats.cache_path is None
