"""The reward: minus the slot's cost, minus a price for each constraint's shortfall."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.observation import MAX_PRESSURE
from aoi_gym.dynamics.state import LATENCY, THROUGHPUT, Record, Records, record_type
from aoi_gym.errors import check_choice, check_number

PRICE = record_type(at_rest="f8", gain="f8")


@dataclass(frozen=True)
class FixedPenalty:
    """Constant prices: for a slot of mean latency above its limit, and for a missing packet."""

    latency: float = 1.0
    throughput: float = 1.0

    def __post_init__(self) -> None:
        check_number("latency", self.latency, 0, 1e12)
        check_number("throughput", self.throughput, 0, 1e12)


RewardFunction = Callable[[dict[str, Any]], ArrayLike]
Reward = Literal["debt", "fixed"] | FixedPenalty | RewardFunction


def build_prices(specs: Records, reward: Reward) -> Records:
    """Price each constraint. A user's own function sees the terms of the default reward."""
    if not isinstance(reward, FixedPenalty) and not callable(reward):
        check_choice("reward", reward, ("debt", "fixed"))
    penalty = FixedPenalty() if reward == "fixed" else reward
    prices = np.zeros(len(specs), PRICE)
    if isinstance(penalty, FixedPenalty):
        limited = (specs["kind"] == LATENCY) & specs["is_constraint"]
        prices["at_rest"][limited] = penalty.latency / (specs["target"] * specs["arrival"])[limited]
        prices["at_rest"][specs["kind"] == THROUGHPUT] = penalty.throughput
    else:
        prices["at_rest"], prices["gain"] = specs["base_price"], specs["debt_gain"]
    return prices


@inlined
def current_price(kind: int, price: Record, user: Record) -> float:
    level: float = 1 + min(price.gain * user.debt, MAX_PRESSURE)
    # Latency multipliers span orders of magnitude between loose and tight limits.
    return float(price.at_rest) * (level * level if kind == LATENCY else level)
