"""How long an evaluation warms up and measures."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.rules import Policy, RulePolicy
from aoi_gym.dynamics.streams import Purpose
from aoi_gym.errors import AoIGymWarning, check_whole, counted
from aoi_gym.evaluation.replicas import is_compiled
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.planning import make_plan

REPLICAS = 16
_MAX_DEFAULT = 40_000_000  # user-slots that a default may add to a replica


@dataclass(frozen=True)
class Schedule:
    """How long each replica runs, and on which luck."""

    slots: int
    warmup: int
    seed: int
    purpose: Purpose = Purpose.EVALUATION
    replicas: int = REPLICAS
    may_extend: bool = False  # for a policy with `slowest_cycle`


def make_schedule(
    scenario: Scenario, slots: int | None = None, warmup: int | None = None, seed: int = 0
) -> Schedule:
    """Split the measured `slots` over the replicas, and fill in the defaults."""
    may_extend = slots is None
    if slots is None:
        slots = max(min(4_000_000, 160_000_000 // len(scenario.users)), 1_600_000)
    if warmup is None:
        warmup = default_warmup(scenario)
    return Schedule(
        -(-check_whole("slots", slots, 2 * REPLICAS) // REPLICAS),
        check_whole("warmup", warmup, 0),
        check_whole("seed", seed, 0),
        may_extend=may_extend,
    )


def default_warmup(scenario: Scenario) -> int:
    """Allow several times the slowest of: a debt's settling, and an AoI user's cycle."""
    plan, users = make_plan(scenario), scenario.users
    throughput_users = sum(user.kind == "throughput" for user in users)
    needs = [20_000, 20 * plan.interval.max(), 300 * throughput_users / plan.spare_share**2]
    needs += [1_500 / user.mean_arrival for user in users if user.max_latency]
    return int(min(max(needs), 1_000_000, 2 * _MAX_DEFAULT / len(users)))


def warn_if_short(scenario: Scenario, schedule: Schedule) -> None:
    """Ages start small, so a run of few AoI cycles is biased unless it warms up first."""
    cycle = round(make_plan(scenario).interval.max())
    if schedule.warmup < 3 * cycle and schedule.slots < 100 * cycle:
        warnings.warn(
            f"an AoI user waits about {counted(cycle, 'slot')} between deliveries, so a run this "
            f"short still shows its start; raise warmup to {3 * cycle:,} or more",
            AoIGymWarning,
            stacklevel=3,
        )


def replica_lengths(policy: Policy, schedule: Schedule) -> NDArray[np.int64]:
    """Give a policy that swings slowly longer replicas, which end at different phases."""
    lengths = np.full(schedule.replicas, schedule.slots)
    if not isinstance(policy, RulePolicy) or not is_compiled(policy):
        return lengths
    cycle = policy.slowest_cycle
    if schedule.may_extend:
        allowed = min(cycle, _MAX_DEFAULT // len(policy.scenario.users) // 2)
        lengths = np.maximum(lengths, np.linspace(allowed, 2 * allowed, len(lengths), dtype=int))
    if lengths.max() < cycle:
        warnings.warn(
            f"{policy.name} swings over about {cycle:,} slots, so its intervals are too narrow "
            f"below {cycle * schedule.replicas:,} slots in all",
            AoIGymWarning,
            stacklevel=3,
        )
    return lengths
