"""The range of the networks that some weights were trained on."""

from collections.abc import Mapping, Sequence

from aoi_gym.scenario import Scenario
from aoi_gym.scenario.user import User

Reach = dict[str, list[float]]  # the least and the most of each quantity

_FAR = 3  # times beyond the range


def quantities(scenario: Scenario) -> dict[str, Sequence[float]]:
    users, plan = scenario.users, scenario.plan
    weights = [user.cost_weight for user in users if user.cost_weight]
    aged = [position for position, user in enumerate(users) if user.kind == "aoi"]
    return {
        "the number of users": [len(users)],
        "the capacity": [scenario.capacity],
        "the share of the slots that the load leaves": [max(1 - scenario.load, 0)],
        "a chance of success": [user.mean_success for user in users],
        "an arrival rate": [user.mean_arrival for user in users if user.kind != "throughput"],
        "the largest weight over the smallest": [max(weights) / min(weights)] if weights else [],
        "an AoI user's time between deliveries": [float(plan.interval[i]) for i in aged],
        "the slots that a channel's state lasts": [_memory(user) for user in users],
    }


def _memory(user: User) -> float:
    return 1 / max(1 - abs(getattr(user.success, "correlation", 0.0)), 1e-9)


def widen(reach: Reach, scenario: Scenario) -> None:
    for name, values in quantities(scenario).items():
        if seen := [*reach.get(name, ()), *map(float, values)]:
            reach[name] = [min(seen), max(seen)]


def far_outside(reach: Mapping[str, Sequence[float]], scenario: Scenario) -> list[str]:
    """Name each quantity that lies far outside the range."""
    found = []
    for name, values in quantities(scenario).items():
        if name in reach and values:
            (low, high), least, most = reach[name], min(values), max(values)
            if most > _FAR * high or least < low / _FAR:
                value = most if most > _FAR * high else least
                found.append(f"{name} is {_shown(value)}, not {_shown(low)} to {_shown(high)}")
    return found


def _shown(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
