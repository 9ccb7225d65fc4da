"""Judging weights, on luck that neither training nor evaluation uses."""

import numpy as np

from aoi_gym.dynamics.streams import Purpose, stream_keys
from aoi_gym.pricing.calibration import PricedPolicy
from aoi_gym.simulation.replicas import Replicas

_REPLICAS = 2


def charged_cost(policy: PricedPolicy, slots: int, seed: int) -> float:
    """The cost, with each constraint's shortfall or slack counted at its multiplier.

    That is about the cost with every limit just met, and it varies far less than the cost does.
    """
    keys = stream_keys(seed, 2 * _REPLICAS, Purpose.VALIDATION).reshape(-1, 2)
    run, market, each = Replicas(policy.scenario, policy, keys), policy.market, slots // _REPLICAS
    run.play(each // 10)
    run.meter.tallies.fill(0)
    run.play(each)
    tallies, rows = run.meter.tallies, market.rows
    levels, shortfalls = market.levels(tallies).mean(axis=0) / each, rows["per_slot"].copy()
    shortfalls += rows["per_level"] * levels[rows["user"]]
    for event, count in (
        ("per_arrival", "arrivals"),
        ("per_delivery", "deliveries"),
        ("per_attempt", "transmissions"),
    ):
        shortfalls += rows[event] * np.mean(tallies[count][:, rows["user"]], axis=0) / each
    cost = float(market.specs["unit_cost"] @ levels)
    # The multipliers hold only near the limits, so slack is worth a part of the cost at most.
    return max(cost + float(policy.means.multipliers @ shortfalls), cost / 2)
