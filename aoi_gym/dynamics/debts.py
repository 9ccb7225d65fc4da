"""A constraint's debt, which is its virtual queue, and the penalty that it sets in the reward."""

from aoi_gym.dynamics.arms import measured
from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.state import Network, Record, tracks_attempts

MAX_PRESSURE = 15.0  # of gain × debt, in the observation and in prices


@inlined
def shortfall(network: Network, row: Record, user: Record, level: float) -> float:
    """How far a user's slot falls behind this constraint. `level` is f(AoI), or the backlog."""
    total: float = row.per_slot + row.per_level * measured(network.arms, user, row.column, level)
    total += row.per_arrival * user.arrived + row.per_delivery * user.delivered
    if tracks_attempts(network):
        total += row.per_attempt * user.attempted
    return float(total)


@inlined
def next_debt(debt: float, slot_shortfall: float, floor: float) -> float:
    return max(debt + slot_shortfall, floor)


@inlined
def price(row: Record, debt: float) -> float:
    """The multiplier in the reward: base_price × (1 + gain × debt), or that factor squared."""
    factor: float = 1 + min(row.price_gain * debt, MAX_PRESSURE)
    return float(row.base_price) * (factor * factor if row.is_squared else factor)
