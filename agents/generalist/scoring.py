"""Judging weights, on luck that neither training nor evaluation uses."""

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
    cost = market.costs(run.meter.tallies).mean() / each
    charge = market.charges(run.meter.tallies, policy.means, each).mean() / each
    # The multipliers hold only near the limits, so slack is worth a part of the cost at most.
    return float(max(cost + charge, cost / 2))
