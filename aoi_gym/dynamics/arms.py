"""Arms in compiled code: one slot from an arm's table, and the numbering of the env's actions.

An action is a user with a way of serving it, in the order of the users. Without arms `arms` is
None, the compiler drops the rest, and an action is a user's position.
"""

from typing import Any

from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.rng import draw_pair
from aoi_gym.dynamics.state import ArmTables, Network, Record, Records, is_useful

Arms = ArmTables | None


@inlined
def _count(arms: Arms, users: int) -> int:
    if arms is None:
        return users
    return len(arms.owners)


@inlined
def idling(network: Network) -> int:
    """The action that serves nobody, which is also the number of the others."""
    return _count(network.arms, len(network.specs))


@inlined
def action_of(arms: Arms, position: int, way: int) -> int:
    if arms is None:
        return position
    return int(arms.places[position].first_action + way - 1)


@inlined
def user_and_way(arms: Arms, action: int) -> tuple[int, int]:
    if arms is None:
        return action, 1
    position = arms.owners[action]
    return position, action - arms.places[position].first_action + 1


@inlined
def ways_of(arms: Arms, position: int) -> int:
    if arms is None:
        return 1
    return int(arms.places[position].ways)


@inlined
def is_allowed(arms: Arms, user: Record, way: int) -> bool:
    if arms is None:
        return True
    return bool(arms.first[user.arm_state, way + 1] > arms.first[user.arm_state, way])


@inlined
def is_useful_action(network: Network, users: Records, action: int) -> bool:
    position, way = user_and_way(network.arms, action)
    user = users[position]
    return is_useful(network.specs[position], user) and is_allowed(network.arms, user, way)


@inlined
def allowed_way(arms: Arms, position: int, user: Record, draw: float) -> int:
    """The first that is allowed, from the one that `draw` in [0, 1) points at; 0 if none is."""
    count = ways_of(arms, position)
    for step in range(count):
        way = 1 + (int(draw * count) + step) % count
        if is_allowed(arms, user, way):
            return way
    return 0


@inlined
def best_way(arms: Arms, position: int, user: Record, scores: Any) -> int:
    """The allowed way with the highest of `scores`, which has one for each action."""
    best, before = max(allowed_way(arms, position, user, 0.0), 1), action_of(arms, position, 0)
    for way in range(best + 1, ways_of(arms, position) + 1):
        if is_allowed(arms, user, way) and scores[before + way] > scores[before + best]:
            best = way
    return best


@inlined
def enter(arms: Arms, position: int, user: Record, state: int) -> None:
    """An arm counts as having a packet while it may be served."""
    user.arm_state = state
    user.backlog = allowed_way(arms, position, user, 0.0) > 0


@inlined
def start_arm(arms: Arms, position: int, user: Record) -> None:
    if arms is not None:
        user.outcome = arms.places[position].first_outcome
        enter(arms, position, user, arms.places[position].start)


@inlined
def draw_outcome(arms: Arms, user: Record, way: int, clock: Record) -> int:
    """Set the slot's `outcome`, and return the next state. Every slot takes one pair of draws."""
    if arms is None:
        return 0
    coarse, fine = draw_pair(clock)
    low, high = arms.first[user.arm_state, way], arms.first[user.arm_state, way + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        is_later = coarse + fine * 2.0**-32 >= arms.edges[middle].cumulative
        low, high = (middle + 1, high) if is_later else (low, middle)
    user.outcome = arms.edges[low].outcome
    return int(arms.edges[low].target)


@inlined
def measured(arms: Arms, user: Record, column: int, otherwise: float) -> float:
    """A measure of the user's last slot, unless `column` is -1. The cost is column 0."""
    if arms is None:
        return otherwise
    return float(arms.values[user.outcome, column]) if column >= 0 else otherwise
