"""How numba compiles and caches the kernels; no code outside this folder compiles anything."""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, compiler, event, serialize
from numba.extending import overload_attribute

from aoi_gym.dynamics.jit.helpers import OPTIONS, helper
from aoi_gym.storage import write_atomically

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOTS = Path(__file__).parents[2:4]  # a checkout has agents/ and baselines/ in the second
_IMPORT = re.compile(rb"^from (aoi_gym\.[\w.]+) import (\([^)]*|.*)", re.MULTILINE)
# These read and write files. No kernel or constant comes from them, so edits there keep the cache.
_FILE_MODULES = (
    *(f"aoi_gym.scenario.{name}" for name in ("files", "link_logs", "loading")),
    "aoi_gym.storage",
)


def kernel(function: Function, **callees: Any) -> Function:
    """Compile a function that Python calls, and cache it on disk where that is possible.

    `callees` replace the global functions of those names. numba cannot cache a kernel that takes
    a function as an argument, but it can cache such a copy.
    """
    modules = [part.__module__ for part in (function, *callees.values())]
    if callees:
        names = [f"{callee.__module__}.{callee.__name__}" for callee in callees.values()]
        function = cast(
            Function, types.FunctionType(function.__code__, function.__globals__ | callees)
        )
        function.__qualname__ = "-".join([function.__name__, *names])
    compiled = numba.njit(function, **OPTIONS)
    if not function.__closure__ and (folder := _cache_folder(*modules)):
        compiled._cache = _CheckedCache(folder, function.__qualname__)
    return cast(Function, compiled)


class _CheckedCache(caching.NullCache):  # type: ignore[misc]
    """One file for each signature, with a checksum. Whatever goes wrong, numba compiles again.

    numba's own cache stops at a short file or a full disk, and runs garbled machine code.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    @property
    def cache_path(self) -> str:
        return str(self._folder)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        file = self._file(signature, context.codegen())
        with contextlib.suppress(Exception):
            checksum, _, content = file.read_bytes().partition(b"\n")
            if checksum == _checksum(file, content):
                stored_signature, parts = pickle.loads(content)
                if stored_signature == signature:  # two types can share a name
                    return compiler.CompileResult._rebuild(context, *parts)
        _activity().note_cold_cache()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        file = self._file(signature, result.codegen)
        content = serialize.dumps((signature, result._reduce()))
        with contextlib.suppress(OSError):
            write_atomically(file, _checksum(file, content) + b"\n" + content)

    def _file(self, signature: Any, codegen: Any) -> Path:
        key = self._name, signature, codegen.magic_tuple(), numba.__version__, sys.version
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._name.partition('-')[0]}-{digest}.nbc"


class _Stopwatch(event.Listener):  # type: ignore[misc]
    def on_start(self, _event: Any) -> None:
        _activity().count_compiler(1)

    def on_end(self, _event: Any) -> None:
        _activity().count_compiler(-1)


event.register("numba:compile", _Stopwatch())


def _activity() -> Any:
    from aoi_gym.progress import activity  # rich is slow to import, and a warm env needs none

    return activity


def _checksum(file: Path, content: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + content).hexdigest().encode()


def inlined(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, helper(function, forceinline=True))


def switch(function: Function) -> Function:
    """Mark a test of which fields of its argument are None. What it rules out is not compiled."""
    return cast(Function, helper(function, is_switch=True, forceinline=True))


def inlined_early(function: Function) -> Function:
    """Inline a helper before it is typed. Only such a helper can return a record."""
    return cast(Function, numba.njit(function, inline="always"))


def vectorised(function: Function) -> Function:
    """Compile a kernel's helper whose sums may be reordered for SIMD."""
    return cast(Function, helper(function, fastmath={"reassoc", "contract"}))


def alias_field(field: str, alias: str) -> None:
    """Let compiled code read this field of a named tuple under another name too."""

    # The body is inlined, but is first typed alone, where only `_nrt` lets it return an array.
    @overload_attribute(
        numba.types.NamedTuple, alias, jit_options={"_nrt": True}, inline="always", strict=False
    )  # type: ignore[untyped-decorator]
    def _read(owner: Any) -> Any:
        if {alias, field} & set(owner.fields):
            index = owner.fields.index(alias if alias in owner.fields else field)
            return lambda owner: owner[index]


@functools.cache
def _source(module: str) -> bytes:
    """The text of one of our modules, or nothing for any other name."""
    package, *parts = module.split(".")
    stems = [Path(root, *parts) for root in _ROOTS if package == "aoi_gym"]
    files = (file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py"))
    return next((file.read_bytes() for file in files if file.exists()), b"")


def _with_imports(*modules: str) -> list[str]:
    found = list(dict.fromkeys(modules))
    for module in found:
        for origin, names in _IMPORT.findall(_source(module)):
            named = [origin, *(origin + b"." + name for name in re.findall(rb"\w+", names))]
            new = (name for name in map(bytes.decode, named) if name not in found)
            found += [name for name in new if not name.startswith(_FILE_MODULES)]
    return found


@functools.cache
def _cache_folder(*modules: str) -> Path | None:
    """Name the cache after these modules and all that they import: numba sees one file only."""
    if not all(map(_source, modules)):
        return None  # other people's code may change unseen
    digest = hashlib.sha256(" ".join(modules).encode())
    digest.update(b"".join(map(_source, _with_imports(*modules))))
    try:
        home = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    except RuntimeError:  # the user has no home
        return None
    return Path(home).absolute() / "aoi-gym" / digest.hexdigest()[:16]
