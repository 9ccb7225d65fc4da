"""A researcher's own learner, `learn(scenario, steps, seed)`: finding it, and its options."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import CodeType
from typing import Any

from aoi_gym.agents import hyperparameters as built_in
from aoi_gym.agents.learner_runs import LearnerSettings
from aoi_gym.errors import InputError, check_whole, quote, unknown
from aoi_gym.policy.own_policies import find_own, own_name, read_option, split_own
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.files.text import normalise
from aoi_gym.signatures import Parameters, checked_options, options_of

AlgoLike = str | Callable[..., Any]

SLACK = 1.25  # a learner's steps may differ from its budget by this factor, without a warning
BUILT_IN = (*built_in.ALGORITHMS, built_in.GENERALIST)
ANY = "**"  # among the names of options, stands for any other
_ROLES = ("scenario", "steps", "seed")
_SETTINGS = ("steps", "validation_slots")  # the hyperparameters that every learner has
_AS_POLICY = "a policy that needs no training goes in policies, or after --policy"


@dataclass(frozen=True)
class Learner:
    name: str
    function: Callable[..., Any]
    options: dict[str, Any]  # its further keyword arguments, and any of `_SETTINGS`

    @property
    def parameters(self) -> Parameters:
        """Those that are not for the scenario, the steps or the seed."""
        taken = set(_receivers(self.name, self.function).values())
        return {key: part for key, part in options_of(self.function).items() if key not in taken}

    @property
    def code(self) -> CodeType | None:
        """That of the user's function, behind any decorator or partial."""
        inner = inspect.unwrap(getattr(self.function, "func", self.function))
        method = inner.__init__ if inspect.isclass(inner) else type(inner).__call__
        return getattr(inner, "__code__", None) or getattr(method, "__code__", None)

    @property
    def checksum(self) -> str | None:
        """Of the file that defines it, if there is one."""
        with contextlib.suppress(OSError):
            if self.code:
                return hashlib.sha256(Path(self.code.co_filename).read_bytes()).hexdigest()
        return None

    def configured(
        self, scenario: Scenario, overrides: Mapping[str, Any], base: Mapping[str, Any] = {}
    ) -> "Learner":
        """With these hyperparameters over those of `base`, and each of `_SETTINGS` filled in."""
        options, parameters = dict(self.options), self.parameters
        for written, value in overrides.items():
            key = written if written in parameters else _spelling(written, parameters)
            value = read_option(value) if _is_number_as_text(value, parameters.get(key)) else value
            if key in options and repr(options[key]) != repr(value):
                raise InputError(f"{self.name} gets {key} twice; keep one", key)
            options[key] = value
        options = {**base, **options}
        defaults = built_in.make_settings(scenario, "ppo")
        own = options_of(self.function).get(_receivers(self.name, self.function).get("steps", ""))
        steps = own.default if own and isinstance(own.default, int | float) else defaults.steps
        steps = check_whole("steps", options.pop("steps", steps), 1, 10**12)
        slots = options.pop("validation_slots", defaults.validation_slots)
        slots = check_whole("validation_slots", slots, 32 if slots else 0, 10**12)
        for key in options.keys() & set(_receivers(self.name, self.function).values()):
            raise InputError(f"{key} is not an option of {self.name}; use steps or seed", key)
        options = checked_options(self.name, parameters, options)
        checked_options(self.name, parameters, options, complete=True)
        settings = {"steps": steps, "validation_slots": slots}
        return dataclasses.replace(self, options=dict(sorted(options.items())) | settings)

    @property
    def settings(self) -> LearnerSettings:
        """What a run records of a learner that is `configured`."""
        return LearnerSettings.of(self.options)

    def call(self, scenario: Scenario, seed: int) -> Any:
        """Call the function of a learner that is `configured`."""
        given = {"scenario": scenario, "steps": self.options["steps"], "seed": seed}
        receivers, parameters = _receivers(self.name, self.function), options_of(self.function)
        options = {key: value for key, value in self.options.items() if key not in _SETTINGS}
        options |= {name: given[role] for role, name in receivers.items()}
        only = [key for key, part in parameters.items() if part.kind is part.POSITIONAL_ONLY]
        positional = [options.pop(key) for key in only if key in options]
        return self.function(*(positional if receivers else given.values()), **options)


Algorithm = str | Learner


