"""Loading a researcher's own policy by name, as in `mine.py:rule`, and giving it its options."""

import ast
import contextlib
import functools
import importlib
import inspect
import re
import runpy
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from aoi_gym.errors import InputError, located, quote, unknown, users_code
from aoi_gym.policy.base import Policy
from aoi_gym.policy.index_policy import IndexRule
from aoi_gym.policy.models.actors import ADAPTER
from aoi_gym.policy.models.adapter import as_policy, is_model
from aoi_gym.policy.models.model_policy import ModelPolicy
from aoi_gym.scenario import PRESETS, Scenario
from aoi_gym.signatures import (
    Parameters,
    checked_options,
    named_with,
    options_of,
    refuse_learner,
)


def split_own(text: str) -> tuple[str, str, dict[str, Any]] | None:
    """The parts of `module:attribute` or `module:attribute:options`."""
    parts = re.fullmatch(r"(.+?):([\w.]+)(?::([^:\\/]*=.*))?", text)
    return (parts[1], parts[2], read_options(parts[3]) if parts[3] else {}) if parts else None


def find_own(module: str, attribute: str, what: str = "policy") -> Any:
    name = f"{what} {module}:{attribute}"
    is_file = module.endswith(".py")
    with users_code(name), importing_from(Path.cwd()):
        with importing_from(Path(module).parent if is_file else Path.cwd()):
            names = runpy.run_path(module) if is_file else vars(importlib.import_module(module))
        first, *rest = attribute.split(".")
        if first not in names:
            with located(name):
                raise unknown("attribute", first, [key for key in names if key[0] != "_"])
        return functools.reduce(getattr, rest, names[first])


def build_own(
    found: Any, name: str, scenario: Scenario, options: Mapping[str, Any], transfer: bool = False
) -> Policy:
    """Adapt a model, and take any other policy as it is. Call a class or a function to get one."""
    found = as_rule_if_one(found)
    if isinstance(found, IndexRule):
        return found.policy_for(scenario, **options)
    checked = checked_options(name, own_options(found), options)
    if is_factory(found):
        refuse_learner(name, found, checked)
        found, checked = _called(found, name, scenario, checked), {}
        if isinstance(found, IndexRule):
            return found.policy_for(scenario)
    if isinstance(found, ModelPolicy) and found.scenario == scenario and not checked:
        return found
    if is_model(found):
        transfer = bool(checked.pop("transfer", transfer))
        return as_policy(found, **checked).policy_for(scenario, transfer)
    if not callable(getattr(found, "predict", None)):
        raise InputError(
            f"policy {name} has no predict method; give it SB3's predict, or mark a function of "
            f"one user with @aoi_gym.index_policy. {ADAPTER}"
        )
    try:
        with contextlib.suppress(ValueError):  # compiled code may have no signature
            inspect.signature(found.predict).bind(None, state=None, deterministic=True)
    except TypeError:
        raise InputError(
            f"the predict of {name} is not SB3's predict(observation, state, episode_start, "
            f"deterministic). {ADAPTER}"
        ) from None
    policy: Policy = found
    return policy


def _called(factory: Any, name: str, scenario: Scenario, options: dict[str, Any]) -> Any:
    """Call a factory, with the scenario if it asks."""
    receiver = _scenario_parameter(factory)
    try:
        with users_code(f"policy {name}"), importing_from(Path.cwd()):
            if receiver is None or receiver.name in options:
                return factory(**options)
            if receiver.kind in (receiver.POSITIONAL_ONLY, receiver.VAR_POSITIONAL):
                return factory(scenario, **options)
            return factory(**{receiver.name: scenario}, **options)
    except InputError as error:
        if not error.__cause__ or not receiver or "scenario" in receiver.name:
            raise
        hint = f"It was called with the scenario, to build a policy; {ADAPTER}"
        raise InputError(f"{error}. {hint}") from error.__cause__


def as_rule_if_one(found: Any) -> Any:
    """A partial of a rule is a rule, and so is a function whose first parameter is `user`."""
    inner = found.func if isinstance(found, functools.partial) else found
    if isinstance(inner, IndexRule):
        return found if found is inner else inner(**found.keywords)
    is_rule = inspect.isfunction(inner) and list(options_of(found))[:1] in (["user"], ["u"])
    return IndexRule.of(found) if is_rule else found


def own_options(found: Any) -> Parameters:
    found = as_rule_if_one(found)
    if isinstance(found, IndexRule):
        return found.parameters
    if is_model(found):
        transfer = inspect.Parameter("transfer", inspect.Parameter.KEYWORD_ONLY, default=False)
        return options_of(as_policy, skip=1) | {"transfer": transfer}
    if not is_factory(found):
        return {}
    receiver = _scenario_parameter(found)
    # A default of None leaves it open whether the parameter is the scenario or an option.
    is_open = receiver is None or (receiver.default is None and receiver.name != "scenario")
    return {name: part for name, part in options_of(found).items() if is_open or part != receiver}


def own_name(found: Any) -> str:
    found = as_rule_if_one(found)
    if isinstance(found, functools.partial):
        return named_with(own_name(found.func), found.keywords)
    if is_factory(found) and hasattr(found, "__name__") and not isinstance(found, IndexRule):
        return str(found.__name__).strip("<>")
    return str(getattr(found, "name", type(found).__name__))


def is_factory(found: Any) -> bool:
    return inspect.isclass(found) or (
        callable(found) and not hasattr(found, "predict") and not is_model(found)
    )


def _scenario_parameter(factory: Any) -> inspect.Parameter | None:
    """The one named scenario, or else the first, unless its default shows it to be an option."""
    parameters = inspect.signature(factory).parameters
    first = next(iter(parameters.values()), None)
    if (
        "scenario" in parameters
        or not first
        or first.kind in (first.KEYWORD_ONLY, first.VAR_KEYWORD)
    ):
        return parameters.get("scenario")
    default = first.default
    is_scenario = isinstance(default, Scenario) or (isinstance(default, str) and default in PRESETS)
    return first if default is first.empty or default is None or is_scenario else None


def read_options(text: str) -> dict[str, Any]:
    """Read `power=3,mode=fast`."""
    options = {}
    for key, equals, value in (part.partition("=") for part in text.split(",")):
        if not (key.strip() and equals and value.strip()) or key.strip() in options:
            raise InputError(f"write each option once, as in power=3,cap=0.5, not {quote(text)}")
        options[key.strip()] = read_option(value)
    return options


def read_option(text: str) -> Any:
    """A number, true, false or none, or else the text itself."""
    text = text.strip()
    if text.lower() in ("true", "false", "none"):
        return ast.literal_eval(text.capitalize())
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


@contextlib.contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """An installed command, unlike `python`, does not look in the current folder by itself."""
    sys.path.insert(0, str(folder.absolute()))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder.absolute()))
