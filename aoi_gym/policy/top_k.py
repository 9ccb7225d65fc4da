"""Top-K selection: picking the K users with the highest values in one pass, with a heap."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.arms import action_of, idling
from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.state import Network, Record, Records, may_serve_several

# The value to beat, and the action that holds it: the weakest of the picks so far.
Threshold = tuple[float, int]
_PADDING = 8  # numbers in a cache line, which two threads must not share


class Picks(NamedTuple):
    """A heap of actions, with the weakest pick first."""

    users: NDArray[np.int64]  # (capacity,)
    values: NDArray[np.float64]


class PolicyContext(NamedTuple):
    """What a rule may write on, for one network."""

    policy_state: Records
    turn: Record
    picks: Picks


def new_picks(capacity: int) -> Picks:
    size, inner = capacity + 2 * _PADDING, slice(_PADDING, -_PADDING)
    return Picks(np.zeros(size, np.int64)[inner], np.zeros(size)[inner])


@inlined
def start_top_k(network: Network, context: PolicyContext, floor: float) -> Threshold:
    """Start a slot. Only values above `floor` will be picked."""
    if may_serve_several(network):
        for place in range(len(context.picks.users)):
            context.picks.users[place], context.picks.values[place] = idling(network), floor
    return floor, idling(network)


@inlined
def push_top_k(
    network: Network,
    context: PolicyContext,
    threshold: Threshold,
    position: int,
    value: float,
    way: int = 1,
) -> Threshold:
    """Pick this user if it beats the weakest pick. A rule returns its last threshold's action."""
    if not may_serve_several(network):
        return (value, position) if value > threshold[0] else threshold
    if not value > threshold[0]:
        return threshold
    # Replace the root, and sift it down past the weaker of each two children.
    (users, values), place, child = context.picks, 0, 1
    while child < len(users):
        child += child + 1 < len(users) and _is_weaker(context.picks, child + 1, child)
        if values[child] >= value:  # users come in order, so the earlier user stays ahead
            break
        users[place], values[place] = users[child], values[child]
        place, child = child, 2 * child + 1
    users[place], values[place] = action_of(network.arms, position, way), value
    return float(values[0]), int(users[0])


@inlined
def _is_weaker(picks: Picks, one: int, other: int) -> bool:
    """Of equal values, the later user's is the weaker."""
    values, is_later = picks.values, picks.users[one] > picks.users[other]
    return bool((values[one] < values[other]) | ((values[one] == values[other]) & is_later))
