"""The Lagrangian relaxation: each AoI user alone, paying a price for every slot it takes.

A user's state is (AoI, age of its newest packet). Both cuts of that space favour the user, so
its cost is a true lower bound: a packet always arrives once the newest is `oldest_packet` slots
old, and in every slot from the AoI `oldest_age` until the next delivery.
"""

import functools
import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from aoi_gym.dynamics.jit import kernel
from aoi_gym.scenario.planning import Floats, share_slots

_STATE_BUDGET = 6_000_000  # over all distinct users
_MAX_GAP_COLUMNS = 256
_MAX_AGE = 2_000_000


class AoIUser(NamedTuple):
    arrival: float
    success: float
    weight: float


@dataclass(frozen=True)
class GainTable:
    """The cost saved by serving a user now: `values[packet age, (AoI - packet age) >> shift]`."""

    values: NDArray[np.float32]
    shift: int


@dataclass(frozen=True)
class Relaxation:
    bound: float  # on the weighted AoI
    slot_price: float
    gains: dict[AoIUser, GainTable]


@functools.lru_cache(maxsize=4)
def relax(users: tuple[AoIUser, ...], spare_share: float) -> Relaxation:
    """Maximise the dual over the price, when the slot budget must hold only on average."""
    if not users:
        return Relaxation(0.0, 0.0, {})
    counts = Counter(users)
    _, success, weight = np.array(users).T
    # With a fresh packet in every slot, users would want the most slots.
    _, top = share_slots(weight, success, np.zeros(len(users)), spare_share)
    top = 1.5 * top + float(np.max(weight / success))
    problems = [_UserProblem(user, top, _STATE_BUDGET // len(counts)) for user in counts]

    def dual(price: float) -> float:
        costs = (counts[problem.user] * problem.solve(price) for problem in problems)
        return sum(costs) - price * spare_share

    search = minimize_scalar(
        lambda price: -dual(price), bounds=(0, top), method="bounded", options={"xatol": 1e-5 * top}
    )
    price = float(search.x)
    bound = max(dual(0.0), dual(price))
    return Relaxation(bound, price, {problem.user: problem.gain_table() for problem in problems})


class _UserProblem:
    """One user's average-cost MDP, solved from delivery to delivery by backward sweeps."""

    def __init__(self, user: AoIUser, top_price: float, budget: int) -> None:
        self.user = user
        cycle = math.sqrt(2 * top_price / (user.weight * user.success))
        longest_gap = min(math.ceil(1.2 * cycle + 4 / user.arrival + 4 / user.success), _MAX_AGE)
        needed = math.ceil(14 / -math.log1p(-user.arrival)) if user.arrival < 1 else 0
        self._oldest_packet = min(needed, budget // (2 * longest_gap), math.isqrt(budget // 2))
        self._oldest_age = self._oldest_packet + longest_gap + 1
        self._shift = (longest_gap // _MAX_GAP_COLUMNS).bit_length()
        self._gains = np.zeros(
            (self._oldest_packet + 1, (longest_gap >> self._shift) + 1), np.float32
        )
        self._after_delivery = np.zeros(self._oldest_packet + 1)
        self._cost = user.weight * cycle / 2

    def solve(self, price: float) -> float:
        """Return a lower bound on the least mean of weight × AoI + price × attempts."""
        arrival, success, weight = self.user
        work = np.zeros((4, self._oldest_packet + 2))
        certified = -math.inf
        for _ in range(200):
            _sweep(
                self.user,
                price,
                self._cost,
                self._oldest_age,
                self._after_delivery,
                work,
                self._gains,
                self._shift,
            )
            renewed, duration = work[2:, :-1]
            change = renewed - self._after_delivery
            if self._cost <= weight * self._oldest_age:
                # A cycle lasts at least one slot, so no policy averages less than this.
                certified = self._cost + min(change.min(), 0.0)
            step = change[0] / duration[0]
            self._cost += step
            self._after_delivery = renewed - step * duration
            if np.abs(change).max() < 1e-8 * abs(self._cost):
                break
        return max(certified, weight * (1 / arrival + 1 / success - 1))

    def gain_table(self) -> GainTable:
        """The gains at the price last solved for."""
        return GainTable(self._gains, self._shift)


@kernel
def _sweep(
    user: AoIUser,
    price: float,
    mean_cost: float,
    oldest_age: int,
    after_delivery: Floats,
    work: Floats,
    gains: NDArray[np.float32],
    shift: int,
) -> None:
    """Find the relative value and the time to the next delivery, from the oldest AoI down.

    `after_delivery[a]` is the value once a packet of age a is delivered; rows 2 and 3 of `work`
    receive its new estimate and the length of the cycle that follows.
    """
    arrival, success, weight = user
    value, wait, renewed, duration = work[0], work[1], work[2], work[3]
    oldest_packet = len(after_delivery) - 1
    until_delivery = weight * (oldest_age + 1 / success - 1) - mean_cost + price
    for packet_age in range(oldest_packet + 1):
        value[packet_age] = until_delivery / success + after_delivery[0]
        wait[packet_age] = 1 / success
    for age in range(oldest_age - 1, -1, -1):
        fresh_value, fresh_wait = value[0], wait[0]
        value[oldest_packet + 1], wait[oldest_packet + 1] = fresh_value, fresh_wait
        for packet_age in range(min(age, oldest_packet) + 1):
            ahead = arrival * fresh_value + (1 - arrival) * value[packet_age + 1]
            time = arrival * fresh_wait + (1 - arrival) * wait[packet_age + 1]
            gap = age - packet_age
            if gap == 0:
                renewed[packet_age], duration[packet_age] = ahead, time
            else:
                gain = success * (ahead - after_delivery[packet_age])
                if gap >> shift < gains.shape[1] and gap & ((1 << shift) - 1) == 0:
                    gains[packet_age, gap >> shift] = gain
                if gain > price:
                    ahead, time = ahead + price - gain, time * (1 - success)
            value[packet_age], wait[packet_age] = weight * age - mean_cost + ahead, 1 + time
