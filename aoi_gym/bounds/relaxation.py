"""The Lagrangian relaxation: each AoI user's arm alone, paying a price for every slot it takes.

Both cuts favour the user, so its cost is a true lower bound: a packet always arrives once the
newest has the arm's oldest age, and in every slot from a top AoI until the next delivery.
"""

import functools
import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from aoi_gym.bounds.arm import Arm, build_arm
from aoi_gym.dynamics.jit import kernel
from aoi_gym.scenario import Scenario, User
from aoi_gym.scenario.planning import Floats, column, share_slots

_STATE_BUDGET = 6_000_000  # over all distinct users
_MAX_GAP_COLUMNS = 256
_MAX_AGE = 2_000_000


class GainTable(NamedTuple):
    """The cost saved by serving a user now: `values[packet age, (AoI - packet age) >> shift]`."""

    values: NDArray[np.float32]
    shift: int


class Relaxation(NamedTuple):
    bound: float  # on the weighted AoI
    slot_price: float
    gains: dict[int, GainTable]  # of each AoI user, by position; equal users share one


@functools.lru_cache(maxsize=4)
def relax(scenario: Scenario, spare_share: float) -> Relaxation:
    """Maximise the dual over the price. Users with memory get Bernoulli stand-ins."""
    users = {
        n: replace(user, name="", arrival=user.mean_arrival, success=min(success, 1))
        for n, (user, success) in enumerate(zip(scenario.users, scenario.plan.success, strict=True))
        if user.kind == "aoi"
    }
    counts = Counter(users.values())
    success, weight = (column(list(users.values()), name) for name in ("success", "weight"))
    # With a fresh packet in every slot, users would want the most slots.
    _, top = share_slots(weight, success, np.zeros(len(users)), spare_share)
    top = 1.5 * top + float(np.max(weight / success, initial=0))
    alone = {user: _Alone(user, top, _STATE_BUDGET // len(counts)) for user in counts}

    def loss(price: float) -> float:
        return price * spare_share - sum(counts[user] * alone[user].solve(price) for user in counts)

    price = float(minimize_scalar(loss, bounds=(0, top), options={"xatol": 1e-5 * top}).x)
    bound = -min(loss(0.0), loss(price))  # the gains are those of the price last solved for
    return Relaxation(bound, price, {n: alone[user].gains for n, user in users.items()})


class _Alone:
    """One arm's average-cost MDP, solved from delivery to delivery by backward sweeps."""

    def __init__(self, user: User, top_price: float, budget: int) -> None:
        arrival, success, self._weight = user.mean_arrival, user.mean_success, user.weight
        cycle = math.sqrt(2 * top_price / (user.weight * success))
        longest_gap = min(math.ceil(1.2 * cycle + 4 / arrival + 4 / success), _MAX_AGE)
        needed = math.ceil(14 / -math.log1p(-arrival)) if arrival < 1 else 0
        oldest = min(needed, budget // (2 * longest_gap), math.isqrt(budget // 2))
        self._arm, self._top = build_arm(user, oldest), oldest + longest_gap + 1
        shift = (longest_gap // _MAX_GAP_COLUMNS).bit_length()
        self.gains = GainTable(np.zeros((oldest + 1, (longest_gap >> shift) + 1), "f4"), shift)
        self._work, self._cost = np.zeros((5, oldest + 1)), user.weight * cycle / 2

    def solve(self, price: float) -> float:
        """Return a lower bound on the least mean of weight × AoI + price × attempts."""
        arm, weight, (after, renewed, duration) = self._arm, self._weight, self._work[2:]
        certified = -math.inf
        for _ in range(200):
            _sweep(arm, weight, price, self._cost, self._top, self._work, *self.gains)
            change = renewed - after
            if self._cost <= weight * self._top:
                # A cycle lasts at least one slot, so no policy averages less than this.
                certified = self._cost + min(change.min(), 0.0)
            step = change[0] / duration[0]
            self._cost, after[:] = self._cost + step, renewed - step * duration
            if np.abs(change).max() < 1e-8 * abs(self._cost):
                break
        return max(certified, weight * (1 / arm.arrival + 1 / arm.success - 1))


@kernel
def _sweep(
    arm: Arm,
    weight: float,
    price: float,
    mean_cost: float,
    top: int,
    work: Floats,
    gains: NDArray[np.float32],
    shift: int,
) -> None:
    """Find the relative value and the time to the next delivery, from the top AoI down.

    `after[a]` is the value once a packet of age a is delivered. `renewed` receives its new
    estimate, and `duration` the length of the cycle that follows.
    """
    arrival, success, older, _ = arm
    value, wait, after, renewed, duration = work[0], work[1], work[2], work[3], work[4]
    value[:] = (weight * (top + 1 / success - 1) - mean_cost + price) / success + after[0]
    wait[:] = 1 / success
    for age in range(top - 1, -1, -1):
        fresh_value, fresh_wait = value[0], wait[0]
        for packet_age in range(min(age + 1, len(older))):
            ahead, time, later = fresh_value, fresh_wait, np.uint64(older[packet_age])
            if later != packet_age:
                ahead = arrival * ahead + (1 - arrival) * value[later]
                time = arrival * time + (1 - arrival) * wait[later]
            gap = age - packet_age
            if gap == 0:
                renewed[packet_age], duration[packet_age] = ahead, time
            else:
                gain = success * (ahead - after[packet_age])
                if gap >> shift < gains.shape[1] and gap & ((1 << shift) - 1) == 0:
                    gains[packet_age, gap >> shift] = gain
                if gain > price:
                    ahead, time = ahead + price - gain, time * (1 - success)
            value[packet_age], wait[packet_age] = weight * age - mean_cost + ahead, 1 + time
