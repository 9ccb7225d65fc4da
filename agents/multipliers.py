"""What a trained agent stores beside its weights: calibrated multipliers and fallback thresholds.

A multiplier is stored as its ratio, 1 + gain × debt. The agent finds each ratio in a simulation of
itself, starts from there, and corrects it slowly. lagrangian/calibration.py says why.
"""

import numpy as np
from numpy.typing import ArrayLike

from aoi_gym.agents.archive import Arrays
from aoi_gym.agents.compiled_policy import CALIBRATED
from aoi_gym.agents.graphs.own_policy import make_agent
from aoi_gym.dynamics.debts import MAX_PRESSURE
from aoi_gym.lagrangian.calibration import SETTLINGS, seeded_run, time_average
from aoi_gym.lagrangian.queue_model import QueueModel
from aoi_gym.scenario.estimates.plan import Floats

# A ratio's relative change in one swing of its queue, for a full shortfall. The first loses about
# 0.3% of the cost to wandering; beyond the second, a price and its queue chase each other.
_STEADY, _HASTY = 0.012, 0.15
_ROUNDS = 1 / 16, 1 / 8, 13 / 16  # shares of a calibration
_MOST_CAUTION = 0.1
_RUNAWAY_BACKLOG, _RUNAWAY_QUEUES = 20, 6  # packets, and typical backlogs
_RUNAWAY_CYCLES = 10  # of AoI, in typical intervals
_RUNAWAY_RATIO = 3


def fallback_thresholds(queues: QueueModel) -> Floats:
    """For each user, the largest AoI or backlog that training lets the agent see."""
    oldest = _RUNAWAY_CYCLES * queues.scenario.plan.interval
    longest = _RUNAWAY_BACKLOG + _RUNAWAY_QUEUES * queues.backlog
    return np.ceil(np.where(queues.is_aoi, oldest, longest))


def ratio_ceilings(centre: Floats) -> Floats:
    """For each constraint, the largest ratio that training lets the agent see."""
    return _RUNAWAY_RATIO * np.maximum(centre, 0.5)


def _swings(queues: QueueModel) -> Floats:
    rows = queues.scenario.constraints
    return np.array([queues.swings[row.user] * (row.measure == "latency") for row in rows])


def dual_step_sizes(queues: QueueModel, ratios: Floats, slots: float = np.inf) -> Floats:
    """How fast each debt moves, relative to the env's; faster, if it must settle within `slots`."""
    usual, swing = queues.rows["gain"] * queues.pace / np.maximum(ratios, 0.3), _swings(queues)
    steady = np.minimum(usual, _STEADY / np.maximum(swing, 1e-9))
    hasty = np.minimum(SETTLINGS / slots, _HASTY / (swing + 2 / queues.pace))
    return np.asarray(np.maximum(steady, hasty) / usual)


def calibrated(
    queues: QueueModel,
    weights: Arrays,
    ratios: Floats,
    slots: int,
    seed: int,
    has_ceiling: ArrayLike = False,
) -> Arrays:
    """Add the `CALIBRATED` arrays to the weights, after a calibration that starts from `ratios`."""
    scenario = queues.scenario
    # Serving a user for its age alone can be wrong if its cost is bounded.
    is_bounded = [u.age_function.is_bounded for u in scenario.users]
    thresholds = np.where(is_bounded, np.inf, fallback_thresholds(queues))
    ceilings = np.where(has_ceiling, ratio_ceilings(ratios), np.inf)

    def equipped(ratios: Floats, slots: float = np.inf) -> Arrays:
        parts = ratios, dual_step_sizes(queues, ratios, slots), thresholds, ceilings
        return weights | dict(zip(CALIBRATED, parts, strict=True))

    run = None
    for share in _ROUNDS if len(ratios) else ():
        policy, last = make_agent(scenario, equipped(ratios, share * slots)), run
        run = seeded_run(policy, seed)
        run.state = last.state if last else run.state
        ratios = np.minimum(time_average(run, int(share * slots), policy.ratios), 1 + MAX_PRESSURE)
    # A slow price starts about one standard error high, which errs on the side of its limit.
    caution = np.minimum(1.5 * np.sqrt(_swings(queues) / slots), _MOST_CAUTION)
    return equipped(ratios * (1 + caution))
