"""The lower bound of Saurav and Chavva, for the networks of their model."""

from aoi_gym.scenario import Scenario
from aoi_gym.scenario.planning import column, of_kind, share_slots
from aoi_gym.scenario.queueing import least_weighted_latency


def paper_bound(scenario: Scenario) -> float | None:
    """The bound as their lemma states it, or None outside their model."""
    if scenario.is_wide or not scenario.is_memoryless:
        return None
    users, queues = of_kind(scenario.users, "aoi"), of_kind(scenario.users, "latency")
    weight, arrival = column(users, "weight"), column(users, "mean_arrival")
    variance = (1 - arrival) / (2 * arrival**2)
    intervals, _ = share_slots(
        weight, column(users, "mean_success"), variance, scenario.spare_share
    )
    latency = least_weighted_latency(
        [(u.mean_arrival, u.mean_success, u.cost_weight) for u in queues]
    )
    return float(weight @ (intervals + variance / intervals + 1)) / 2 + latency
