"""What an arm bids: its Whittle index, or else its gain from service at the relaxation's prices.

Either is tabled at some multipliers of the user's limits, with its slope in each, so that it
follows them as they move.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.arms.model import Arm
from aoi_gym.arms.solver import ONE, PolicyIteration, mdp_of, whittle_indices
from aoi_gym.dynamics.arms import Arms, is_allowed
from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.state import NO_ROW, Network, Record, Records, record_type
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.estimates.arms import arm_terms
from aoi_gym.scenario.estimates.plan import Floats

MOST_STATES = 5000  # beyond this, an index takes minutes
INDEX, _GAIN = "the Whittle index", "the gain at the relaxation's prices, as the arm"
NOT_INDEXABLE, TOO_LARGE = f"{_GAIN} is not indexable", f"{_GAIN} has over {MOST_STATES:,} states"
_LEAST = 0.01  # of its base price: a multiplier of 0 would leave some arms indifferent
_PLACE = record_type(start="i8", columns="i8", scale="f8")


class ArmBids(NamedTuple):
    places: Records  # (users,)
    tables: Floats  # each is (states, ways, 1 + limits); `scale` multiplies the first column


def tabulate_bids(
    scenario: Scenario, multipliers: Floats, most_states: float
) -> tuple[ArmBids, dict[int, str]]:
    """Also say what each arm user bids. No arm with over `most_states` gets an index."""
    places, tables, sources = np.zeros(len(scenario.users), _PLACE), [np.zeros(0)], {}
    rows: dict[int, list[tuple[float, float]]] = {}
    for row, multiplier in zip(scenario.constraints, multipliers, strict=True):
        rows.setdefault(row.user, []).append((row.unit, max(multiplier, _LEAST * row.base_price)))
    known: dict[object, tuple[int, str]] = {}
    for position, plan in scenario.plan.arms.items():
        user, (units, prices) = (
            scenario.users[position],
            np.reshape(rows.get(position, ()), (-1, 2)).T,
        )
        assert user.arm
        terms, scale = arm_terms(user, units), user.cost_weight or 1.0
        charges = np.array([1, 0, *prices]) @ terms / scale
        charges[ONE], price, indices = 1, plan.price / scale, None
        if len(user.arm.table.states) <= most_states:
            indices = _indices(user.arm, tuple(charges))
        # An index without limits is in proportion to the weight, so all weights share one table.
        is_shared = indices is not None and user.ways == 1 and not len(units)
        key = (
            (user.arm, user.is_constraint)
            if is_shared
            else (user.arm, scale, user.arm_limits, *charges)
        )
        if key not in known:
            forms = np.zeros((len(plan.policy), 1, len(charges)))
            if indices is None or user.ways > 1:
                forms = _gains(user.arm, plan.policy, charges, price, terms[1])
            if indices is not None:  # the gains only choose among the ways
                best = np.where(user.arm.table.allowed[:, 1:], forms @ charges, -np.inf).argmax(1)
                forms += (indices - forms[np.arange(len(best)), best])[:, None]
            slopes = terms[2:] * (np.arange(len(charges)) != ONE)
            table = forms @ np.vstack([charges - prices @ slopes / scale, slopes]).T
            is_small = len(plan.policy) <= most_states
            source = INDEX if indices is not None else NOT_INDEXABLE if is_small else TOO_LARGE
            known[key] = sum(map(len, tables)), source
            tables.append(table.ravel())
        places[position], sources[position] = (known[key][0], 1 + len(units), scale), known[key][1]
    return ArmBids(places, np.concatenate(tables)), sources


@functools.lru_cache(maxsize=256)
def _indices(arm: Arm, charges: tuple[float, ...]) -> Floats | None:
    return whittle_indices(mdp_of(arm), np.array(charges))


def _gains(
    arm: Arm, start: NDArray[np.int64], charges: Floats, price: float, slot: Floats
) -> Floats:
    """Later slots cost `price`; this one's price is what the bid is compared with."""
    values = PolicyIteration(mdp_of(arm), start).improve(charges + price * slot).q_values
    gains = (values[0] - values[1:]).transpose(1, 0, 2)
    gains[..., ONE] = price * (gains @ slot + 1)
    return gains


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
