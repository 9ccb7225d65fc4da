"""The table of constraints. Debts, rewards, observations, bids, verdicts and the LP all read it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from aoi_gym.scenario.planning import Plan
from aoi_gym.scenario.user import User

# A price that follows a debt wanders, which costs about gain/spare share (throughput) or gain
# (latency) of the objective. These keep that near 0.2%, and settle within thousands of slots.
_THROUGHPUT_GAIN_PER_SPARE_SHARE = 0.04
_LATENCY_GAIN = 0.01


class Shortfall(NamedTuple):
    """How far one slot falls behind a limit, as a sum over what happened in that slot.

    Its long-run mean is at most 0 exactly when the constraint holds.
    """

    per_slot: float = 0.0
    per_level: float = 0.0  # for each waiting packet
    per_arrival: float = 0.0
    per_delivery: float = 0.0


@dataclass(frozen=True)
class Constraint:
    """A limit on the long-run mean of something that is measured for one user.

    Its debt is the summed shortfall, and its price is base_price × (1 + gain × debt) ** power.
    """

    user: int  # a position in the scenario
    measure: str  # the field of the user's result that is limited
    limit: float
    direction: int  # 1 for "at most", -1 for "at least"
    shortfall: Shortfall
    unit: float  # the shortfall that one unit of the measure makes
    gain: float
    base_price: float  # of one unit of shortfall
    power: int = 1

    @property
    def pace(self) -> float:
        """The shortfall a slot of a user that misses the limit by its whole size."""
        return self.unit * self.limit


def list_constraints(users: Sequence[User], plan: Plan) -> tuple[Constraint, ...]:
    return tuple(row for index, user in enumerate(users) for row in _rows(index, user, plan))


def _rows(index: int, user: User, plan: Plan) -> Iterator[Constraint]:
    if (limit := user.max_latency) is not None:
        shortfall = Shortfall(per_level=1 / limit, per_arrival=-1)
        unit = shortfall.per_level * user.mean_arrival
        price = plan.latency_price[index] * limit / user.mean_arrival
        # Squared, because the right price spans orders of magnitude from loose to tight limits.
        yield Constraint(index, "latency", limit, 1, shortfall, unit, _LATENCY_GAIN, price, 2)
    if (limit := user.min_throughput) is not None:
        gain = _THROUGHPUT_GAIN_PER_SPARE_SHARE * plan.spare_share
        shortfall, price = Shortfall(limit, per_delivery=-1), plan.slot_price / plan.success[index]
        yield Constraint(index, "throughput", limit, -1, shortfall, 1, gain, price)
