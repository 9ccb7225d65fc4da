"""Every policy by its name."""

import contextlib
import importlib
import inspect
import os
import re
import runpy
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aoi_gym.agents.loading import load_agent, shipped_for
from aoi_gym.agents.runs import find_runs
from aoi_gym.agents.settings import ALGORITHMS
from aoi_gym.baselines.hierarchical import PiH, PiRD, PiVW
from aoi_gym.baselines.optimal import Optimal
from aoi_gym.baselines.priced import MaxWeight, Whittle
from aoi_gym.baselines.simple import ProportionalFair, Random, RoundRobin
from aoi_gym.errors import InputError, NotApplicableError, located, quote, unknown, users_code
from aoi_gym.scenario import Scenario, ScenarioLike, load_scenario
from aoi_gym.scenario.readers.text import parse_number
from aoi_gym.simulation.rules import Policy, RulePolicy

_CLASSES = (PiH, PiVW, PiRD, MaxWeight, Whittle, RoundRobin, ProportionalFair, Random, Optimal)
BASELINES: dict[str, type[RulePolicy]] = {policy.default_name: policy for policy in _CLASSES}
NAMES = (*BASELINES, *ALGORITHMS)


def make_policy(
    name: str | os.PathLike[str], scenario: ScenarioLike | None = None, **options: Any
) -> Policy:
    """Build a policy, with SB3's `predict`, for a scenario (by default a run's own, or `paper`).

    `name` is a baseline, "ppo" or "dqn" for the shipped weights, a run folder, or
    `module:attribute`. Options go to the policy, and may follow a baseline's name, as in
    "pi_vw:f=1000,eta=0.2". A trained agent takes `transfer=True` to run on other kinds of user.
    """
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"policy must be a name or a run folder, not {quote(name)}", "policy")
    scenario = load_scenario(own_scenario(name) or "paper" if scenario is None else scenario)
    text = os.fspath(name)
    if path := trained_path(name):
        return load_agent(path, scenario, text, _wants_transfer(options))
    if text in ALGORITHMS:
        return _shipped(text, scenario, _wants_transfer(options))
    head, _, tail = text.rpartition(":")
    if text in BASELINES:
        return _baseline(text, scenario, options)
    if head in BASELINES and "=" in tail:
        return _baseline(head, scenario, _parse_options(tail) | options)
    if head and re.fullmatch(r"[\w.]+", tail):
        return _users_own(head, tail, scenario, options)
    if Path(text).suffix == ".zip":
        raise InputError(
            f"{text}: loading an SB3 zip runs code from it, so load it yourself: write "
            "`model = PPO.load(...)` in a module, and give module:model"
        )
    if len(Path(text).parts) > 1 or Path(text).suffix:
        raise InputError(f"{text}: no such run folder; check the path", "policy")
    raise unknown("policy", text, NAMES)


def trained_path(name: object) -> Path | None:
    """The run folder or weights file that `name` stands for. Built-in names come first."""
    if not isinstance(name, str | os.PathLike) or name in NAMES or name == "":
        return None
    with contextlib.suppress(OSError):
        path = Path(name)
        if path.is_dir() or (path.is_file() and path.suffix == ".safetensors"):
            return path
    return None


def own_scenario(*names: object) -> Path | None:
    """The first run folder among these policies; it holds its own scenario."""
    folders = (path for path in map(trained_path, names) if path and path.is_dir())
    return next((run for folder in folders for run in find_runs(folder)), None)


def _wants_transfer(options: dict[str, Any]) -> bool:
    for option in options.keys() - {"transfer"}:
        raise unknown("option of a trained agent", option, ["transfer"])
    return bool(options.get("transfer"))


def _shipped(algo: str, scenario: Scenario, transfer: bool) -> Policy:
    path = shipped_for(scenario, algo, exactly=False)
    if path is None and transfer:
        path = shipped_for(load_scenario("mixed"), algo, exactly=True)
    if path is None:
        raise NotApplicableError(
            f"no shipped {algo} weights fit this scenario; run aoi-gym train --algo {algo} on it, "
            "and give the run folder as the policy"
        )
    return load_agent(path, scenario, algo, transfer)


def _baseline(name: str, scenario: Scenario, options: dict[str, Any]) -> Policy:
    accepted = list(inspect.signature(BASELINES[name]).parameters)[1:]
    for option in options.keys() - set(accepted):
        raise unknown(f"option of {name}", option, accepted)
    return BASELINES[name](scenario, **options)


def _parse_options(text: str) -> dict[str, Any]:
    pairs = (option.partition("=") for option in text.split(","))
    return {key.strip(): parse_number(key, value, is_fraction=False) for key, _, value in pairs}


def _users_own(module: str, attribute: str, scenario: Scenario, options: dict[str, Any]) -> Policy:
    """Take a policy object as it is; call a class or function, with the scenario if it has room."""
    name = f"{module}:{attribute}"
    with users_code(f"policy {name}"), importing_from(Path.cwd()):
        is_file = module.endswith(".py")
        names = runpy.run_path(module) if is_file else vars(importlib.import_module(module))
        first, *rest = attribute.split(".")
        if first not in names:
            with located(f"policy {name}"):
                raise unknown("attribute", first, [key for key in names if key[0] != "_"])
        found = names[first]
        for part in rest:
            found = getattr(found, part)
        if callable(found) and (inspect.isclass(found) or not hasattr(found, "predict")):
            takes_scenario = inspect.signature(found).parameters.keys() - options.keys()
            found = found(scenario, **options) if takes_scenario else found(**options)
    if not callable(getattr(found, "predict", None)):
        raise InputError(f"policy {name} has no predict method; give it SB3's predict")
    policy: Policy = found
    return policy


@contextlib.contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """An installed command, unlike `python`, does not look in the current folder by itself."""
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
