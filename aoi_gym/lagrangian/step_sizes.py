"""Step sizes for dual ascent, which weigh a multiplier's wandering against its time to settle.

A constraint's pace is its limit, in units of shortfall a slot. A multiplier that moves by `rate`
times shortfall / pace in each slot wanders, at a loss of about dual cost × rate × noise / 4, and
settles in 1 / (rate × response) slots. `_Terms` defines these.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.dynamics.state import Records
from aoi_gym.lagrangian.dual_ascent import STEP_SIZES
from aoi_gym.lagrangian.fluid_model import FluidModel, FluidSolution, Means
from aoi_gym.scenario import User
from aoi_gym.scenario.constraints import Constraint
from aoi_gym.scenario.estimates.cycles import least_cost
from aoi_gym.scenario.estimates.plan import Floats

_LEAST_RESPONSE = 0.02
_EARLY = 2  # time constants within the slots played so far
_STEADY = 0.1  # the most that a multiplier may follow one random swing
_LEAST_LOSS, _MOST_LOSS = 3e-4, 4e-3  # of the cost, for wandering
_SETTLING = 20_000  # slots; a slower debt is given more of that loss
_RUN_SLOTS = 500_000  # a margin covers the noise of a run this long
_MOST_MARGIN, _MARGIN_LOSS = 0.03, 1e-3  # of the limit, and of the cost


class _Terms(NamedTuple):
    """Each has one value for each constraint."""

    dual_cost: Floats  # multiplier × pace: what the limit costs
    noise: Floats  # the variance that a slot adds to the summed shortfall, over the pace squared
    response: Floats  # the elasticity of the limited measure to the multiplier
    claim: Floats  # on the loss that all multipliers may cause together: √dual cost


def plan_step_sizes(
    fluid: FluidModel, means: Means, solution: FluidSolution
) -> tuple[Records, Floats, float]:
    """The step sizes, the debts that give the measured multipliers, and the slots to settle."""
    steps, base = np.zeros(len(fluid.rows), STEP_SIZES), fluid.rows["base_price"]
    if not len(steps):
        return steps, np.zeros(0), 0.0
    # A price that is added to bids must be able to move on their scale.
    bid_scale = 0.3 * np.maximum(solution.slot_price, 0.1 * base)
    least_scale = np.where(fluid.powers > 1, 1e-3 * base, bid_scale)
    scale = steps["scale"] = np.maximum(means.multipliers, least_scale)

    terms = _terms(fluid, means, solution, scale * fluid.pace)
    cost = max(float(fluid.specs["unit_cost"] @ np.abs(means.level)), 1e-3 * terms.dual_cost.max())
    rate, most_rate = _rates(terms, cost)
    per_rate = 1 / (fluid.pace * fluid.powers)  # a squared debt need move only half as fast
    steps["least"], steps["most"] = rate * per_rate, most_rate * per_rate
    steps["early"] = _EARLY / terms.response * per_rate

    settling = 1 / (rate * terms.response)
    steps["margin"] = _margin(terms, cost, settling) * fluid.pace
    return steps, (means.multipliers / scale) ** (1 / fluid.powers), float(settling.max())


def _terms(fluid: FluidModel, means: Means, solution: FluidSolution, dual_cost: Floats) -> _Terms:
    scenario, pooled = fluid.scenario, fluid.is_pooled
    noise, claim = _noise(fluid, means, solution), np.sqrt(dual_cost)
    response = np.array([_response(scenario.users[row.user], row) for row in scenario.constraints])
    if pooled.any():  # these count as one constraint, on their share of the slots
        share = (fluid.pace / means.success[fluid.rows["user"]]) @ pooled
        noise[pooled] = (solution.variance + min(share, 0.5) / 2) / share**2
        dual_cost[pooled] = dual_cost @ pooled
        claim[pooled] = np.sqrt(dual_cost[pooled]) / pooled.sum()
        response[pooled] = min(scenario.plan.spare_share / share, 1) / 2
    return _Terms(dual_cost, noise, response, claim)


def _noise(fluid: FluidModel, means: Means, solution: FluidSolution) -> Floats:
    """A count varies with its channel's losses, and a backlog also with how long it lingers."""
    owners, is_level = fluid.rows["user"], fluid.powers > 1
    lingering = means.level / np.maximum(fluid.demand, 1e-9)  # the latency, by Little's law
    lingering += solution.work * solution.work.sum() / (solution.variance or 1)
    noise = np.where(is_level, 2, 1.3 - means.success[owners]) / fluid.pace
    return np.asarray(noise + 2 * (fluid.is_queue * lingering)[owners] * is_level)


def _response(user: User, row: Constraint) -> float:
    """A measure responds little when its limit is near the best that it can be."""
    used = 0.0
    if row.measure == "latency":
        used = (user.best_latency or 1 / user.mean_success) / row.limit
    elif row.measure == "age_cost" and row.limit:
        used = least_cost(user.age_function, user.mean_arrival, user.mean_success) / row.limit
    elif row.measure == "throughput" and user.kind == "aoi":
        used = row.limit * (1 / user.mean_arrival + 1 / user.mean_success - 1)
    return max((1 - used) / 2, _LEAST_RESPONSE)


def _rates(terms: _Terms, cost: float) -> tuple[Floats, Floats]:
    """The rate that settles in time if its loss allows that, and the most that is steady."""
    # The formula of the loss, solved for the rate, with the loss shared out by the claims.
    per_loss = 4 * cost / (np.sqrt(terms.dual_cost) * terms.claim.sum() * terms.noise)
    rate = np.clip(1 / (terms.response * _SETTLING), _LEAST_LOSS * per_loss, _MOST_LOSS * per_loss)
    most = _STEADY / (terms.noise * terms.response)
    return np.minimum(rate, most / 2), most


def _margin(terms: _Terms, cost: float, settling: Floats) -> Floats:
    """The share of each limit to stay inside: the debt's spread over a run, if that is cheap."""
    needed = np.sqrt(terms.noise * settling) / _RUN_SLOTS
    return np.minimum(np.minimum(needed, _MARGIN_LOSS * cost / terms.dual_cost), _MOST_MARGIN)
