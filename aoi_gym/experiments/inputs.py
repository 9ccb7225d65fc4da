"""Watching which modules and files a user's policy reads while its cell runs."""

import contextlib
import functools
import hashlib
import importlib.machinery
import importlib.util
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aoi_gym.experiments import own_code

_SYSTEM_FOLDERS = ("/dev/", "/proc/", "/sys/")
_NUMBA_CACHE = (".nbi", ".nbc")
_NOT_READING = os.O_WRONLY | os.O_TRUNC | os.O_EXCL


@dataclass
class Inputs:
    files: dict[str, str | None] = field(default_factory=dict)  # each one's digest when first read
    imports: set[str] = field(default_factory=set)
    unseen: set[str] = field(default_factory=set)


_watching: list[Inputs] = []


def digest_of(path: str) -> str | None:
    """Of a file's content or of the names in a folder; None if there is nothing to read."""
    place = Path(path)
    with contextlib.suppress(OSError, ValueError):
        if place.is_dir():
            names = sorted(entry.name for entry in place.iterdir())
            return hashlib.sha256(ascii(names).encode()).hexdigest()
        if place.is_file():
            with place.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


@contextlib.contextmanager
def watched(inputs: Inputs) -> Iterator[None]:
    """Note in `inputs` what the block reads.

    It imports the user's modules afresh, or what they read for an earlier cell would be missed.
    """
    _install_hook()
    earlier = _forget_own_modules()
    _watching.append(inputs)
    try:
        yield
    finally:
        _watching.remove(inputs)
        inputs.unseen |= own_code.unseen_imports(inputs.imports) | _compiled_own_packages()
        _forget_own_modules()
        sys.modules.update(earlier)


def _own_modules() -> list[str]:
    tops = {name.partition(".")[0] for name in list(sys.modules)} - {"__main__", "__mp_main__"}
    own = {top for top in tops if top in sys.modules and own_code.is_own_module(top)}
    return [name for name in list(sys.modules) if name.partition(".")[0] in own]


def _compiled_own_packages() -> set[str]:
    """These cannot be imported twice, and their reads are not seen."""
    files = {name: getattr(sys.modules[name], "__file__", None) or "" for name in _own_modules()}
    suffixes = tuple(importlib.machinery.EXTENSION_SUFFIXES)
    return {name.partition(".")[0] for name, file in files.items() if file.endswith(suffixes)}


def _forget_own_modules() -> dict[str, Any]:
    kept = _compiled_own_packages()
    return {n: sys.modules.pop(n) for n in _own_modules() if n.partition(".")[0] not in kept}


@functools.cache
def _install_hook() -> None:
    sys.addaudithook(_on_event)  # it cannot be removed, so it idles while nothing is watched


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if not _watching:
        return
    if event == "open":
        path, _, flags = arguments
        is_read = not isinstance(path, int) and not flags & _NOT_READING
        if is_read and not os.path.isdir(path):  # noqa: PTH112 (it takes bytes, and never raises)
            _note(path)
    elif event in ("os.listdir", "os.scandir"):
        is_import = "importlib" in sys._getframe(1).f_code.co_filename
        if not is_import and not isinstance(arguments[0], int):
            _note(arguments[0] or ".")
    elif event == "exec" and getattr(arguments[0], "co_filename", None) in _watching[-1].files:
        _watching[-1].imports |= own_code.imports_in(arguments[0])
        _watching[-1].unseen |= own_code.unseen_in_code(arguments[0])


def _note(given: Any) -> None:
    path, files = str(Path.cwd() / os.fsdecode(given)), _watching[-1].files
    if path.endswith(".pyc"):
        with contextlib.suppress(ValueError):
            path = importlib.util.source_from_cache(path)
    if path in files or path.startswith(_SYSTEM_FOLDERS) or path.endswith(_NUMBA_CACHE):
        return
    if not own_code.is_installed(path):
        files[path] = None  # taking the digest opens the file too
        files[path] = digest_of(path)
