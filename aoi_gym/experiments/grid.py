"""From a sweep's axes to its cells."""

import functools
import itertools
import math
import os
import pickle
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import cloudpickle

from aoi_gym.agents.generalist.bidding import LearnedBids
from aoi_gym.agents.generalist.shipped import Generalist
from aoi_gym.agents.inference import TrainedPolicy
from aoi_gym.agents.settings import settings_for_each
from aoi_gym.comparison.evaluation import build_policy
from aoi_gym.comparison.policies import BASELINES, PolicyLike, split_own
from aoi_gym.errors import InputError, NotApplicableError, users_code
from aoi_gym.experiments import own_code
from aoi_gym.experiments.axes import Axis, Point, Source, options_at, scenario_at, shown
from aoi_gym.experiments.cells import Cell
from aoi_gym.experiments.fingerprint import fingerprint
from aoi_gym.experiments.first_release import settings_in_key
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.readers.text import normalise
from aoi_gym.simulation.schedule import make_schedule

MAX_CELLS = 100_000


@dataclass(frozen=True)
class Entry:
    """A row of the sweep's table: a cell to run, or the reason that there is none."""

    values: Mapping[str, Any]
    policy: str
    seed: int
    cell: Cell | None
    error: str | None = None


@dataclass(frozen=True)
class Grid:
    scenarios: Mapping[str | None, Source]  # by name; a lone scenario is under None
    axes: Sequence[Axis]
    policies: Mapping[str, PolicyLike]
    algorithms: Sequence[str]
    seeds: Sequence[int]
    slots: int | None = None
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)
    evaluation: Mapping[str, Any] = field(default_factory=dict)  # further arguments of `evaluate`
    transfer: bool = False

    def entries(self) -> list[Entry]:
        """A point that fails becomes an entry with an error, unless no point works at all."""
        self._check()
        entries: list[Entry] = []
        for name, *values in itertools.product(self.scenarios, *(a.values for a in self.axes)):
            entries += self._entries_at(name, list(zip(self.axes, values, strict=True)))
        if not any(entry.cell for entry in entries):
            raise InputError(str(entries[0].error))
        return entries

    def _check(self) -> None:
        for name in set(self.policies) & set(self.algorithms):
            raise InputError(f"{name} is both a --policy and an --algo; keep one")
        size = len(self.scenarios) * len(self.seeds) * (len(self.policies) + len(self.algorithms))
        size *= math.prod(len(axis.values) for axis in self.axes)
        if size > MAX_CELLS:
            raise InputError(f"the grid has {size:,} cells; the limit is {MAX_CELLS:,}")

    def _entries_at(self, name: str | None, point: Point) -> Iterator[Entry]:
        values = {} if name is None else {"scenario": name}
        values |= {axis.name: shown(value) for axis, value in point}
        labels = [*self.policies, *self.algorithms]
        try:
            with users_code("making the scenario"):
                scenario = scenario_at(point, self.scenarios[name])
        except InputError as error:
            yield from (Entry(values, n, s, None, str(error)) for n in labels for s in self.seeds)
            return
        make_schedule(scenario, self.slots, self.evaluation.get("warmup"))
        for label in labels:
            try:
                parts = self._parts(scenario, label, options_at(point, label))
            except NotApplicableError as error:
                yield from (Entry(values, label, seed, None, str(error)) for seed in self.seeds)
                continue
            for seed in self.seeds:
                cell = Cell(
                    scenario, seed=seed, slots=self.slots, evaluation=dict(self.evaluation), **parts
                )
                yield Entry(values, label, seed, cell)

    def _parts(self, scenario: Scenario, label: str, options: dict[str, Any]) -> dict[str, Any]:
        if label in self.algorithms:
            return self._training(scenario, label)
        source = self.policies[label]
        text = os.fspath(source) if isinstance(source, str | os.PathLike) else None
        parts: dict[str, Any] = {"policy": text or label, "is_named": bool(text)}
        parts["options"] = {key: _in_key(value) for key, value in options.items()}
        if text in BASELINES and not options:
            return parts
        policy = build_policy(source, scenario, self.transfer, **options)
        if isinstance(policy, TrainedPolicy | LearnedBids) and not isinstance(policy, Generalist):
            weights = fingerprint(
                policy.parameters if isinstance(policy, TrainedPolicy) else policy.weights
            )
            return parts | {"pickled_policy": pickle.dumps(policy), "fingerprint": weights}
        if text and text.partition(":")[0] in BASELINES:
            return parts
        named = split_own(text) if text else None
        return parts | pack_policy(policy, named[0] if named else _home_of(source))

    def _training(self, scenario: Scenario, algo: str) -> dict[str, Any]:
        settings = settings_for_each(scenario, self.algorithms, self.hyperparameters)[algo]
        values, asked = asdict(settings), set(map(normalise, self.hyperparameters))
        given = {key: value for key, value in values.items() if key in asked}
        return {
            "policy": algo,
            "settings": settings,
            "named_settings": settings_in_key(scenario, algo, given),
            "fingerprint": fingerprint(values),
        }


def _in_key(value: Any) -> Any:
    return value if isinstance(value, int | float | str | None) else fingerprint(value).digest


def _home_of(source: Any) -> str:
    """The module that defines a rule, a class or an object's class."""
    source = source.func if isinstance(source, functools.partial) else source
    return str(getattr(getattr(source, "function", source), "__module__", ""))


def pack_policy(policy: object, module_name: str) -> dict[str, Any]:
    """The parts of a `Cell` for a user's object, function or closure.

    The module's code goes along with it, since a worker may not have the file.
    """
    known = fingerprint(policy)
    module = sys.modules.get(module_name) if own_code.is_own_module(module_name) else None
    if module:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickled = cloudpickle.dumps(policy)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"a policy of {module_name} cannot be sent to workers: {error}") from None
    finally:
        if module:
            cloudpickle.unregister_pickle_by_value(module)
    return {"pickled_policy": pickled, "fingerprint": known}
