"""The reward: minus the slot's cost, minus a price for each constraint's shortfall."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import ArrayLike

from aoi_gym.dynamics.state import Network
from aoi_gym.errors import check_choice, check_number
from aoi_gym.scenario import Scenario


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


def priced(network: Network, scenario: Scenario, reward: Reward) -> Network:
    """Fix the prices if the reward asks for it. A user's own function sees the default's terms."""
    if not isinstance(reward, FixedPenalty) and not callable(reward):
        check_choice("reward", reward, ("debt", "fixed"))
    penalty = FixedPenalty() if reward == "fixed" else reward
    if not isinstance(penalty, FixedPenalty):
        return network
    table = network.constraints.copy()
    table["base_price"] = [getattr(penalty, row.measure) / row.unit for row in scenario.constraints]
    table["price_gain"] = 0
    return network._replace(constraints=table)
