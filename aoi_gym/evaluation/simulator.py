"""The long-run simulator: independent replicas, on threads for built-in policies."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.rules import Policy, RulePolicy
from aoi_gym.dynamics.state import (
    Records,
)
from aoi_gym.dynamics.streams import stream_keys
from aoi_gym.errors import InputError, check_whole
from aoi_gym.evaluation.meter import Meter
from aoi_gym.evaluation.replicas import Replicas, is_compiled
from aoi_gym.evaluation.schedule import Schedule, replica_lengths
from aoi_gym.scenario import Scenario


@dataclass(frozen=True)
class Measurement:
    warmup: int
    slots: NDArray[np.int64]  # (replicas,): measured
    tallies: Records  # (replicas, users)
    first_half: NDArray[np.float64]  # (replicas, users): summed level of the first slots // 2
    histograms: NDArray[np.int64]  # (users, bins)
    overflowed: NDArray[np.bool_]  # (users,): the queue outgrew the buffer for percentiles


def simulate(
    scenario: Scenario, policy: Policy, schedule: Schedule, threads: int | None = None
) -> Measurement:
    """Run all replicas. The result does not depend on `threads`."""
    if isinstance(policy, RulePolicy) and policy.scenario != scenario:
        raise InputError(f"{policy.name} was made for another scenario; call make_policy again")
    if threads is None:
        threads = available_cores()
    groups = (
        min(check_whole("threads", threads, 1), schedule.replicas) if is_compiled(policy) else 1
    )
    keys = stream_keys(schedule.seed, 2 * schedule.replicas, schedule.purpose).reshape(-1, 2)
    lengths, cancelled = replica_lengths(policy, schedule), threading.Event()
    # Such a policy later makes up for its first slots, so leaving them out would bias its means.
    warmup = 0 if 0 < getattr(policy, "slowest_cycle", 0) <= lengths.min() else schedule.warmup

    def run_group(rows: NDArray[np.int64]) -> tuple[Meter, NDArray[np.float64]]:
        run = Replicas(scenario, policy, keys[rows], cancelled)
        run.play(warmup)
        run.meter.tallies.fill(0)
        run.meter.histograms.fill(0)
        run.play(lengths[rows] // 2)
        first_half = run.meter.tallies["level"].copy()
        run.play(lengths[rows] - lengths[rows] // 2)
        return run.meter, first_half

    all_rows = np.arange(schedule.replicas)
    if groups == 1:
        parts = [run_group(all_rows)]
    else:
        with ThreadPoolExecutor(groups) as pool:
            try:
                parts = list(pool.map(run_group, np.array_split(all_rows, groups)))
            finally:
                cancelled.set()
    meters, first_halves = zip(*parts, strict=True)
    return Measurement(
        warmup,
        lengths,
        np.concatenate([meter.tallies for meter in meters]),
        np.concatenate(first_halves),
        sum((meter.histograms for meter in meters[1:]), meters[0].histograms),
        np.concatenate([meter.queues["overflowed"] for meter in meters]).max(axis=0),
    )


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
