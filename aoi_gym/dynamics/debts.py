"""How a constraint's shortfall moves its debt, and how the debt moves its price."""

from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.state import Record

MAX_PRESSURE = 15.0  # of gain × debt, in the observation and in prices


@inlined
def shortfall(row: Record, level: float, arrived: int, delivered: int) -> float:
    """How far a user's slot falls behind this constraint."""
    behind: float = row.per_slot + row.per_level * level
    return behind + float(row.per_arrival * arrived + row.per_delivery * delivered)


@inlined
def behind_now(row: Record, user: Record) -> float:
    """The shortfall for a rule that keeps its own debts, and sees a delivery one slot late."""
    return shortfall(row, user.backlog, user.arrived, user.delivered)


@inlined
def next_debt(debt: float, behind: float, floor: float) -> float:
    return max(debt + behind, floor)


@inlined
def price(row: Record, debt: float) -> float:
    level: float = 1 + min(row.price_gain * debt, MAX_PRESSURE)
    return float(row.base_price) * (level * level if row.is_squared else level)
