"""The rule of the index policies: each user bids for a slot, and the highest bids are served.

A bid is what a transmission is worth now, in units of the cost. Each constraint has a multiplier,
which scales its user's AoI or backlog, pays for its deliveries, or charges for its transmissions.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.baselines.drift import Drifts, drift
from aoi_gym.baselines.indices import Indices, index_factor
from aoi_gym.bounds.queue_price import QueuePrice, queue_price
from aoi_gym.dynamics.debts import next_debt, shortfall
from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.levels import age_cost
from aoi_gym.dynamics.masks import is_useful
from aoi_gym.dynamics.state import (
    AOI,
    LATENCY,
    NO_ROW,
    Network,
    Record,
    Records,
    View,
    is_wide,
    record_type,
)
from aoi_gym.simulation.picking import Desk, no_picks, offer

# How a constraint's multiplier, scale × debt or scale × debt², follows its shortfall.
STEERING = record_type(
    scale="f8",
    margin="f8",  # added to each shortfall, so as to aim inside the limit
    least_gain="f8",
    most_gain="f8",
    early_gain="f8",  # over the slots played so far, between those two
)
QUEUE = record_type(
    position="i8",
    success="f8",  # of a typical transmission
    per_success="f8",
    per_room="f8",  # 1 / the share of the slots that it could take beyond its needs
    haste="f8",
)
NOTES = record_type(debt="f8", holding="f8", toll="f8")  # by constraint, and the others by user


class Auction(NamedTuple):
    steering: Records  # (constraints,)
    queues: Records
    drifts: Drifts
    indices: Indices
    factors: NDArray[np.float64]  # (users,): on an AoI user's bids
    price: QueuePrice
    shares: NDArray[np.float64]  # (users,): of a throughput user's multiplier in the slot's price
    slots_before: float  # that calibration has played


@inlined
def highest_bids(auction: Auction, network: Network, view: View, desk: Desk) -> int:
    lead, per_slot = no_picks(network, desk, -1.0), 1 / (auction.slots_before + desk.turn.slot)
    base = 0.0
    for position in range(len(view.users)):
        spec, user = network.specs[position], view.users[position]
        holding, reward, toll = _steer(auction, network, spec, user, desk.notes, per_slot)
        if spec.kind == LATENCY:
            desk.notes[position].holding, desk.notes[position].toll = holding, toll
            continue
        if spec.kind == AOI:
            worth = drift(auction.drifts, position, user.age, user.packet_age)
            worth *= auction.factors[position] * index_factor(auction.indices, position, user)
            reward += holding * worth
        else:
            base += reward * auction.shares[position]
        bid = _net(spec, user, reward * user.success_now, toll)
        lead = offer(network, desk, lead, position, bid)

    work = held = 0.0
    for queue in auction.queues:
        backlog = view.users[queue.position].backlog
        work += backlog * queue.per_success
        held += backlog * desk.notes[queue.position].holding
    for number in range(len(auction.queues) if work else 0):
        queue = auction.queues[number]
        spec, user = network.specs[queue.position], view.users[queue.position]
        note = desk.notes[queue.position]
        if user.backlog:
            # More work here holds up each queue, at the lesser of the two costs of waiting.
            pooled = queue_price(auction.price, min(note.holding * queue.success * work, held))
            alone = auction.price.values[0] + note.holding * (
                user.backlog * queue.per_room + queue.haste
            )
            # Every packet must be sent some time, so a toll only deters on a poor channel.
            worth = max(max(pooled, alone) + base - auction.price.base, 0.0) + note.toll
            worth *= queue.per_success
            bid = _net(spec, user, worth * user.success_now, note.toll)
            lead = offer(network, desk, lead, queue.position, bid)
    return lead[1]


@inlined
def _net(spec: Record, user: Record, worth: float, toll: float) -> float:
    """The bid, or -1 to pass."""
    return worth - toll if is_useful(spec, user) & (worth >= toll) else -1.0


@inlined
def _steer(
    auction: Auction, network: Network, spec: Record, user: Record, notes: Any, per_slot: float
) -> tuple[float, float, float]:
    """Move the user's debts, and return its prices of a level, a delivery and a transmission."""
    holding, reward, toll = float(spec.unit_cost), 0.0, 0.0
    number = spec.first_row
    while number != NO_ROW:
        row, steering = network.constraints[number], auction.steering[number]
        is_aged = is_wide(network) and spec.kind == AOI
        level = age_cost(network.age_costs, spec, user.age) if is_aged else float(user.backlog)
        gain = max(min(steering.early_gain * per_slot, steering.most_gain), steering.least_gain)
        behind = shortfall(network, row, user, level) + steering.margin
        debt = notes[number].debt = next_debt(notes[number].debt, gain * behind, 0.0)
        holding += steering.scale * debt * debt * row.per_level
        reward -= steering.scale * debt * row.per_delivery
        toll += steering.scale * debt * row.per_attempt
        number = row.next_row if is_wide(network) else NO_ROW
    return holding, reward, toll
