"""Paired trials of a factor on each user's bids, for a few users with steep costs or a queue.

An index treats the other users as a steady price. A few users that each must be served by some age
get in each other's way instead, and the one that can least afford to wait should come early.
A weighted queue has no multiplier that would correct its bids against a single AoI user.
"""

import numpy as np

from aoi_gym.dynamics.streams import Purpose, stream_keys
from aoi_gym.pricing.calibration import PricedPolicy
from aoi_gym.scenario.planning import Floats
from aoi_gym.scenario.timescales import time_scales
from aoi_gym.simulation.replicas import Replicas

_MOST_USERS, _REPLICAS, _SLOTS = 5, 16, 10_000
_QUEUE_SLOTS = 50_000  # the gains are smaller
_SWINGS = 200  # of the queues and cycles of the AoI users, which a trial must span
_STEPS = 2.0, 0.5, 1.4, 0.7
_SURE = 3.5  # standard errors


def try_factors(policy: PricedPolicy, factors: Floats) -> bool:
    """Change the policy's factors where that clearly pays, and say whether any changed."""
    scenario, market = policy.scenario, policy.market
    is_steep = any(user.age_function.form != "linear" for user in scenario.users)
    is_tried = (market.specs["unit_cost"] > 0) & (market.is_queue | market.is_aged & is_steep)
    slots = _QUEUE_SLOTS if any(is_tried & market.is_queue) else _SLOTS
    if len(factors) > _MOST_USERS or policy.most_slots < _REPLICAS * slots or not any(is_tried):
        return False
    scales = time_scales(scenario)
    if _SWINGS * max(scales.allowed_swing, scales.aoi_cycle, scales.loop) > slots:
        return False
    least = _priced_costs(policy, slots)
    for step in _STEPS:
        for position in np.flatnonzero(is_tried):
            for _ in range(3):
                factors[position] *= step
                saved = least - _priced_costs(policy, slots)
                if saved.mean() <= _SURE * saved.std(ddof=1) / np.sqrt(_REPLICAS):
                    factors[position] /= step
                    break
                least -= saved
    return bool(np.any(factors != 1))


def _priced_costs(policy: PricedPolicy, slots: int) -> Floats:
    """Each replica's cost, with the constraints charged at their multipliers."""
    keys = stream_keys(1, 2 * _REPLICAS, Purpose.CALIBRATION).reshape(-1, 2)
    run = Replicas(policy.scenario, policy, keys)
    run.play(slots)
    tallies, market = run.meter.tallies, policy.market
    return market.costs(tallies) + market.charges(tallies, policy.means, slots)
