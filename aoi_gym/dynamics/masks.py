"""Which actions are worth taking."""

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.state import Record, Records


@inlined
def is_useful(spec: Record, user: Record) -> bool:
    """A user needs a packet and a chance of success. A hidden channel is always worth a try."""
    return bool((user.backlog > 0) & ((user.success_now > 0) | spec.is_hidden))


def useful_actions(specs: Records, users: Records, capacity: int) -> NDArray[np.bool_]:
    """Mark the useful users and idling, once for each of the slot's transmissions."""
    useful = (users["backlog"] > 0) & ((users["success_now"] > 0) | specs["is_hidden"])
    # A budget can make it best to pass a user; the others are always worth a free slot.
    may_idle = (useful.sum(axis=-1, keepdims=True) < capacity) | specs["has_budget"].any()
    return np.tile(np.concatenate([useful, may_idle], axis=-1), capacity)
