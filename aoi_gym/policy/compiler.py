"""Compiling an index rule once, apart from the cached slot loop, and explaining a failure."""

import re
from collections.abc import Callable, Hashable
from typing import Any

from aoi_gym.dynamics.jit.user_rules import c_function
from aoi_gym.errors import InputError, unknown
from aoi_gym.policy.closure_capture import CompiledCopy
from aoi_gym.policy.user_view import CHANGING, CONSTANT, Needs, UserView, join_records, needs_of

_OTHER_NAMES = {
    "age": "aoi",
    "p": "success_now",
    "q": "arrival",
    "alpha": "min_throughput",
    "beta": "max_latency",
    "queue": "backlog",
    "name": "position",
}
_compiled: dict[tuple[Hashable, ...], Any] = {}


class NotCompiledError(InputError):
    """The function may well be good Python."""


def compile_rule(function: Callable[[UserView], Any], read_state: Any) -> tuple[int, Needs]:
    """Return the address of a C function of a user's two records, and what it reads of them.

    The function gives NaN where the rule raises. It lives as long as the process.
    """
    captured = CompiledCopy()
    try:
        rule = captured.convert(function)
        if (key := (*captured.key, read_state)) not in _compiled:
            _compiled[key] = c_function(rule, join_records, read_state, CHANGING, CONSTANT)
    except Exception as error:  # numba raises many kinds, and not all are its own
        raise _explained(error, captured, getattr(read_state(0), "_fields", ())) from None
    return _compiled[key].address, needs_of(captured.names)


def unknown_field(name: str) -> InputError:
    if name in _OTHER_NAMES:
        return InputError(f"unknown field of user {name!r}; did you mean {_OTHER_NAMES[name]!r}?")
    return unknown("field of user", name, UserView._fields)


def _explained(error: Exception, captured: CompiledCopy, fields: tuple[str, ...]) -> InputError:
    """Cut numba's pages down to the first cause, and the user's line."""
    text = re.sub(r"\x1b\[[\d;]*m", "", str(error))  # without colours
    own = [(code.co_filename, code.co_firstlineno) for code in captured.code[1:]]
    named = re.findall(r'File "(.*)", line (\d+)| at (.*) \((\d+)\)', text)
    places = [(a or c, int(b or d)) for a, b, c, d in named]
    endings = tuple(re.split(r"[\\/]", file)[-1] for file, _ in own)
    places = [place for place in places if place[0].endswith(endings) and place != ("<string>", 1)]
    place = "".join(f" ({file}, line {line})" for file, line in [*places, *own][:1])
    if kind := re.search(r"unknown kind .*", text):
        return InputError(f"{kind[0]}{place}")
    if field := re.search(r"Unknown attribute '(\w+)' of type UserView", text):
        return InputError(f"{unknown_field(field[1])}{place}")
    if field := re.search(r"Unknown attribute '(\w+)' of type State\(", text):
        return InputError(f"{unknown('field of user.state', field[1], fields)}{place}")
    lines = (line.strip() for line in text.splitlines())
    cause = next((line for line in lines if line and not line.startswith("Failed in")), "")
    cause = re.sub(r"UserView\(.*?\)", "user", cause)
    if name := re.match(r"Untyped global name '(\w+)'.*<class '(.*)'>", cause):
        cause = f"the compiler cannot use {name[1]}, a {name[2]}"
    elif name := re.match(r"No implementation of function Function\(<.*?(\w+)'?( at \w+)?>", cause):
        cause = f"the compiler has no {name[1]} for these types"
    return NotCompiledError(f"{cause[:160] or type(error).__name__}{place}")
