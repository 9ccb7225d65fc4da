"""`generate_scenario`: random networks of each family, feasible by construction.

Each limit is set a little above what one simple policy is known to reach. That policy splits the
users into one lane for each transmission of a slot. In a lane, it reserves random slots for the AoI
users that need them, gives the rest to the queues in a fixed order, and leaves what remains to the
other users.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from aoi_gym.arms.model import find_ready_made
from aoi_gym.errors import check_choice, check_whole
from aoi_gym.scenario.estimates.cycles import least_cost
from aoi_gym.scenario.estimates.queueing import priority_work
from aoi_gym.scenario.model import MAX_USERS, Scenario
from aoi_gym.scenario.processes import GilbertElliott, OnOff, Periodic
from aoi_gym.scenario.user import KINDS, User

# Networks for different purposes never coincide, whatever their seeds.
PURPOSES = ("report", "validation", "tuning", "training", "suite")
_LEAST_ARRIVAL = 0.002


@dataclass(frozen=True)
class _Family:
    """Ranges to draw from, and for each feature the chance that a user has it."""

    users: tuple[int, int] = (2, 50)
    load: tuple[float, float] = (0.1, 0.95)
    slack: tuple[float, float] = (1.15, 5)  # a latency limit over what the simple policy reaches
    arrival: tuple[float, float] = (0.05, 1)  # of an AoI user that is not saturated
    saturated: float = 0.3
    needs_queue: bool = False
    capacity: int = 1  # at most
    fading: float = 0  # also the chance, halved, of a source with memory
    hidden: float = 0
    nonlinear: float = 0
    energy: float = 0
    age_limits: float = 0


_MODERATE = _Family(load=(0.1, 0.75))
FAMILIES = {
    "mixture": _Family(
        capacity=4, fading=0.15, hidden=0.12, nonlinear=0.3, energy=0.2, age_limits=0.3
    ),
    "paper": _Family(),
    "heavy-load": _Family(load=(0.76, 0.95), needs_queue=True),
    "tight-limits": replace(_MODERATE, slack=(1.08, 1.4), needs_queue=True),
    "rare-packets": _Family(load=(0.02, 0.3), arrival=(0.01, 0.1), saturated=0.2, needs_queue=True),
    "fading": replace(_MODERATE, fading=0.7),
    "hidden": replace(_MODERATE, hidden=0.7, saturated=0.7),
    "nonlinear": replace(_MODERATE, nonlinear=0.85, saturated=0.6),
    "energy": replace(_MODERATE, energy=0.7),
    "age-limits": replace(_MODERATE, age_limits=0.7, nonlinear=0.25),
    "multichannel": _Family(users=(3, 50), capacity=8),
    "large": _Family(users=(30, 50)),
}
ARM_FAMILIES = ("battery", "harq", "aoii", "deadline", "long_update", "query")


def generate_scenario(
    seed: int, family: str = "mixture", *, users: int | None = None, purpose: str = "report"
) -> Scenario:
    """Draw a network whose constraints can all be met.

    Args:
        seed: Picks the network.
        family: "mixture" mixes all features; the others are listed in the guide to the suite.
        users: Their number. By default it is drawn too, from 2 to 50, or with arms to 10.
        purpose: "report", "validation", "tuning" or "training". Each has networks of its own.

    Returns:
        The `Scenario`.

    Example:
        >>> aoi_gym.generate_scenario(7, "fading", users=5).name
        'fading-report-7'
    """
    check_choice("family", family, (*FAMILIES, *ARM_FAMILIES))
    check_choice("purpose", purpose, PURPOSES)
    ranges = FAMILIES.get(family, _Family(users=(2, 10)))
    count = 0 if users is None else check_whole("users", users, 2, MAX_USERS)
    key = PURPOSES.index(purpose), count, *family.encode()
    rng = np.random.default_rng([check_whole("seed", seed, 0), *key])
    count = count or round(_log_uniform(rng, *ranges.users))
    name = f"{family}-{purpose}-{seed}"
    if family in ARM_FAMILIES:
        return _with_arms(rng, family, count, name)

    most = min(ranges.capacity, count - 1)
    is_parallel = most > 1 and (family != "mixture" or rng.random() < 0.3)
    capacity = int(rng.integers(2, most + 1)) if is_parallel else 1
    kinds = ["aoi", *rng.choice(KINDS, count - 1, p=[0.45, 0.33, 0.22]).tolist()]
    if ranges.needs_queue:
        kinds[1] = "latency"
    load = rng.uniform(*ranges.load)
    lanes = [_lane(rng, ranges, kinds[lane::capacity], load, lane == 0) for lane in range(capacity)]
    drawn = [user for lane in lanes for user in lane]
    order = rng.permutation(count)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*can never bind")  # a drawn limit may be that loose
        return Scenario([drawn[i] for i in order], name, capacity=capacity)


def _with_arms(rng: Generator, family: str, count: int, name: str) -> Scenario:
    """Half are arms, and the rest AoI users. Only the first has a limit, so it can go first."""
    users = [_arm_user(rng, family, count, place == 0) for place in range(-(-count // 2))]
    for _ in range(count // 2):
        arrival = 1.0 if rng.random() < 0.7 else _rounded(rng.uniform(0.4, 1))
        weight, success = _rounded(_log_uniform(rng, 0.4, 2.5)), round(rng.uniform(0.5, 1), 2)
        users.append(User("aoi", arrival=arrival, success=success, weight=weight))
    return Scenario(users, name)


def _arm_user(rng: Generator, family: str, count: int, is_limited: bool) -> User:
    success, small = round(rng.uniform(0.6, 1), 2), int(rng.integers(2, 5))
    share, weight = _rounded(rng.uniform(0.4, 1) / count), _rounded(_log_uniform(rng, 0.4, 2.5))
    own: dict[str, dict[str, Any]] = {
        "battery": {"harvest": share, "size": small},
        "harq": {"loss": round(1.3 - success, 2), "decay": round(rng.uniform(0.2, 0.7), 2)},
        "aoii": {"stay": round(rng.uniform(0.6, 0.95), 2), "values": small},
        "deadline": {"arrival": _rounded(share / 2), "slots": small + 2},
        "long_update": {"parts": 2},
        "query": {"period": small + 1, "jitter": 1},
    }
    options = own[family] | ({} if family == "harq" else {"success": success})
    options |= {} if family == "deadline" else {"max_age": min(20 + 8 * count, 100)}
    arm = find_ready_made(family)(**options)
    if family != "deadline":
        limits = {"sent": _rounded(0.8 * share)} if is_limited else None
        return User("arm", arm=arm, weight=weight, at_most=limits)
    if not is_limited:
        return User("arm", arm=arm, weight=10 * count * weight)
    # Served first, a packet is late less often than in a Geo/Geo/1 queue that drops none.
    waits = (1 - success) / (1 - options["arrival"])
    late = _rounded(max(waits ** options["slots"], 0.01) * rng.uniform(1.5, 3))
    return User("arm", arm=arm, weight=0, at_most={"late": late})


def _lane(
    rng: Generator, ranges: _Family, kinds: list[str], load: float, leads: bool
) -> list[User]:
    """Draw users that share one transmission a slot. In a lane that `leads`, one is in the cost."""
    is_limited = [kind == "aoi" and rng.random() < ranges.age_limits for kind in kinds]
    is_limited[0] &= not leads
    claims = [
        _log_uniform(rng, 0.3 if limited else 0.05, 1) * (kind != "aoi" or limited)
        for kind, limited in zip(kinds, is_limited, strict=True)
    ]
    shares = load * np.array(claims) / (sum(claims) or 1)
    # An exponential cost is finite only if its user is sure of some slots.
    sure_share = (1 - shares.sum()) / (1 + kinds.count("aoi"))
    users, reserved = [], 0.0
    for kind, share in zip(kinds, shares.tolist(), strict=True):
        success = _channel(rng, ranges, is_plain=kind == "aoi" and share > 0)
        weight = _rounded(_log_uniform(rng, 0.1, 10))
        if kind == "aoi":
            user = _aoi_user(rng, ranges, success, share, sure_share)
            reserved += share or sure_share * (user.age_function.form == "exponential")
        else:
            user = _demanding_user(rng, ranges, kind, success, share)
        if rng.random() < ranges.energy:
            usual = _log_uniform(rng, 0.3, 1.5) * sure_share
            has_needs = share or user.age_function.form == "exponential"
            budget = (share or sure_share) * _log_uniform(rng, 1.1, 2) if has_needs else usual
            user = replace(user, max_attempts=min(_rounded(budget), 1))
        users.append(user if user.is_constraint else replace(user, weight=weight))
    return _limit_latencies(rng, ranges, users, 1 - reserved)


def _channel(rng: Generator, ranges: _Family, is_plain: bool) -> float | GilbertElliott:
    draw = rng.random()
    if is_plain or draw >= ranges.fading + ranges.hidden:
        return min(round(rng.uniform(0.2, 1.06), 2), 1.0)
    known: Any = "current" if rng.random() < 0.7 else "previous"
    good = round(rng.uniform(0.6, 1), 2)
    leave, back = sorted(_rounded(_log_uniform(rng, 0.04, 0.4)) for _ in range(2))
    bad = round(rng.uniform(0.1, 0.6) * good, 2)
    return GilbertElliott(good, bad, leave, back, "feedback" if draw < ranges.hidden else known)


def _source(rng: Generator, ranges: _Family, rate: float) -> float | Periodic | OnOff:
    """A source with at most this rate."""
    draw = rng.random()
    if draw >= ranges.fading / 2 or rate > 0.45:
        return _rounded(rate, math.floor)
    if draw < ranges.fading / 4:
        return Periodic(math.ceil(1 / rate))
    move = _rounded(_log_uniform(rng, 0.03, 0.3))
    return OnOff(_rounded(2 * rate, math.floor), move, move)


def _aoi_user(
    rng: Generator, ranges: _Family, success: float | GilbertElliott, share: float, sure: float
) -> User:
    """With a `share` of the slots reserved for it, the user gets a limit that this share meets."""
    rate = 1.0 if rng.random() < ranges.saturated else _log_uniform(rng, *ranges.arrival)
    arrival = _rounded(rate) if share else _source(rng, ranges, rate)
    user = User("aoi", arrival=arrival, success=success)
    served = user.mean_success * (share or sure)
    cycle = 1 / user.mean_arrival + 1 / served - 1
    if rng.random() < ranges.nonlinear:
        costs: list[Any] = ["power:2", f"power:{rng.choice([0.5, 1.5, 3])}", "log"]
        costs += [f"over:{math.ceil(cycle * rng.uniform(0.3, 1))}"]
        costs += [np.cumsum(rng.exponential(size=min(math.ceil(2 * cycle), 40))).round(2)]
        if user.is_memoryless and (growth := min(user.mean_arrival, served, 0.9) / 4) > 1e-4:
            costs += [f"exponential:{1 + _rounded(growth):.10g}"]
        user = replace(user, age_cost=costs[rng.integers(len(costs))])
    if not share:
        return user
    if rng.random() < 0.35:
        return replace(user, min_throughput=_rounded(1 / cycle, math.floor))
    reached = least_cost(user.age_function, user.mean_arrival, served)
    return replace(user, max_aoi=_rounded(max(reached, 0.01) * rng.uniform(1.05, 1.3)))


def _demanding_user(
    rng: Generator, ranges: _Family, kind: str, success: float | GilbertElliott, share: float
) -> User:
    rate = max(share * (success if isinstance(success, float) else success.mean), 2e-6)
    if kind == "throughput" or rate < _LEAST_ARRIVAL:
        return User("throughput", success=success, min_throughput=_rounded(rate, math.floor))
    return User("latency", arrival=_source(rng, ranges, rate), success=success)


def _limit_latencies(
    rng: Generator, ranges: _Family, users: list[User], available: float
) -> list[User]:
    """Limit most Bernoulli queues. Those go first, light ones before heavy ones as a rule."""
    queues = [i for i, user in enumerate(users) if user.best_latency and rng.random() < 0.8]
    queues.sort(key=lambda i: users[i].demand / users[i].mean_success * _log_uniform(rng, 0.2, 5))
    thinned = [(users[i].mean_arrival, users[i].mean_success * available) for i in queues]
    works = np.diff([0, *priority_work(thinned)])
    for index, (arrival, success), work in zip(queues, thinned, works, strict=True):
        limit = _rounded(work * success / arrival * _log_uniform(rng, *ranges.slack))
        users[index] = replace(users[index], max_latency=limit, weight=1.0)
    return users


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _rounded(value: float, direction: Any = math.ceil) -> float:
    """Keep three significant digits."""
    exponent = math.floor(math.log10(value)) - 2
    return float(f"{direction(round(value / 10.0**exponent, 6))}e{exponent}")
