"""Whittle and Max-Weight: every user bids for the slot, and debts move the constraints' bids."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.bounds.relaxation import AoIUser, GainTable, relax
from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.rules import RulePolicy, rule
from aoi_gym.dynamics.state import AOI, LATENCY, THROUGHPUT, Record, Records, record_type
from aoi_gym.scenario import ScenarioLike
from aoi_gym.scenario.planning import Plan, column, make_plan

K = dict(eta=0.02, first=3.0, more=3.0, lgain=0.01, own=1.0, lprice=1.0, mw=0.5)

_BIDDER = record_type(
    per_success="f8",  # 1 / the success probability that the bid assumes
    table_start="i8",
    last_row="i8",
    columns="i8",
    shift="i8",
    slope="f8",  # of an AoI user's bid, for each slot of gap past its table
    urgency="f8",  # of a latency user's first waiting packet
)
_NOTES = record_type(debt="f8")


class _Parameters(NamedTuple):
    bidders: Records
    tables: NDArray[np.float32]
    slot_price: float
    price_gain: float  # for each slot of throughput debt
    per_throughput_user: float  # 1 / their number
    more: float
    lgain: float
    own: float
    lprice: float


@rule(_Parameters)
def _highest_bid(
    parameters: _Parameters, specs: Records, users: Records, notes: Records, turn: Record
) -> int:
    owed = 0.0
    for position in range(len(users)):
        if specs[position].kind == THROUGHPUT:
            note, bidder = notes[position], parameters.bidders[position]
            note.debt += (specs[position].target - users[position].delivered) * bidder.per_success
            owed += note.debt
    price = parameters.slot_price + parameters.price_gain * owed
    mean_owed = owed * parameters.per_throughput_user

    action, best = len(users), -np.inf
    for position in range(len(users)):
        spec, user, note = specs[position], users[position], notes[position]
        bidder = parameters.bidders[position]
        if spec.kind == AOI:
            bid = _aoi_bid(parameters.tables, bidder, user)
        elif spec.kind == LATENCY:
            if spec.is_constraint:
                note.debt = max(note.debt + user.backlog * spec.target - user.arrived, -1/parameters.lgain)
            level = 1 + parameters.lgain * note.debt
            bid = max(price, 0.0)*parameters.lprice + bidder.urgency * level * level * (1 + parameters.more * (user.backlog - 1))
        else:
            bid = price + parameters.own * parameters.price_gain * (note.debt - mean_owed)
            if bid < 0:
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


class _Auction(RulePolicy):
    def _open(self, plan: Plan, price: float, tables: list[GainTable], slopes, sens) -> None:
        specs = self.network.specs
        bidders = np.zeros(len(specs), _BIDDER)
        bidders["per_success"] = 1 / plan.success
        bidders["urgency"] = K["first"] * plan.latency_price * plan.success / specs["arrival"]
        bidders["slope"] = slopes
        starts: dict[int, int] = {}
        stored, size = [np.zeros(0, np.float32)], 0
        for position, table in zip(np.flatnonzero(specs["kind"] == AOI), tables, strict=True):
            if id(table) not in starts:
                starts[id(table)], size = size, size + table.values.size
                stored.append(table.values.ravel())
            bidder = bidders[position]
            bidder.table_start, bidder.shift = starts[id(table)], table.shift
            bidder.last_row, bidder.columns = len(table.values) - 1, table.values.shape[1]
        n = max(np.sum(specs["kind"] == THROUGHPUT), 1)
        self.parameters = _Parameters(bidders, np.concatenate(stored), price, K["eta"] * plan.spare_share * sens, 1 / n, K["more"]/K["first"], K["lgain"], K["own"], K["lprice"])
        self.first_notes = np.zeros(len(specs), _NOTES)


class Whittle(_Auction):
    default_name = "whittle"

    def __init__(self, scenario: ScenarioLike = "paper", *, seed: int = 0) -> None:
        super().__init__(scenario, seed=seed)
        plan = make_plan(self.scenario)
        users = tuple(
            AoIUser(user.mean_arrival, float(success), user.weight)
            for user, success in zip(self.scenario.users, plan.success, strict=True)
            if user.kind == "aoi"
        )
        relaxation = relax(users, plan.spare_share)
        w = column(self.scenario.users, "weight")
        aoi = self.network.specs["kind"] == AOI
        self._open(plan, relaxation.slot_price, [relaxation.gains[user] for user in users], w, float(np.mean((w*plan.interval)[aoi])))


class MaxWeight(_Auction):
    default_name = "max_weight"

    def __init__(self, scenario: ScenarioLike = "paper", *, seed: int = 0) -> None:
        super().__init__(scenario, seed=seed)
        plan = make_plan(self.scenario)
        aoi = self.network.specs["kind"] == AOI
        w = column(self.scenario.users, "weight")
        self._open(plan, plan.slot_price, [GainTable(np.zeros((1, 1), np.float32), 0)] * aoi.sum(), np.sqrt(w*plan.success*plan.slot_price*K["mw"]), plan.slot_price)
