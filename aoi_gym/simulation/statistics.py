"""From replicas to estimates: intervals, verdicts on constraints, and signs of instability."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import numpy as np

from aoi_gym.scenario import Scenario, User
from aoi_gym.scenario.planning import Floats
from aoi_gym.scenario.timescales import time_scales
from aoi_gym.simulation.meter import percentile
from aoi_gym.simulation.simulator import Measurement
from aoi_gym.simulation.stability import STABILITIES, stability
from aoi_gym.simulation.stability import half_width as half_width
from aoi_gym.simulation.verdicts import VERDICTS as VERDICTS
from aoi_gym.simulation.verdicts import Reading, all_met, judge


@dataclass(frozen=True)
class UserResult:
    """One user's long-run metrics. None marks what does not apply or does not converge."""

    name: str
    kind: str
    throughput: float
    throughput_ci95: float
    slot_share: float
    stable: bool | None
    target: float | None = None
    constraint_met: bool | None = None
    aoi: float | None = None
    aoi_ci95: float | None = None
    peak_aoi: float | None = None
    aoi_p95: float | None = None
    aoi_p99: float | None = None
    latency: float | None = None
    latency_ci95: float | None = None
    latency_p95: float | None = None
    latency_p99: float | None = None


@dataclass(frozen=True)
class Result:
    """One policy's long-run performance. Each `_ci95` is the half-width of a 95% interval."""

    policy: str
    cost: float | None
    cost_ci95: float | None
    constraints_met: bool | None
    stable: bool | None  # None if the run cannot tell; the means then hold for this run only
    slots: int
    users: tuple[UserResult, ...]
    replica_costs: tuple[float, ...] = field(repr=False)
    gap: float | None = None  # cost / reference - 1
    gap_to: Literal["optimum", "bound"] | None = None
    difference: float | None = None  # cost minus the baseline's, on the same luck
    difference_ci95: float | None = None

    @property
    def rank(self) -> tuple[int, int, float]:
        """Sorts by stability, then met before undecided before broken, then by cost."""
        standing = list(VERDICTS).index(self.constraints_met)
        cost = np.inf if self.cost is None else self.cost
        return list(STABILITIES).index(self.stable), standing, cost

    def to_dict(self) -> dict[str, Any]:
        fields = {key: value for key, value in asdict(self).items() if key != "replica_costs"}
        return {**fields, "users": list(fields["users"])}


def summarise(
    name: str, scenario: Scenario, measurement: Measurement, *, excuse_start: bool = True
) -> Result:
    """With `excuse_start`, a miss that a debt's settling could explain is undecided."""
    typical, scales = scenario.plan.interval, time_scales(scenario)
    users, costs = [], np.zeros(len(measurement.slots))
    for index, user in enumerate(scenario.users):
        means = replica_means(user, measurement, index)
        stable = stability(scenario, scales, measurement, index, typical[index])
        users.append(_user_result(user, measurement, index, means, stable))
        costs += user.cost_weight * means

    found = readings(scenario, users, float(measurement.slots.mean()))
    unsettled = unsettled_shares(scenario, measurement) * excuse_start
    verdicts: dict[int, list[bool | None]] = {}
    for reading, met in zip(found, judge(found, len(costs), unsettled.tolist()), strict=True):
        verdicts.setdefault(reading.user, []).append(met)
    for index, seen in enumerate(users):
        if seen.target is not None:
            met = all_met([seen.stable, *verdicts.get(index, [None])])
            users[index] = replace(seen, constraint_met=met)

    stable = all_met(user.stable for user in users)
    return Result(
        name,
        None if stable is False else float(costs.mean()),
        None if stable is False else half_width(costs),
        all_met([stable, *(user.constraint_met for user in users if user.target is not None)]),
        stable,
        int(measurement.slots.sum()),
        tuple(users),
        tuple(costs.tolist()),
    )


def readings(scenario: Scenario, results: Sequence[UserResult], slots: float) -> list[Reading]:
    """List the constraints that replicas of `slots` slots have measured."""
    found = []
    for index, (user, seen) in enumerate(zip(scenario.users, results, strict=True)):
        if (least := user.min_throughput) is not None:
            found.append(
                Reading(index, seen.throughput, seen.throughput_ci95, least, -1, 1 / slots)
            )
        if user.max_latency is not None and seen.latency is not None:
            found.append(Reading(index, seen.latency, seen.latency_ci95 or 0, user.max_latency, 1))
    return found


def unsettled_shares(scenario: Scenario, measurement: Measurement) -> Floats:
    """For each user, the share of the measured slots that came before its debt had settled."""
    left = np.floor(time_scales(scenario).settling) - measurement.warmup
    return np.asarray(np.clip(left / measurement.slots.mean(), 0, 1))


def replica_means(user: User, measurement: Measurement, index: int) -> Floats:
    tallies = measurement.tallies[:, index]
    level: Floats = tallies["level"]
    if user.kind != "latency":
        return level / measurement.slots
    # Latency is a ratio of pooled sums; these are its linearised shares, for the interval.
    level, arrivals = level / measurement.slots, tallies["arrivals"] / measurement.slots
    per_replica = arrivals.mean() or 1.0
    pooled = level.mean() / per_replica
    return np.asarray(pooled + (level - pooled * arrivals) / per_replica)


def _user_result(
    user: User, measurement: Measurement, index: int, means: Floats, stable: bool | None
) -> UserResult:
    tallies, slots = measurement.tallies[:, index], measurement.slots
    rates = tallies["deliveries"] / slots
    throughput, throughput_width = float(rates.mean()), half_width(rates)
    mean, width = float(means.mean()), half_width(means)

    metrics: dict[str, float | None] = {}
    if stable is not False and (user.kind == "aoi" or tallies["arrivals"].any()):
        metrics = {user.kind: mean, f"{user.kind}_ci95": width}
        for percent in (95, 99) if not measurement.overflowed[index] else ():
            histogram = measurement.histograms[index]
            metrics[f"{user.kind}_p{percent}"] = percentile(histogram, percent / 100)
        if user.kind == "aoi" and throughput:
            metrics["peak_aoi"] = float(tallies["peak_age"].sum() / tallies["deliveries"].sum())

    return UserResult(
        user.name,
        user.kind,
        throughput,
        throughput_width,
        float(np.mean(tallies["attempts"] / slots)),
        stable,
        user.max_latency or user.min_throughput,
        None,
        **metrics,
    )
