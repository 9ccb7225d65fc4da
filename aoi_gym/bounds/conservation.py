"""The least cost of Bernoulli queues with one server, under their conservation laws and limits.

No policy leaves a set of queues less waiting work than it has when it goes before all others. See
Coffman and Mitrani, "A characterization of waiting time performance realizable by single-server
queues" (1980). Any choice of sets gives a true bound, so they are added as cutting planes.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from aoi_gym.scenario import User
from aoi_gym.scenario.estimates.plan import Floats, column
from aoi_gym.scenario.estimates.queueing import least_weighted_latency, mean_work

_MAX_ROUNDS, _CUTS_A_ROUND = 12, 100
# The mixes of a queue's load with its variance by which the queues are sorted.
_MIXES = np.append(0, np.geomspace(0.1, 1e4, 11))


def least_queue_cost(queues: Sequence[User]) -> tuple[float, Floats]:
    """Return a floor under Σ weight × latency, and the multiplier of each queue's limit."""
    arrival, success, weight, limit = (
        column(queues, name)
        for name in ("mean_arrival", "mean_success", "cost_weight", "max_latency")
    )
    best = least_weighted_latency(list(zip(arrival, success, weight, strict=True))), 0 * limit
    if not (weight.any() and limit.any()):
        return best  # the cμ rule reaches it
    import cvxpy as cp

    load, variance = arrival / success, arrival * (2 - success - arrival) / success**2
    latency, is_limited = cp.Variable(len(queues)), limit > 0
    limits = latency[is_limited] <= limit[is_limited]
    sets, found = np.zeros((0, len(queues)), np.bool_), np.where(is_limited, limit, 0)
    for _ in range(_MAX_ROUNDS):
        if not len(cuts := _violated_sets(load, variance, load * found)):
            break
        sets = np.vstack([sets, cuts])
        # Each law is divided by its set's load, so that rare packets keep their precision.
        loads = sets @ load
        laws = (sets * load / loads[:, None]) @ latency >= mean_work(loads, sets @ variance) / loads
        alone = latency >= mean_work(load, variance) / load
        problem = cp.Problem(cp.Minimize(weight / weight.max() @ latency), [limits, laws, alone])
        problem.solve(solver=cp.SCIPY, scipy_options={"method": "highs"})
        if problem.status != cp.OPTIMAL:  # the limits cannot hold, as `check` reports
            break
        found, multipliers = latency.value, np.zeros(len(queues))
        multipliers[is_limited] = weight.max() * np.maximum(limits.dual_value, 0)
        if (cost := float(weight @ found)) > best[0] * (1 + 1e-9):
            best = cost, multipliers
    return best


def _violated_sets(load: Floats, variance: Floats, work: Floats) -> NDArray[np.bool_]:
    """A law depends on two sums only, so the worst set leads one of these orders."""
    orders = np.argsort((work - load / 2) / (variance + _MIXES[:, None] * load + 1e-300), axis=1)
    loads, variances, works = (np.cumsum(x[orders], axis=1) for x in (load, variance, work))
    lacking = 1 - works / mean_work(loads, variances)
    mixes, ends = np.nonzero(lacking > 1e-7)
    kept = np.linspace(0, len(ends) - 1, min(len(ends), _CUTS_A_ROUND), dtype=int)
    return np.unique(np.argsort(orders, axis=1)[mixes[kept]] <= ends[kept, None], axis=0)
