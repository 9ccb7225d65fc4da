"""Lower bounds on the cost, for Bernoulli networks of any size."""

from aoi_gym.bounds.relaxation import relax
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.planning import column, of_kind, share_slots
from aoi_gym.scenario.queueing import least_weighted_latency


def paper_bound(scenario: Scenario) -> float:
    """The bound of Saurav and Chavva, as their lemma states it."""
    users = of_kind(scenario.users, "aoi")
    weight, arrival = column(users, "weight"), column(users, "mean_arrival")
    variance = (1 - arrival) / (2 * arrival**2)
    intervals, _ = share_slots(
        weight, column(users, "mean_success"), variance, scenario.spare_share
    )
    return float(weight @ (intervals + variance / intervals + 1)) / 2 + _latency_alone(scenario)


def relaxed_bound(scenario: Scenario) -> float:
    """The least cost when the slot budget must hold only on average."""
    return relax(scenario, scenario.spare_share).bound + _latency_alone(scenario)


def _latency_alone(scenario: Scenario) -> float:
    users = of_kind(scenario.users, "latency")
    return least_weighted_latency(
        [(user.mean_arrival, user.mean_success, user.cost_weight) for user in users]
    )
