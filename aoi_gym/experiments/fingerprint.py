"""A digest of a policy as it is in memory: its values, its code, and all that the code refers to.

A pickle will not do. It differs from one process to the next, and holds only the name of whatever
comes from another module.
"""

import hashlib
import types
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
from numba.extending import is_jitted

from aoi_gym.experiments import own_code
from aoi_gym.simulation.index_policy import IndexPolicy
from aoi_gym.simulation.index_rule import IndexRule

_PLAIN = (type(None), type(...), bool, int, float, complex, str)
# What Python notes on a class or a module by itself.
_BOOKKEEPING = {
    *("__builtins__", "__cached__", "__dict__", "__firstlineno__", "__loader__", "__path__"),
    *("__slotnames__", "__spec__", "__warningregistry__", "__weakref__", "_abc_impl"),
}


@dataclass(frozen=True)
class Fingerprint:
    digest: str
    imports: frozenset[str] = frozenset()  # that its functions make when they are called
    unseen: frozenset[str] = frozenset()  # what it uses that may change without the digest


def fingerprint(policy: object) -> Fingerprint:
    """Equal for equal functions, closures, classes and objects, in whichever process."""
    walk = _Walk()
    try:
        walk.add(policy)
    except Exception as error:  # an object's own __reduce__ may raise anything
        walk.unseen.add(f"a value that cannot be compared ({type(error).__name__})")
    return Fingerprint(walk.hash.hexdigest(), frozenset(walk.imports), frozenset(walk.unseen))


class _Walk:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.imports: set[str] = set()
        self.unseen: set[str] = set()
        self._met: dict[int, tuple[int, object]] = {}  # holds each value, so that no id is reused

    def add(self, value: Any) -> None:
        kind = type(value)
        if kind in _PLAIN:
            self.hash.update(f"{value!a},".encode())
        elif kind in (bytes, bytearray):
            self.hash.update(b"bytes" + hashlib.sha256(value).digest())
        elif id(value) in self._met:
            self.hash.update(b"@%d," % self._met[id(value)][0])
        else:
            if kind not in (tuple, frozenset):  # whether equal constants are shared is an accident
                self._met[id(value)] = len(self._met), value
            self.hash.update(f"{kind.__name__}(".encode())
            for part in self._parts(value):
                self.add(part)
            self.hash.update(b")")

    def _parts(self, value: Any) -> Any:
        kind = type(value)
        if kind in (tuple, list):
            return value
        if kind is dict:
            return value.items()
        if kind in (set, frozenset):
            return sorted(value, key=repr)
        if kind is np.ndarray and not value.dtype.hasobject:
            fields = value.dtype.names  # taken one by one, since the padding between is arbitrary
            content = [value[name] for name in fields] if fields else value.tobytes()
            return str(value.dtype), value.shape, content
        if kind is types.CodeType:
            counts = value.co_argcount, value.co_kwonlyargcount, value.co_exceptiontable
            return value.co_code, value.co_consts, value.co_names, value.co_varnames, counts
        if kind is types.FunctionType:
            return self._function(value)
        if isinstance(value, types.ModuleType):
            return self._namespace(value, value.__name__)
        if isinstance(value, type):
            return self._namespace(value, value.__module__)
        if kind is IndexRule:
            return value.function, value.options, value.compiled
        if kind is IndexPolicy:
            return value.function, value.compiled
        if is_jitted(value):
            return value.py_func, value.targetoptions
        if kind.__module__.startswith("torch") and hasattr(value, "detach"):
            return (value.detach().cpu().numpy(),)  # a tensor's pickle holds its address
        return self._reduced(value)

    def _function(self, function: types.FunctionType) -> Iterator[Any]:
        code, scope = function.__code__, function.__globals__
        yield function.__qualname__
        if own_code.is_installed(code.co_filename):
            yield self._library(scope.get("__name__", ""))
            if "<locals>" not in code.co_qualname:
                return
        else:
            self.imports |= own_code.imports_in(code)
            self.unseen |= own_code.unseen_in_code(code)
            yield {name: scope[name] for name in own_code.names_in(code) if name in scope}
        yield code, function.__defaults__, function.__kwdefaults__, vars(function)
        yield [cell.cell_contents for cell in function.__closure__ or ()]

    def _namespace(self, value: Any, module: str) -> Iterator[Any]:
        yield value.__name__
        if own_code.is_own_module(module):
            yield getattr(value, "__bases__", ())
            yield {name: part for name, part in vars(value).items() if name not in _BOOKKEEPING}
        else:
            yield self._library(module)

    def _reduced(self, value: Any) -> Iterator[Any]:
        reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):  # it is known by its name, as a built-in or cached function is
            module = getattr(value, "__module__", None) or type(value).__module__
            yield reduced, getattr(value, "__wrapped__", None)
            if not own_code.is_own_module(module):
                yield self._library(module)
            elif not hasattr(value, "__wrapped__"):
                self.unseen.add(f"{module}.{reduced}")
        else:
            yield from (list(part) if isinstance(part, Iterator) else part for part in reduced)

    def _library(self, module: str) -> str:
        self.unseen |= own_code.unseen_in_library(module)
        return module
