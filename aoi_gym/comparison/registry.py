"""`make_policy`: building any policy from its name, its run folder or a user's object."""

import contextlib
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from aoi_gym.agents.generalist.policy import Generalist
from aoi_gym.agents.hyperparameters import ALGORITHMS
from aoi_gym.agents.learner_runs import is_learners, load_learned
from aoi_gym.agents.pretrained import load_agent, load_shipped
from aoi_gym.agents.run_folders import find_runs
from aoi_gym.baselines.classic import MaxAgeFirst, StationaryRandomized
from aoi_gym.baselines.max_weight import MaxWeight
from aoi_gym.baselines.optimal import Optimal
from aoi_gym.baselines.saurav_chavva import PiH, PiRD, PiVW
from aoi_gym.baselines.simple import ProportionalFair, Random, RoundRobin
from aoi_gym.baselines.whittle import Whittle
from aoi_gym.errors import InputError, quote, unknown
from aoi_gym.policy.base import Policy, RulePolicy
from aoi_gym.policy.models.actors import ADAPTER
from aoi_gym.policy.models.adapter import is_model
from aoi_gym.policy.own_policies import (
    build_own,
    find_own,
    own_name,
    own_options,
    read_options,
    split_own,
)
from aoi_gym.scenario import Scenario, ScenarioLike, load_scenario
from aoi_gym.scenario.files.text import parse_number
from aoi_gym.signatures import options_of

PolicyLike = str | os.PathLike[str] | Policy | Callable[..., Any]
Policies = PolicyLike | Iterable[PolicyLike] | Mapping[str, PolicyLike]

_CLASSES = (
    PiH,
    PiVW,
    PiRD,
    MaxWeight,
    Whittle,
    MaxAgeFirst,
    StationaryRandomized,
    RoundRobin,
    ProportionalFair,
    Random,
    Optimal,
    Generalist,
)
BASELINES: dict[str, type[RulePolicy]] = {policy.default_name: policy for policy in _CLASSES}
NAMES = (*BASELINES, *ALGORITHMS)


def make_policy(name: PolicyLike, scenario: ScenarioLike | None = None, **options: Any) -> Policy:
    """Build a policy for a scenario.

    Args:
        name: A baseline, "ppo" or "dqn" for the shipped weights, a run folder, `module:attribute`,
            an `index_policy`, an SB3 model, a torch module, an ONNX file, what `as_policy` returns,
            or a class or function that builds a policy.
        scenario: By default a run folder's own, or `paper`.
        **options: For the policy. They may also follow its name, as in "pi_vw:f=1000,eta=0.2" or
            "mine.py:rule:power=3". A trained agent takes `transfer=True` to run on other kinds
            of user. A model takes the options of `as_policy`.

    Returns:
        A policy with Stable-Baselines3's `predict`.

    Example:
        >>> import gymnasium
        >>> observation, _ = gymnasium.make("AoIScheduling-v0").reset(seed=0)
        >>> action, state = aoi_gym.make_policy("round_robin", "paper").predict(observation)
        >>> int(action)
        0
    """
    return _make(name, scenario, False, options)


def build_policy(
    policy: PolicyLike, scenario: Scenario, transfer: bool, /, **options: Any
) -> Policy:
    """`make_policy`, with a `transfer` that only trained policies heed."""
    return _make(policy, scenario, transfer, options)


def _make(
    name: PolicyLike, scenario: ScenarioLike | None, transfer: bool, options: dict[str, Any]
) -> Policy:
    if not (isinstance(name, str | os.PathLike) or callable(name) or hasattr(name, "predict")):
        raise InputError(
            f"a policy is a name, a run folder, a rule, a model, a class or an object with "
            f"predict, not {quote(name)}. {ADAPTER}",
            "policy",
        )
    scenario = scenario_for(scenario, name)
    if not isinstance(name, str | os.PathLike):
        return build_own(name, own_name(name), scenario, options, transfer)
    text = os.fspath(name)
    if path := trained_path(name):
        if is_learners(path):
            return load_learned(path, scenario, text, _wants_transfer(options, transfer))
        return load_agent(path, scenario, text, _wants_transfer(options, transfer))
    if text in ALGORITHMS:
        return load_shipped(text, scenario, _wants_transfer(options, transfer))
    head, _, tail = text.rpartition(":")
    if text in BASELINES:
        return _baseline(text, scenario, options)
    if head in BASELINES and "=" in tail:
        return _baseline(head, scenario, _parse_options(tail) | options)
    if is_model(text):
        return build_own(text, text, scenario, options, transfer)
    if is_model(head) and "=" in tail:
        return build_own(head, head, scenario, read_options(tail) | options, transfer)
    if own := split_own(text):
        module, attribute, written = own
        found = find_own(module, attribute)
        return build_own(found, f"{module}:{attribute}", scenario, written | options, transfer)
    if Path(text).suffix == ".py":
        raise InputError(f"{text}: name the policy in it too, as in {text}:rule", "policy")
    if Path(text).suffix in (".zip", ".pt", ".pth", ".pkl"):
        raise InputError(
            f"{text}: loading such a file runs code from it, so load it yourself: write "
            "`model = PPO.load(...)`, say, in mine.py, and give mine.py:model"
        )
    if len(Path(text).parts) > 1 or Path(text).suffix:
        raise InputError(f"{text}: no such run folder; check the path", "policy")
    raise unknown("policy", text, NAMES)


def option_names(policy: PolicyLike) -> list[str]:
    """The options that `make_policy` takes for this policy."""
    if not isinstance(policy, str | os.PathLike) or is_model(policy):
        return list(own_options(policy))
    text = os.fspath(policy)
    if (head := text.partition(":")[0]) in BASELINES:
        return list(options_of(BASELINES[head], skip=1))
    own = None if trained_path(text) else split_own(text)
    return list(own_options(find_own(*own[:2]))) if own else []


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


def scenario_for(given: ScenarioLike | None, *policies: object) -> Scenario:
    return load_scenario(own_scenario(*policies) or "paper" if given is None else given)


def _wants_transfer(options: dict[str, Any], default: bool) -> bool:
    for option in options.keys() - {"transfer"}:
        raise unknown("option of a trained agent", option, ["transfer"])
    return bool(options.get("transfer", default))


def _baseline(name: str, scenario: Scenario, options: dict[str, Any]) -> Policy:
    accepted = option_names(name)
    for option in options.keys() - set(accepted):
        raise unknown(f"option of {name}", option, accepted)
    return BASELINES[name](scenario, **options)


def _parse_options(text: str) -> dict[str, Any]:
    pairs = (option.partition("=") for option in text.split(","))
    return {key.strip(): parse_number(key, value, is_fraction=False) for key, _, value in pairs}
