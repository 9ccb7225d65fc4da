"""One user as a small MDP: its arm. The bound, the index and the exact optimum are built from it.

A state is the age of the newest packet and a counter: a latency user's backlog, or an AoI user's
gap, its AoI less that age. A slot's measures are those of a `Shortfall`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.scenario import Scenario, User
from aoi_gym.scenario.constraints import Shortfall
from aoi_gym.scenario.planning import Floats

Indices = NDArray[np.int64]


class Arm(NamedTuple):
    arrival: float  # an arrival sets the packet age to 0
    success: float
    older: Indices  # the packet age that follows each one otherwise; it stops at the cut
    is_queue: bool


class Table(NamedTuple):
    """An arm's states written out, by packet age and then counter."""

    arm: Arm
    has_packet: NDArray[np.bool_]
    if_delivered: Indices
    if_arrival: Indices
    if_silent: Indices
    level: Floats  # its mean is that of the AoI or the backlog
    measures: Floats  # (3, measures): of every slot, of one unit of level, and of one attempt


def build_arm(user: User, oldest: int) -> Arm:
    older = np.minimum(np.arange(oldest + 1) + 1, oldest)
    return Arm(user.mean_arrival, user.mean_success, older, user.kind == "latency")


def terms_of(scenario: Scenario, position: int, rows: list[int]) -> Floats:
    """A user's cost, its attempts and its part in these constraints, as sums of its measures."""
    user, table = scenario.users[position], [scenario.constraints[number] for number in rows]
    cost = user.cost_weight / (user.mean_arrival if user.kind == "latency" else 1)
    own = [row.shortfall if row.user == position else Shortfall() for row in table]
    return np.array([Shortfall(0, cost), Shortfall(per_delivery=1 / user.mean_success), *own])


def tabulate(arm: Arm, last: int) -> Table:
    """What passes a cut is charged at once, for as long as it would wait, so it never pays."""
    arrival, success, older, is_queue = arm
    packet_age, count = np.indices((len(older), last + 1)).reshape(2, -1)
    # A queue's deliveries are its arrivals, under any policy that keeps it stable.
    steady = Shortfall(1, 0, arrival, arrival * is_queue)
    measures = np.array([steady, Shortfall(0, 1), Shortfall(per_delivery=success * (not is_queue))])
    if is_queue:
        delivered, grown = np.maximum(count - 1, 0), np.minimum(count + 1, last)
        level = count + arrival * (count == last) * last / success
    else:
        mean_packet_age = (1 - arrival) / arrival
        jump = packet_age + 1 + (packet_age == older[-1]) * mean_packet_age
        delivered, grown = packet_age * (last + 1), np.minimum(count + jump.round(), last)
        # The excess waits for a delivery. A gap at the cut is being served, which may clear it.
        excess, if_cleared = count + jump - grown, jump - np.minimum(jump.round(), last)
        excess += (count > 0) * success * (if_cleared - excess)
        level = mean_packet_age + count + arrival * excess / success
    silent = older[packet_age] * (last + 1) + count
    return Table(arm, count > 0, delivered, grown.astype(np.int64), silent, level, measures)
