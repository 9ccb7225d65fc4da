"""The fluid model: the supply of slots against the users' mean demand, at given multipliers."""

from typing import NamedTuple

import numpy as np

from aoi_gym.dynamics.state import AOI, ARM, LATENCY, THROUGHPUT, Network, Records
from aoi_gym.lagrangian.delivery_value import QUEUE
from aoi_gym.lagrangian.queue_price import (
    Demand,
    QueuePrice,
    aoi_demand,
    arm_demand,
    solve_queue_price,
)
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.estimates.plan import Floats, column

LEAST_ROOM = 0.002  # of the slots
_LEAST_VARIANCE = 0.02  # for each slot of work


class Means(NamedTuple):
    """What a round of calibration measured, or the plan's guess."""

    multipliers: Floats  # (constraints,)
    level: Floats  # (users,): f(AoI) or backlog
    success: Floats  # (users,): of a transmission


class FluidSolution(NamedTuple):
    queues: Records
    price: QueuePrice
    shares: Floats  # (users,): of a throughput user's multiplier in the slot's price
    slot_price: float  # at which the other users leave the queues just what they need
    work: Floats  # (users,): the mean slots of work that wait in a queue
    variance: float  # that a slot adds to all waiting work


class FluidModel:
    def __init__(self, scenario: Scenario, network: Network) -> None:
        self.scenario, self.specs, self.rows = scenario, network.specs, network.constraints
        # A multiplier on an AoI or a backlog is the square of its debt: it spans many decades.
        self.powers = 1 + (self.rows["per_level"] != 0)
        self.pace = np.maximum([row.pace for row in scenario.constraints], 1e-9)
        self.is_aoi, self.is_queue, self.is_throughput = (
            self.specs["kind"] == kind for kind in (AOI, LATENCY, THROUGHPUT)
        )
        # Throughput users trade slots among themselves, so these constraints' debts act as one.
        self.is_pooled = self.is_throughput[self.rows["user"]] & (self.rows["per_delivery"] < 0)
        self.demand = column(scenario.users, "demand")
        self._aoi_demand = aoi_demand(scenario)

    def guess(self) -> Means:
        plan = self.scenario.plan
        waits = np.maximum(column(self.scenario.users, "max_latency"), 1 / plan.success)
        level = np.where(self.is_queue, self.demand * waits, plan.age_cost)
        return Means(self.rows["base_price"].copy(), level, plan.success)

    def solve(self, means: Means) -> FluidSolution:
        capacity, (multipliers, level, success) = self.scenario.capacity, means
        others, share = self.other_demand(multipliers, success), self.demand / success
        load = min(float(share @ self.is_queue), capacity - LEAST_ROOM)
        variance = float((share * self.work_variance(success)) @ self.is_queue)
        work = self.is_queue * np.maximum(level / success, share)
        shares = self.is_throughput * self.demand / (share @ self.is_throughput or 1)
        price = QueuePrice(np.zeros(2), 0.0, 0.0)
        if work.any():
            typical = float(work @ (self.holding(multipliers) * success) / work.sum())
            base = float(shares @ -self.prices(multipliers, "per_delivery"))
            price = solve_queue_price(others, capacity, load, variance, typical or 1e-9, base)
        slot_price = others.clearing_price(capacity - load)
        return FluidSolution(self._queues(success), price, shares, slot_price, work, variance)

    def prices(self, multipliers: Floats, event: str) -> Floats:
        """Sum what each user's constraints charge for one such event."""
        charges = multipliers * self.rows[event]
        return np.bincount(self.rows["user"], charges, len(self.specs)).astype(np.float64)

    def holding(self, multipliers: Floats) -> Floats:
        """Each user's holding cost: that of one unit of f(AoI), or of one waiting packet."""
        return np.asarray(self.specs["unit_cost"] + self.prices(multipliers, "per_level"))

    def work_variance(self, success: Floats) -> Floats:
        """The variance that each slot of a queue's work brings, from arrivals and from losses."""
        return np.asarray(np.maximum((2 - self.demand) / success - 1, _LEAST_VARIANCE))

    def other_demand(self, multipliers: Floats, success: Floats) -> Demand:
        """The demand for slots of the users that are no queues."""
        reward = -self.prices(multipliers, "per_delivery")
        per_attempt = reward * success - self.prices(multipliers, "per_attempt")
        value, share = self._aoi_demand
        value = (
            self.holding(multipliers)[self.is_aoi, None] * value + per_attempt[self.is_aoi, None]
        )
        endless = per_attempt[self.is_throughput]
        arms = arm_demand(self.scenario)
        value, share = np.append(value, endless), np.append(share, np.ones(len(endless)))
        return Demand(np.append(value, arms.value), np.append(share, arms.share))

    def aoi_cycle(self) -> float:
        """The slots between deliveries to the AoI user of a typical transmission."""
        plan = self.scenario.plan
        attempts = (self.is_aoi | (self.specs["kind"] == ARM)) / (plan.success * plan.interval)
        return float(np.average(plan.interval, weights=attempts)) if attempts.any() else 1.0

    def _queues(self, success: Floats) -> Records:
        positions = np.flatnonzero(self.is_queue)
        queues, success = np.zeros(len(positions), QUEUE), success[positions]
        queues["position"], queues["success"] = positions, success
        queues["per_success"] = 1 / success
        queues["per_room"] = 1 / np.maximum(1 - self.demand[positions] / success, LEAST_ROOM)
        # An AoI user loses little by waiting one slot of its cycle; a packet loses that slot.
        queues["priority_offset"] = (self.aoi_cycle() - 1) * success
        return queues
