"""The choice of reward: prices that follow the debts, fixed penalties, or an own function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aoi_gym.dynamics.state import Network
from aoi_gym.errors import check_choice, check_number
from aoi_gym.scenario import Scenario


@dataclass(frozen=True)
class FixedPenalty:
    """Constant prices for missing a limit, as an env's `reward`.

    Attributes:
        latency: The price of one slot of mean latency.
        throughput: The price of one missing packet.
        age_cost: The price of one unit of mean f(AoI).
        attempts: The price of one transmission too many.
        arm_measure: The price of one unit by which the mean of an arm's measure passes its limit.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("AoIScheduling-v0", reward=aoi_gym.FixedPenalty(throughput=5))
        >>> _ = env.reset(seed=0)
        >>> env.step(3)[4]["reward_throughput"]  # idling misses 0.2 packets
        -1.0
    """

    latency: float = 1.0
    throughput: float = 1.0
    age_cost: float = 1.0
    attempts: float = 1.0
    arm_measure: float = 1.0

    def __post_init__(self) -> None:
        for name, price in vars(self).items():
            check_number(name, price, 0, 1e12)


RewardFunction = Callable[[dict[str, Any]], ArrayLike]
Reward = Literal["debt", "fixed"] | FixedPenalty | RewardFunction


def as_single(rewards: NDArray[np.float64]) -> NDArray[np.float32]:
    """Round to float32, which the cost of a very large age would overflow."""
    return np.maximum(rewards, -1e30).astype(np.float32)


def priced(network: Network, scenario: Scenario, reward: Reward) -> Network:
    """Fix the prices if the reward asks for it. A user's own function sees the default's terms."""
    if not isinstance(reward, FixedPenalty) and not callable(reward):
        check_choice("reward", reward, ("debt", "fixed"))
    penalty = FixedPenalty() if reward == "fixed" else reward
    if not isinstance(penalty, FixedPenalty):
        return network
    table = network.constraints.copy()
    rows = scenario.constraints
    table["base_price"] = [getattr(penalty, x.measure, penalty.arm_measure) / x.unit for x in rows]
    table["price_gain"] = 0
    return network._replace(constraints=table)
