"""Potential-based reward shaping, which pays the far benefits of a delivery at once.

Adding a potential's fall to the reward changes no stable policy's mean reward. See Ng, Harada and
Russell, "Policy invariance under reward transformations" (1999).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoi_gym.agents.sb3.control_variates import knows_success
from aoi_gym.dynamics.debts import MAX_PRESSURE
from aoi_gym.dynamics.state import Network, State, with_packets
from aoi_gym.lagrangian.queue_model import QueueModel, price_of_work, value_of_work
from aoi_gym.scenario.estimates.plan import Floats

_SEEN_AHEAD = 25  # slots
_TAMED = 20  # typical costs; beyond this, a steep cost of age counts by its logarithm


class RewardShaping:
    def __init__(self, network: Network, queues: QueueModel, gamma: float) -> None:
        plan, specs, self._rows = queues.scenario.plan, queues.specs, network.constraints
        self._queues, self._gamma = queues, gamma
        self._actions = np.searchsorted(queues.scenario.owners, np.arange(len(specs)))
        self._knows_success, self._arrival = knows_success(specs), specs["arrival"]
        # A queued packet needs its slots sooner or later. Paying for them on delivery adds a
        # constant to any stable policy's reward, and stops the discount from rewarding delay.
        self._packet_price = queues.per_packet * plan.slot_price
        # A delivery's gain in AoI is spread over the whole next interval, too far for a young
        # critic to see. This potential pays the far part at once, and moves no policy's rank.
        holding = queues.holding(self._rows["base_price"])
        age_costs = queues.is_aoi * holding * plan.age_cost
        far = np.maximum(plan.interval - _SEEN_AHEAD, 0)
        functions = [user.age_function for user in queues.scenario.users]
        # A concave or bounded cost gains far less from a delivery than its mean suggests.
        gains = queues.is_aoi * holding * plan.worth / (plan.success * plan.interval)
        slopes = np.where([f.form == "linear" for f in functions], age_costs, gains)
        self._age_potential = slopes * far / (plan.interval + 1)
        self._steep = holding * [not (f.is_bounded or f.form == "linear") for f in functions]
        self._tamed = _TAMED * max(float(age_costs.sum()), plan.slot_price)

    def reprice(self, ratios: Floats) -> None:
        if self._queues.are_slow:
            self._table = self._queues.work_price(self._prices(ratios))

    def before_slot(self, state: State, picks: NDArray[np.int64]) -> None:
        """Note what a slow network's reward needs of the state before the slot."""
        if self._queues.are_slow:
            users, pressure = state.users, self._rows["gain"] * state.debts
            prices = self._prices(1 + np.minimum(pressure, MAX_PRESSURE))
            sent = (picks[..., None] == self._actions).any(1) & with_packets(users)
            self._before = prices, sent * users["success_now"], users["next_arrival"].copy()
            early = (users["arrived"] - self._arrival)[:, self._rows["user"]]
            self._windfall = (prices * early) @ self._rows["per_arrival"]

    def shaped(self, rewards: Floats, info: dict[str, Any], state: State) -> Floats:
        if self._steep.any():
            excess = np.maximum(info["age_cost"] @ self._steep / self._tamed, 1)
            # The floor covers rounding, where one cost dwarfs all the others.
            tamed = rewards + self._tamed * (excess - 1 - np.log(excess))
            rewards = np.where(excess < 1e6, tamed, -self._tamed * (1 + np.log(excess)))
            rewards = np.maximum(rewards, -100 * self._tamed)
        if self._age_potential.any():
            following = self._gamma * state.users["age"]
            rewards = rewards + (info["aoi"] - following) @ self._age_potential
        if self._queues.are_slow:
            return np.asarray(rewards + self._fall_in_value(info, state) + self._windfall)
        return np.asarray(rewards + info["delivered"] @ self._packet_price)

    def _fall_in_value(self, info: dict[str, Any], state: State) -> Floats:
        """The fall of the queues' potential, less what the control variates explain."""
        (prices, delivery, arrival), per_packet = self._before, self._queues.per_packet
        before, after = info["backlog"] @ per_packet, state.users["backlog"] @ per_packet
        surplus = self._knows_success * (info["delivered"] - delivery)
        variates = state.users["arrived"] - arrival - surplus
        table, terms = self._table, self._queues.terms(prices)
        fall = value_of_work(table, before, *terms) - value_of_work(table, after, *terms)
        return np.asarray(fall + price_of_work(table, before, *terms) * (variates @ per_packet))

    def _prices(self, ratios: Floats) -> Floats:
        return np.asarray(self._rows["base_price"] * ratios ** (1 + self._rows["is_squared"]))
