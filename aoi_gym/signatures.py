"""The options of a user's function: reading them from its signature, checking and binding them."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from aoi_gym.errors import InputError, quote, unknown

Parameters = dict[str, inspect.Parameter]


def options_of(function: Callable[..., Any], skip: int = 0) -> Parameters:
    listed = list(inspect.signature(function).parameters.values())[skip:]
    return {part.name: part for part in listed if part.kind is not part.VAR_POSITIONAL}


def checked_options(
    owner: str, parameters: Parameters, given: Mapping[str, Any], complete: bool = False
) -> dict[str, Any]:
    """Refuse unknown options, and give a number its default's type where that loses nothing.

    With `complete`, the defaults are filled in.
    """
    named = {name: part for name, part in parameters.items() if part.kind is not part.VAR_KEYWORD}
    options = {}
    for name, value in given.items():
        if name not in named and (len(named) == len(parameters) or not name.isidentifier()):
            if not named:
                raise InputError(f"{owner} takes no options; remove {quote(name)}", name)
            raise unknown(f"option of {owner}", name, named)
        default = named[name].default if name in named else None
        if type(default) in (int, float, bool) and isinstance(value, str):
            wanted = "true or false" if isinstance(default, bool) else "a number"
            raise InputError(f"option {name} of {owner} must be {wanted}, not {quote(value)}", name)
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            is_whole = float(value).is_integer() and type(default) is int
            is_whole |= isinstance(value, numbers.Integral) and type(default) is not float
            value = int(value) if is_whole else float(value)  # type: ignore[call-overload]
        options[name] = value
    for name, part in named.items():
        if complete and options.setdefault(name, part.default) is part.empty:
            raise InputError(f"{owner} needs its option {name}; give it a value", name)
    return options


def refuse_learner(name: str, factory: Any, given: Mapping[str, Any]) -> None:
    """A policy is built from the scenario and its options. A learner needs more."""
    parts = list(inspect.signature(factory).parameters.values())[1:]
    named = [part for part in parts if part.kind not in (part.VAR_POSITIONAL, part.VAR_KEYWORD)]
    missing = [part.name for part in named if part.default is part.empty and part.name not in given]
    if "steps" in missing or ("seed" in missing and len(missing) > 1):
        raise InputError(
            f"{name} is a learner, not a policy; train it with aoi_gym.train(scenario, learn, "
            "steps=...) and give the run folder, or give it in algos, or after --algo",
            "policy",
        )


def named_with(name: str, options: Mapping[str, Any]) -> str:
    """Spell options as the command line does: rule:power=3."""

    def show(value: Any) -> str:
        if isinstance(value, numbers.Real | str | None):
            return str(value).removesuffix(".0")
        return str(getattr(value, "__name__", type(value).__name__))

    listed = ",".join(f"{key}={show(value)}" for key, value in options.items())
    return f"{name}:{listed}" if listed else name


def with_options(function: Callable[..., Any], options: dict[str, Any]) -> Callable[[Any], Any]:
    """`function` of its first argument alone. As globals, the options compile to constants."""
    scope = {f"option_{place}": value for place, value in enumerate(options.values())}
    given = "".join(f", {name}={key}" for name, key in zip(options, scope, strict=True))
    bound: Callable[[Any], Any] = eval(
        f"lambda user: rule(user{given})", scope | {"rule": function}
    )
    return bound
