"""Whittle and Max-Weight: every user bids for the slot, and debts move the constraints' bids.

A throughput user bids the price of a slot, which rises with the slots owed to all of them. A
latency user bids that price plus its urgency. The two policies differ in the AoI users' bids.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.bounds.relaxation import relax
from aoi_gym.bounds.renewal import GainTable
from aoi_gym.dynamics.debts import next_debt, shortfall
from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.state import (
    AOI,
    LATENCY,
    NO_ROW,
    THROUGHPUT,
    Network,
    Record,
    Records,
    View,
    record_type,
)
from aoi_gym.scenario import ScenarioLike
from aoi_gym.scenario.planning import Floats, Plan, column
from aoi_gym.simulation.picking import Desk
from aoi_gym.simulation.rules import RulePolicy

# Wandering prices cost in proportion to their gain, so the gains are low, after a brisk start.
_PRICE_GAIN, _LATENCY_GAIN = 0.005, 0.004
_EARLY_BOOST, _EARLY_SLOTS = 12.0, 8000
# A packet that is passed over waits about this many slots; each one behind it adds a share.
_TYPICAL_WAIT, _SHARE_BEHIND = 2.6, 0.5

_BIDDER = record_type(
    per_success="f8",  # 1 / the success probability that the bid assumes
    table_start="i8",
    last_row="i8",
    columns="i8",
    shift="i8",
    slope="f8",  # of an AoI user's bid, for each slot of gap past its table
    urgency="f8",  # of a latency user's first waiting packet
)


class _Parameters(NamedTuple):
    bidders: Records
    tables: NDArray[np.float32]
    slot_price: float
    price_gain: float  # for each slot of throughput debt
    per_throughput_user: float  # 1 / their number


@inlined
def _highest_bid(parameters: _Parameters, network: Network, view: View, desk: Desk) -> int:
    specs, users, notes, turn = network.specs, view.users, desk.notes, desk.turn
    boost = 1 + _EARLY_BOOST * (_EARLY_SLOTS / (_EARLY_SLOTS + turn.slot)) ** 2
    owed = 0.0
    for position in range(len(users)):
        if specs[position].kind == THROUGHPUT:
            behind = shortfall(
                network,
                network.constraints[specs[position].first_row],
                users[position],
                users[position].backlog,
            )
            behind = boost * behind * parameters.bidders[position].per_success
            notes[position].debt = next_debt(notes[position].debt, behind, -np.inf)
            owed += notes[position].debt
    price = parameters.slot_price + parameters.price_gain * owed
    mean_owed = owed * parameters.per_throughput_user

    action, best = len(users), -np.inf
    for position in range(len(users)):
        spec, user, note = specs[position], users[position], notes[position]
        bidder = parameters.bidders[position]
        if spec.kind == AOI:
            bid = _aoi_bid(parameters.tables, bidder, user)
        elif spec.kind == LATENCY:
            if spec.first_row != NO_ROW:
                behind = shortfall(network, network.constraints[spec.first_row], user, user.backlog)
                note.debt = next_debt(note.debt, boost * behind, -1 / _LATENCY_GAIN)
            urgency = bidder.urgency * (1 + _LATENCY_GAIN * note.debt) ** 2
            bid = max(price, 0.0) + urgency * (1 + _SHARE_BEHIND * (user.backlog - 1))
        else:
            bid = price + parameters.price_gain * (note.debt - mean_owed)
            if bid < 0:  # slots that nobody else wanted earn no credit
                note.debt -= bid * parameters.per_throughput_user / parameters.price_gain
                bid = 0.0
        bid *= user.success_now * bidder.per_success
        if (user.backlog > 0) & (user.success_now > 0) & (bid > best):
            action, best = position, bid
    return action


@inlined
def _aoi_bid(tables: NDArray[np.float32], bidder: Record, user: Record) -> float:
    gap = user.age - user.packet_age
    row, place = min(user.packet_age, bidder.last_row), min(gap >> bidder.shift, bidder.columns - 1)
    tabled = tables[bidder.table_start + row * bidder.columns + place]
    return float(tabled + bidder.slope * (gap - (place << bidder.shift)))


class _AoIBids(NamedTuple):
    slot_price: float
    tables: list[GainTable]  # one for each AoI user
    slopes: Floats  # one for each user


class _Auction(RulePolicy):
    rule = staticmethod(_highest_bid)

    def __init__(self, scenario: ScenarioLike = "paper", *, seed: int = 0) -> None:
        super().__init__(scenario, seed=seed)
        specs, plan = self.network.specs, self.scenario.plan
        is_aoi, bids = specs["kind"] == AOI, self._aoi_bids(plan)
        bidders = np.zeros(len(specs), _BIDDER)
        bidders["per_success"], bidders["slope"] = 1 / plan.success, bids.slopes
        bidders["urgency"] = _TYPICAL_WAIT * plan.latency_price * plan.success / specs["arrival"]

        starts: dict[int, int] = {}
        stored, size = [np.zeros(0, np.float32)], 0
        for position, table in zip(np.flatnonzero(is_aoi), bids.tables, strict=True):
            if id(table) not in starts:
                starts[id(table)], size = size, size + table.values.size
                stored.append(table.values.ravel())
            bidder = bidders[position]
            bidder.table_start, bidder.shift = starts[id(table)], table.shift
            bidder.last_row, bidder.columns = len(table.values) - 1, table.values.shape[1]

        # The price moves in proportion to the cost, of which this is about twice.
        scale = float(specs["unit_cost"][is_aoi] @ plan.interval[is_aoi]) or plan.slot_price
        self.parameters = _Parameters(
            bidders,
            np.concatenate(stored),
            bids.slot_price,
            _PRICE_GAIN * max(scale / 8, plan.spare_share * scale / max(is_aoi.sum(), 1)),
            1 / max(np.sum(specs["kind"] == THROUGHPUT), 1),
        )
        self.first_notes = np.zeros(len(specs), record_type(debt="f8"))

    def _aoi_bids(self, plan: Plan) -> _AoIBids:
        raise NotImplementedError


class Whittle(_Auction):
    """An AoI user bids what service now would save in its own MDP, at the dual price of a slot."""

    default_name = "whittle"

    def _aoi_bids(self, plan: Plan) -> _AoIBids:
        relaxation = relax(self.scenario, memory=False)
        tables = [relaxation.gains[position] for position in sorted(relaxation.gains)]
        return _AoIBids(relaxation.slot_price, tables, column(self.scenario.users, "weight"))


class MaxWeight(_Auction):
    """Drift plus penalty: an AoI user bids √(weight × success) × (AoI - packet age), scaled."""

    default_name = "max_weight"

    def _aoi_bids(self, plan: Plan) -> _AoIBids:
        # With this scale a bid reaches the slot's price at the user's best interval.
        slopes = np.sqrt(column(self.scenario.users, "weight") * plan.success * plan.slot_price / 2)
        empty = GainTable(np.zeros((1, 1), np.float32), 0)
        return _AoIBids(plan.slot_price, [empty] * sum(self.network.specs["kind"] == AOI), slopes)
