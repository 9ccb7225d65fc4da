"""Telling the user's own code from installed code, and what in it a sweep cannot follow."""

import dis
import functools
import os
import site
import sys
import sysconfig
from pathlib import Path
from types import CodeType

import aoi_gym.agents
import aoi_gym.baselines

PACKAGE_FOLDERS = tuple(
    Path(str(package.__file__)).parent for package in (aoi_gym, aoi_gym.agents, aoi_gym.baselines)
)
# These open files through Python, where a sweep sees it. Each cell records their versions.
KNOWN_LIBRARIES = {
    "cloudpickle": "cloudpickle",
    "cvxpy": "cvxpy",
    "gymnasium": "gymnasium",
    "joblib": "joblib",
    "numba": "numba",
    "numpy": "numpy",
    "pandas": "pandas",
    "sb3_contrib": "sb3-contrib",
    "scipy": "scipy",
    "sklearn": "scikit-learn",
    "stable_baselines3": "stable-baselines3",
    "torch": "torch",
    "yaml": "pyyaml",
}
_UNSEEN_MODULES = {"ctypes", "dbm", "http", "shelve", "socket", "sqlite3", "subprocess", "urllib"}
# Code that has all the names of one of these may read something without opening a file in Python.
_UNSEEN_CALLS = (
    *("environ", "getenv", "system", "popen", "import_module", "__import__"),
    *("make_policy", "load_agent"),
    *("exists", "isfile", "is_file", "isdir", "is_dir", "stat", "getmtime"),
    *("jit.load", "from_file", "read_hdf", "read_parquet", "read_feather"),
)


@functools.cache
def _installed_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), *map(str, PACKAGE_FOLDERS)]
    return tuple(os.path.realpath(folder) + os.sep for folder in folders)


@functools.lru_cache(4096)
def is_installed(path: str) -> bool:
    """Whether a file or folder belongs to Python, to an installed library or to aoi-gym."""
    is_frozen = path.startswith("<frozen")
    return is_frozen or (os.path.realpath(path) + os.sep).startswith(_installed_folders())


def is_own_module(name: str) -> bool:
    """A script, a notebook and a module that was run from its path count as the user's too."""
    top = name.partition(".")[0]
    names = getattr(sys.modules.get(top), "__dict__", {})
    place = names.get("__file__") or next(iter(names.get("__path__") or ()), None)
    if place:
        return not is_installed(place)
    return top not in sys.stdlib_module_names and (not names or top.endswith("main__"))


def unseen_in_library(name: str) -> set[str]:
    """The library's name, if what it reads cannot be followed."""
    top = name.partition(".")[0]
    is_known = top in sys.stdlib_module_names or top in KNOWN_LIBRARIES or top == "aoi_gym"
    return set() if is_known and top not in _UNSEEN_MODULES else {top}


def names_in(code: CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for part in inner for name in names_in(part))]


def unseen_in_code(code: CodeType) -> set[str]:
    names = set(names_in(code))
    return {call for call in _UNSEEN_CALLS if names.issuperset(call.split("."))}


def imports_in(code: CodeType) -> set[str]:
    """The modules that the code may import, in its functions too."""
    found = {step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"}
    return found.union(*(imports_in(part) for part in code.co_consts if isinstance(part, CodeType)))


def unseen_imports(names: set[str]) -> set[str]:
    """Of these imports, the libraries that were loaded and cannot be followed."""
    loaded = (name for name in names if name in sys.modules and not is_own_module(name))
    return set().union(*map(unseen_in_library, loaded))
