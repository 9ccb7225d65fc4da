"""How kernels are compiled and cached."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

import aoi_gym

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so reference counting (_nrt) is off; it would dominate a slot's time.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    folder = _cache_folder()
    if folder is None:
        return cast(Function, numba.njit(function, **OPTIONS))
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return cast(Function, numba.njit(function, cache=True, **OPTIONS))
    finally:
        numba.config.CACHE_DIR = users_folder


def inlined(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(function, forceinline=True, **OPTIONS))


def vectorised(function: Function) -> Function:
    """Compile a kernel's helper whose sums may be reordered for SIMD."""
    return cast(Function, numba.njit(function, fastmath={"reassoc", "contract"}, **OPTIONS))


@functools.cache
def _cache_folder() -> Path | None:
    """Name the cache after all compiled source: numba itself misses edits in a callee's file."""
    root = Path(aoi_gym.__file__).parent
    sources = [*root.glob("*/*.py")]
    for name in ("agents", "baselines"):
        sources += [] if (root / name).is_dir() else root.parent.glob(f"{name}/*.py")
    digest = hashlib.sha256()
    for path in sorted(sources):
        source = path.read_bytes()
        if path.parent.name == "dynamics" or b"aoi_gym.dynamics.jit" in source:
            digest.update(source)
    try:
        home = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(home) / "aoi-gym" / digest.hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder
