"""From replicas to estimates: intervals, verdicts on constraints, and signs of instability."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np
from scipy.special import stdtrit

from aoi_gym.evaluation.meter import percentile
from aoi_gym.evaluation.simulator import Measurement
from aoi_gym.scenario import Scenario, User
from aoi_gym.scenario.planning import Floats, make_plan

TOLERANCE = 0.002  # of the target, on top of the half-width
WIDEST_DECISIVE = 0.02  # half-width, as a share of the target
VERDICTS = {True: "met", None: "undecided", False: "broken"}  # from best to worst


@dataclass(frozen=True)
class UserResult:
    """One user's long-run metrics. None marks what does not apply or does not converge."""

    name: str
    kind: str
    throughput: float
    throughput_ci95: float
    slot_share: float
    stable: bool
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
    stable: bool
    slots: int
    users: tuple[UserResult, ...]
    replica_costs: tuple[float, ...] = field(repr=False)
    gap: float | None = None  # cost / reference - 1
    gap_to: Literal["optimum", "bound"] | None = None
    difference: float | None = None  # cost minus the baseline's, on the same luck
    difference_ci95: float | None = None

    @property
    def rank(self) -> tuple[bool, int, float]:
        """Sorts stable before unstable, met before undecided before broken, then by cost."""
        standing = list(VERDICTS).index(self.constraints_met)
        return not self.stable, standing, np.inf if self.cost is None else self.cost

    def to_dict(self) -> dict[str, Any]:
        fields = {key: value for key, value in asdict(self).items() if key != "replica_costs"}
        return {**fields, "users": list(fields["users"])}


def half_width(samples: Floats) -> float:
    """Half of Student's 95% interval for the mean of independent samples."""
    count = len(samples)
    return float(stdtrit(count - 1, 0.975) * samples.std(ddof=1) / np.sqrt(count))


def verdict(excess: float, width: float, target: float) -> bool | None:
    """Judge an estimate that lies `excess` on the wrong side of `target`."""
    if abs(excess) <= width and width > WIDEST_DECISIVE * target > 0:
        return None
    return excess <= width + TOLERANCE * target


def all_met(verdicts: Iterable[bool | None]) -> bool | None:
    seen = set(verdicts)
    return False if False in seen else None if None in seen else True


def summarise(name: str, scenario: Scenario, measurement: Measurement) -> Result:
    typical = make_plan(scenario).interval
    users, costs = [], np.zeros(len(measurement.slots))
    for index, user in enumerate(scenario.users):
        means = _replica_means(user, measurement, index)
        stable = not _grows(measurement, index, typical[index])
        users.append(_user_result(user, measurement, index, means, stable))
        costs += user.cost_weight * means
    stable = all(user.stable for user in users)
    verdicts = [user.constraint_met for user in users if user.target is not None]
    return Result(
        name,
        float(costs.mean()) if stable else None,
        half_width(costs) if stable else None,
        all_met(verdicts) if stable else False,
        stable,
        int(measurement.slots.sum()),
        tuple(users),
        tuple(costs.tolist()),
    )


def _replica_means(user: User, measurement: Measurement, index: int) -> Floats:
    tallies = measurement.tallies[:, index]
    level: Floats = tallies["level"]
    if user.kind != "latency":
        return level / measurement.slots
    # Latency is a ratio of pooled sums; these are its linearised shares, for the interval.
    level, arrivals = level / measurement.slots, tallies["arrivals"] / measurement.slots
    per_replica = arrivals.mean() or 1.0
    pooled = level.mean() / per_replica
    return np.asarray(pooled + (level - pooled * arrivals) / per_replica)


def _grows(measurement: Measurement, index: int, typical: float) -> bool:
    """Whether a user's AoI or backlog is large and still rising, in all replicas or in any one."""
    slots = measurement.slots
    first = measurement.first_half[:, index]
    early = first / (slots // 2)
    late = (measurement.tallies["level"][:, index] - first) / (slots - slots // 2)
    # Steady growth since slot 1 would lift the second half over the first by this much.
    steady_rise = early * (slots / 2) / (measurement.warmup + slots / 4)
    rise = late - early
    everywhere = late.mean() > 10 * typical and rise.mean() > max(
        1.5 * half_width(rise), 0.25 * steady_rise.mean()
    )
    somewhere = (late > 1000 * typical) & (rise > 0.5 * steady_rise)
    return bool(everywhere or somewhere.any())


def _user_result(
    user: User, measurement: Measurement, index: int, means: Floats, stable: bool
) -> UserResult:
    tallies, slots = measurement.tallies[:, index], measurement.slots
    rates = tallies["deliveries"] / slots
    throughput, throughput_width = float(rates.mean()), half_width(rates)
    mean, width = float(means.mean()), half_width(means)

    metrics: dict[str, float | None] = {}
    if stable and (user.kind == "aoi" or tallies["arrivals"].any()):
        metrics = {user.kind: mean, f"{user.kind}_ci95": width}
        for percent in (95, 99) if not measurement.overflowed[index] else ():
            histogram = measurement.histograms[index]
            metrics[f"{user.kind}_p{percent}"] = percentile(histogram, percent / 100)
        if user.kind == "aoi" and throughput:
            metrics["peak_aoi"] = float(tallies["peak_age"].sum() / tallies["deliveries"].sum())

    met = None
    if user.min_throughput is not None:
        met = verdict(user.min_throughput - throughput, throughput_width, user.min_throughput)
    elif user.max_latency is not None and (metrics or not stable):
        met = stable and verdict(mean - user.max_latency, width, user.max_latency)
    return UserResult(
        user.name,
        user.kind,
        throughput,
        throughput_width,
        float(np.mean(tallies["attempts"] / slots)),
        stable,
        user.max_latency or user.min_throughput,
        met,
        **metrics,
    )
