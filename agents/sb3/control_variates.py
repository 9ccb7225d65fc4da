"""Control variates: how far a slot's arrivals and deliveries fell from their known probabilities.

Each has mean 0 whatever the state and action. The critics learn a coefficient for each and take
the product out of their targets, which removes most noise and adds no bias.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from aoi_gym.agents.sb3.torch_layers import rows_of, rows_with_packets
from aoi_gym.dynamics.layout import ARRIVED, DELIVERED, NEXT_ARRIVAL, SUCCESS_NOW
from aoi_gym.dynamics.state import ARM, CYCLIC, THROUGHPUT, Records

VARIATES = 2  # for each user: of its arrival, and of its delivery


def knows_success(specs: Records) -> NDArray[np.bool_]:
    """The forecast of a trace is no true probability, so its error need not have mean 0."""
    is_known = (specs["channel"] != CYCLIC) | specs["sees_current"]
    return np.asarray(is_known & (specs["kind"] != ARM))


class ControlVariates:
    def __init__(self, specs: Records) -> None:
        counted = np.stack([specs["kind"] < THROUGHPUT, knows_success(specs)], axis=1)
        self._counted = torch.tensor(counted, dtype=torch.float32)
        self._positions = torch.arange(len(specs))

    def __call__(self, observations: Tensor, actions: Tensor, following: Tensor) -> Tensor:
        """Return the variates of each transition, as (transitions, users, VARIATES)."""
        before, after = (rows_of(seen, len(self._positions)) for seen in (observations, following))
        sent = (actions.view(len(before), -1, 1) == self._positions).any(1)
        sent &= rows_with_packets(before)
        arrival = after[..., ARRIVED] - before[..., NEXT_ARRIVAL]
        delivery = after[..., DELIVERED] - sent * before[..., SUCCESS_NOW]
        return torch.stack([arrival, delivery], 2) * self._counted
