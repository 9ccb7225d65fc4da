"""What an arm bids: its Whittle index, or else its gain from service at the relaxation's prices.

Either is tabled at some multipliers of the user's limits, with its slope in each, so that it
follows them as they move.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_gym.arms.model import Arm
from aoi_gym.arms.solver import ONE, SERVED, PolicyIteration, mdp_of, whittle_indices
from aoi_gym.arms.table import Indices
from aoi_gym.dynamics.arms import Arms, is_allowed
from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.state import NO_ROW, Network, Record, Records, record_type
from aoi_gym.scenario import Scenario, User
from aoi_gym.scenario.estimates.arms import arm_terms
from aoi_gym.scenario.estimates.plan import Floats

_LEAST = 0.01  # of its base price: a multiplier of 0 would leave some arms indifferent
_PLACE = record_type(start="i8", columns="i8", scale="f8")


class ArmBids(NamedTuple):
    places: Records  # (users,)
    tables: Floats  # each is (states, ways, 1 + limits); `scale` multiplies the first column


def tabulate_bids(
    scenario: Scenario, multipliers: Floats, wants_index: Callable[[User], bool]
) -> tuple[ArmBids, set[int]]:
    """Also return the positions of the users that bid an index."""
    places, tables, indexed = np.zeros(len(scenario.users), _PLACE), [np.zeros(0)], set()
    rows: dict[int, list[tuple[float, float]]] = {}
    for row, multiplier in zip(scenario.constraints, multipliers, strict=True):
        rows.setdefault(row.user, []).append((row.unit, max(multiplier, _LEAST * row.base_price)))
    starts: dict[object, int] = {}
    for position, plan in scenario.plan.arms.items():
        user, (units, prices) = (
            scenario.users[position],
            np.reshape(rows.get(position, ()), (-1, 2)).T,
        )
        assert user.arm
        terms, scale = arm_terms(user, units), user.cost_weight or 1.0
        charges, slopes = np.array([1, 0, *prices]) @ terms / scale, terms[2:]
        charges[ONE], slopes[:, ONE] = 1, 0  # this column carries a bid's constant part
        indices = _indices(user.arm, tuple(charges)) if wants_index(user) else None
        indexed |= set() if indices is None else {position}
        # An index without limits is in proportion to the weight, so all weights share one table.
        is_shared = indices is not None and user.ways == 1 and not len(units)
        if (key := (user.arm, user.arm_limits, 0 if is_shared else scale, *charges)) not in starts:
            forms = _forms(user.arm, plan.policy, charges, plan.price / scale, indices)
            starts[key] = sum(map(len, tables))
            tables.append(np.ravel(forms @ np.c_[charges - prices @ slopes / scale, slopes.T]))
        places[position] = starts[key], 1 + len(units), scale
    return ArmBids(places, np.concatenate(tables)), indexed


@functools.lru_cache(maxsize=256)
def _indices(arm: Arm, charges: tuple[float, ...]) -> Floats | None:
    return whittle_indices(mdp_of(arm), np.array(charges))


def _forms(
    arm: Arm, start: Indices, charges: Floats, price: float, indices: Floats | None
) -> Floats:
    """Each state's bid for each way, as `row @ charges`. A gain pays `price` for later slots."""
    if indices is not None and arm.actions == 2:
        return indices[:, None]
    slot = np.eye(len(charges))[SERVED]
    values = PolicyIteration(mdp_of(arm), start).improve(charges + price * slot).q_values
    gains = (values[0] - values[1:]).transpose(1, 0, 2)
    gains[..., ONE] = price * (gains @ slot + 1)
    if indices is not None:  # the gains then only choose among the ways
        best = np.where(arm.table.allowed[:, 1:], gains @ charges, -np.inf).argmax(axis=1)
        gains += (indices - gains[np.arange(len(best)), best])[:, None]
    return np.asarray(gains)


@inlined
def arm_bid(
    arms: Arms,
    bids: ArmBids,
    network: Network,
    position: int,
    user: Record,
    steps: Records,
    own: Records,
) -> tuple[float, int]:
    """The highest bid and its way, or -1 to pass. `own` has the debts of the multipliers."""
    best, chosen = -1.0, 1
    if arms is not None:
        place, table = arms.places[position], bids.places[position]
        at = table.start + (user.arm_state - place.first_state) * place.ways * table.columns
        for way in range(1, place.ways + 1):
            bid, number, at = (
                table.scale * bids.tables[at],
                network.specs[position].first_row,
                at + 1,
            )
            while number != NO_ROW:
                bid += steps[number].scale * own[number].debt ** 2 * bids.tables[at]
                number, at = network.constraints[number].next_row, at + 1
            if bid > max(best, 0.0) and is_allowed(arms, user, way):
                best, chosen = bid, way
    return best, chosen
