"""From a sweep's axes to its cells."""

import itertools
import pickle
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import cloudpickle

from aoi_gym.agents.inference import TrainedPolicy
from aoi_gym.agents.settings import settings_for_each
from aoi_gym.comparison.policies import BASELINES, make_policy
from aoi_gym.errors import InputError, NotApplicableError
from aoi_gym.experiments.cells import Cell
from aoi_gym.experiments.fingerprint import fingerprint
from aoi_gym.experiments.first_release import settings_in_key
from aoi_gym.scenario import Scenario, load_scenario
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
    scenario: Scenario
    parameters: Mapping[str, Sequence[Any]]
    policies: Sequence[str]
    algorithms: Sequence[str]
    seeds: Sequence[int]
    slots: int | None = None
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)

    def entries(self) -> list[Entry]:
        """A point that fails becomes an entry with an error, unless no point works at all."""
        self._check()
        entries: list[Entry] = []
        for point in itertools.product(*self.parameters.values()):
            entries += self._entries_at(dict(zip(self.parameters, point, strict=True)))
        if not any(entry.cell for entry in entries):
            raise InputError(str(entries[0].error))
        return entries

    def _check(self) -> None:
        make_schedule(self.scenario, self.slots)
        for name in set(self.policies) & set(self.algorithms):
            raise InputError(f"{name} is both a --policy and an --algo; keep one")
        size = len(self.seeds) * (len(self.policies) + len(self.algorithms))
        for values in self.parameters.values():
            size *= len(values)
        if size > MAX_CELLS:
            raise InputError(f"the grid has {size:,} cells; the limit is {MAX_CELLS:,}")

    def _entries_at(self, values: dict[str, Any]) -> list[Entry]:
        names = [*self.policies, *self.algorithms]
        try:
            scenario = load_scenario(self.scenario, values)
        except InputError as error:
            return [Entry(values, n, seed, None, str(error)) for n in names for seed in self.seeds]
        entries = []
        for name in names:
            try:
                parts = self._parts(scenario, name)
            except NotApplicableError as error:
                entries += [Entry(values, name, seed, None, str(error)) for seed in self.seeds]
                continue
            cells = [Cell(scenario, name, seed, self.slots, **parts) for seed in self.seeds]
            entries += [Entry(values, name, cell.seed, cell) for cell in cells]
        return entries

    def _parts(self, scenario: Scenario, name: str) -> dict[str, Any]:
        if name in self.algorithms:
            settings = settings_for_each(scenario, self.algorithms, self.hyperparameters)
            values, asked = asdict(settings[name]), set(map(normalise, self.hyperparameters))
            given = {key: value for key, value in values.items() if key in asked}
            return {
                "settings": settings[name],
                "named_settings": settings_in_key(scenario, name, given),
                "fingerprint": fingerprint(values),
            }
        if name in BASELINES:
            return {}
        policy = make_policy(name, scenario)
        if isinstance(policy, TrainedPolicy):
            weights = fingerprint(policy.parameters)
            return {"pickled_policy": pickle.dumps(policy), "fingerprint": weights}
        module = name.rpartition(":")[0]
        return {} if module in BASELINES else pack_policy(policy, module)


def pack_policy(policy: object, module_name: str) -> dict[str, Any]:
    """The parts of a `Cell` for a user's object, function or closure.

    The module's code goes along with it, since a worker may not have the file.
    """
    known = fingerprint(policy)
    module = sys.modules.get(module_name)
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
