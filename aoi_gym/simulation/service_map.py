"""Whom a policy serves, by one user's AoI and another's backlog, as seen in a simulation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.rng import Purpose, stream_keys
from aoi_gym.policy.base import Policy, restartable
from aoi_gym.scenario import Scenario
from aoi_gym.simulation.replicas import Replicas
from aoi_gym.simulation.run_length import default_warmup

_SAMPLES, _BACKLOGS, _AGES = 320_000, 6, 24


@dataclass(frozen=True)
class ServiceMap:
    aoi_user: str
    latency_user: str
    ages_per_column: int
    counts: NDArray[np.int64]  # (backlog, AoI column, choice: AoI user, latency user, other)


def has_service_map(scenario: Scenario) -> bool:
    return scenario.capacity == 1 and {"aoi", "latency"} <= {user.kind for user in scenario.users}


@restartable
def measure_service_map(scenario: Scenario, policy: Policy) -> ServiceMap:
    """Count the choices in slots where the first AoI user has a packet.

    Rules with memory are no function of AoI and backlog, so the map is counted, not queried.
    """
    kinds = [user.kind for user in scenario.users]
    aoi, latency = kinds.index("aoi"), kinds.index("latency")
    span = 2.5 * scenario.plan.interval[aoi] + 3
    width = int(np.ceil(span / _AGES))
    counts = np.zeros((_BACKLOGS, int(np.ceil(span / width)), 3), np.int64)

    replicas = max(16, 256 // len(kinds))  # each slot is a call from Python, so small runs go wide
    keys = stream_keys(0, 2 * replicas, Purpose.EVALUATION).reshape(-1, 2)
    run = Replicas(scenario, policy, keys)
    run.play(min(default_warmup(scenario), 50_000))
    users, chosen = run.state.users, run.accumulators.tallies["chosen"]
    for _ in range(min(_SAMPLES // replicas, 400_000 // len(kinds))):
        column, row = (users["age"][:, aoi] - 1) // width, users["backlog"][:, latency].copy()
        counted = (users["backlog"][:, aoi] > 0) & (column < counts.shape[1]) & (row < _BACKLOGS)
        chosen.fill(0)
        run.play(1)
        choice = 2 - 2 * chosen[:, aoi] - chosen[:, latency]
        np.add.at(counts, (row[counted], column[counted], choice[counted]), 1)
    return ServiceMap(scenario.users[aoi].name, scenario.users[latency].name, width, counts)