def read_algo(algo: object) -> Algorithm:
    """A built-in name stays as it is. Anything else must be a learner, or the name of one."""
    if isinstance(algo, Learner) or (isinstance(algo, str) and algo in BUILT_IN):
        return algo
    options: dict[str, Any] = {}
    if isinstance(algo, str | os.PathLike):
        name = os.fspath(algo)
        if not (parts := split_own(name)):
            raise _unknown_algo(name)
        function, options = find_own(*parts[:2], "learner"), parts[2]
    elif callable(algo) or hasattr(algo, "predict"):
        name, function = own_name(algo), algo
    else:
        raise _unknown_algo(algo)
    if hasattr(function, "get_vec_normalize_env"):  # a class of SB3, or its model
        kind = (function if inspect.isclass(function) else type(function)).__name__
        raise _not_a_learner(name, f'{kind}("MlpPolicy", env, seed=seed).learn(steps)')
    is_model = hasattr(function, "predict") or hasattr(function, "state_dict")
    if not callable(function) or (is_model and not inspect.isclass(function)):
        raise _not_a_learner(name)
    if isinstance(function, functools.partial):  # so that a run and a cell record its keywords
        options = function.keywords | options
        function = (
            functools.partial(function.func, *function.args) if function.args else function.func
        )
    _receivers(name, function)
    return Learner(name, function, options)


def label_algos(algos: Any) -> dict[str, Algorithm]:
    """Read one, a list or a mapping of labels. One that a list holds twice counts once."""
    if isinstance(algos, Mapping):
        return {str(label): read_algo(algo) for label, algo in algos.items()}
    is_many = isinstance(algos, Iterable) and not isinstance(algos, str)
    given = list(algos) if is_many else [] if algos is None else [algos]
    labelled: dict[str, Algorithm] = {}
    for algo in (read_algo(one) for place, one in enumerate(given) if one not in given[:place]):
        name = algo if isinstance(algo, str) else algo.name
        # A function called ppo leaves that label to the built-in agent.
        taken = [*labelled, *(given if name in BUILT_IN and algo != name else ())]
        labels = itertools.chain([name], (f"{name} #{count}" for count in itertools.count(2)))
        labelled[next(label for label in labels if label not in taken)] = algo
    return labelled


def option_names(algo: Algorithm) -> list[str]:
    if isinstance(algo, str):
        return [field.name for field in dataclasses.fields(built_in._TYPES[algo])]
    parts = algo.parameters.values()
    return [*_SETTINGS, *(ANY if part.kind is part.VAR_KEYWORD else part.name for part in parts)]


def overrides_for_each(
    algos: Mapping[str, Algorithm], overrides: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """Each algorithm skips the hyperparameters that only others have."""
    names = {label: set(map(normalise, option_names(algo))) for label, algo in algos.items()}
    shares: dict[str, dict[str, Any]] = {label: {} for label in algos}
    for key, value in overrides.items():
        takers = [label for label in algos if names[label] & {normalise(str(key)), ANY}]
        for label in takers or algos:  # which then refuse it
            shares[label][key] = value
    return shares


def _spelling(written: object, parameters: Parameters) -> str:
    known = {normalise(name): name for name in (*_SETTINGS, *parameters)}
    return known.get(normalise(str(written)), str(written))


def _is_number_as_text(value: object, parameter: inspect.Parameter | None) -> bool:
    """Whether it may be one, as on the command line. A default that is text says otherwise."""
    return isinstance(value, str) and not (parameter and isinstance(parameter.default, str))


def _receivers(name: str, function: Callable[..., Any]) -> dict[str, str]:
    """The parameter for each of `_ROLES`: the one of that name, or else the next in order.

    It is empty for a function that takes them as `*args`.
    """
    try:
        parts = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise _not_a_learner(name) from None
    if parts and parts[0].kind is parts[0].VAR_POSITIONAL:
        return {}
    found = {part.name: part.name for part in parts if part.name in _ROLES}
    free = (p for p in parts if p.name not in _ROLES and p.kind < p.VAR_POSITIONAL)
    for role in (role for role in _ROLES if role not in found):
        part = next(free, None)
        # A default marks an option, as in a policy's make(scenario, power=2, cap=3).
        if part is None or (part.default is not part.empty and role not in part.name):
            raise _not_a_learner(name)
        found[role] = part.name
    return found


def _not_a_learner(name: str, body: str = "the trained model") -> InputError:
    return InputError(
        f"{name} is not a learner; write `def learn(scenario, steps, seed)`, which returns "
        f"{body}; {_AS_POLICY}",
        "algo",
    )


def _unknown_algo(algo: object) -> InputError:
    if isinstance(algo, str) and algo.endswith(".py"):
        return InputError(f"{algo}: name the learner in it too, as in {algo}:learn", "algo")
    if isinstance(algo, str) and algo.partition(":")[0] in BUILT_IN:
        return InputError(f"{quote(algo)}: give its hyperparameters with --hyper", "algo")
    own = "your own is a function learn(scenario, steps, seed), or mine.py:learn"
    return InputError(f"{unknown('algo', algo, BUILT_IN)} ({own}; {_AS_POLICY})", "algo")
