"""The record types that kernels read and write, and the action mask that follows from a state."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.jit import inlined, inlined_early, switch
from aoi_gym.scenario.constraints import Shortfall
from aoi_gym.scenario.user import ALL_KINDS

Records = NDArray[Any]
Record = Any

AOI, LATENCY, THROUGHPUT, ARM = range(len(ALL_KINDS))
BERNOULLI, MARKOV, CYCLIC = range(3)  # cyclic: a trace, or periodic arrivals
NO_ROW = 2**32 - 1


def record_type(**fields: Any) -> np.dtype[Any]:
    """Define named fields that kernels, and plain Python, reach as attributes."""
    assert not any(hasattr(np.record, name) for name in fields), "a name of NumPy's would win"
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


SPEC = record_type(
    kind="i1",
    source="i1",
    channel="i1",
    has_memory="?",  # in its source or its channel
    sees_current="?",
    is_hidden="?",
    has_budget="?",  # or is an arm: it can be best to pass
    cost_form="i1",  # a position in `FORMS`
    first_row="u4",  # of its constraints, or NO_ROW
    arrival="f8",  # long-run mean
    success="f8",  # long-run mean
    unit_cost="f8",  # of one unit of f(AoI), or of one waiting packet
    age_scale="f8",  # 1 / a typical AoI
    arrival_on="f8",
    on_to_off="f8",
    off_to_on="f8",
    period="i8",
    success_good="f8",
    success_bad="f8",
    good_to_bad="f8",
    bad_to_good="f8",
    correlation="f8",
    trace_start="i8",
    trace_length="i8",
    cost_parameter="f8",
    cost_scale="f8",  # 1 / a typical f(AoI)
    cost_start="i4",  # of f(0), f(1), ... in `age_costs`
    cost_length="i4",
)

CONSTRAINT = record_type(
    user="u4",
    next_row="u4",  # of the same user, or NO_ROW
    place="i2",  # among the layout's named debts, or -1
    column="i2",  # of an arm's measure, or -1
    is_first="?",  # of its user's rows
    is_squared="?",
    **dict.fromkeys(Shortfall._fields, "f8"),
    gain="f8",
    floor="f8",  # of the debt, where the price is 0
    base_price="f8",
    price_gain="f8",  # the gain, or 0 for a fixed price
)

USER_STATE = record_type(
    # What the scheduler may know.
    age="i8",  # AoI
    packet_age="i8",  # of the newest arrival; equals the AoI once that is delivered
    backlog="i8",
    success_now="f4",
    next_arrival="f4",
    arrived="i1",
    delivered="i1",
    attempted="i1",  # in the slot before; see `tracks_attempts`
    # What it may not.
    is_chosen="i1",  # only while a slot is being played
    gets_through="i1",
    is_good="?",
    is_on="?",
    true_success="f4",
    trace_position="i4",
    phase="i4",
    arm_state="i4",  # known, as is the last slot's `outcome`: rows of the `ArmTables`
    outcome="i4",
    belief="f8",  # that a hidden channel is good; `success_now` shows it
)

CLOCK = record_type(slot="i8", stream="u8")


PLACE_FIELDS = "first_action", "ways", "start", "first_state", "states", "first_outcome", "outcomes"
PLACE = record_type(**dict.fromkeys(PLACE_FIELDS, "i8"))
EDGE = record_type(cumulative="f8", target="i4", outcome="i4")


class ArmTables(NamedTuple):
    """Each distinct arm's table, end to end. Built-in users stay in a state 0 of zeros."""

    places: Records  # (users,)
    owners: NDArray[np.int64]  # (actions,): the user of each
    first: NDArray[np.int64]  # (states, most actions + 1): the first edge of each, and the end
    edges: Records
    values: NDArray[np.float64]  # (outcomes, the layout's measures)
    fields: NDArray[np.float64]  # (states, the layout's fields)
    features: NDArray[np.float32]  # those fields as an observation shows them
    orders: NDArray[np.int64]  # (users, fields): the fields, by which its states are sorted
    limits: int  # the arms' kinds of limit


class Network(NamedTuple):
    """A scenario's constants, as the kernels read them."""

    specs: Records  # (users,)
    constraints: Records  # (constraints,)
    traces: NDArray[np.float32]  # all traces, end to end
    template: NDArray[np.float32]  # an observation with the values that never change
    # Tables of f(AoI), end to end. None in the paper's problem: see `is_extended`.
    age_costs: NDArray[np.float64] | None
    arms: ArmTables | None = None


class State(NamedTuple):
    users: Records  # (networks, users)
    debts: NDArray[np.float64]  # (networks, constraints)
    clocks: Records  # (networks,)


class View(NamedTuple):
    """One network's part of the state."""

    users: Records
    debts: NDArray[np.float64]
    clock: Record


@switch
def is_extended(network: Network) -> bool:
    """Whether the scenario goes beyond the paper's problem. The compiler knows, and drops the rest.

    That saves the paper's problem 30% of its time. Outside `dynamics`, use the helpers below.
    """
    return network.age_costs is not None


@switch
def may_serve_several(network: Network) -> bool:
    return is_extended(network)


@switch
def tracks_attempts(network: Network) -> bool:
    """Whether `attempted` is kept, as budgets and hidden channels need."""
    return is_extended(network)


@switch
def has_arms(network: Network) -> bool:
    return network.arms is not None


@inlined
def next_constraint(network: Network, row: Record) -> int:
    """The same user's next row, or NO_ROW. In the paper's problem no user has two."""
    return row.next_row if is_extended(network) else NO_ROW


@inlined
def has_packet(user: Record) -> bool:
    return bool(user.backlog > 0)


@inlined
def is_useful(spec: Record, user: Record) -> bool:
    """A user needs a packet and a chance of success. A hidden channel is always worth a try."""
    return bool(has_packet(user) & ((user.success_now > 0) | spec.is_hidden))


def with_packets(users: Records) -> NDArray[np.bool_]:
    """`has_packet`, for an array of users."""
    return np.asarray(users["backlog"] > 0)


def owners_of(network: Network) -> NDArray[np.int64]:
    """The user of each action but idling."""
    return network.arms.owners if network.arms else np.arange(len(network.specs))


def best_ways(
    owners: NDArray[np.int64], scores: Any, where: Any = np.where, take: Any = None
) -> Any:
    """Give -inf to all but each user's best action. `where` and `take` suit other tensors."""
    if owners[-1] == len(owners) - 1:
        return scores
    own, kept, counts = np.arange(len(owners)), scores, np.bincount(owners)[owners]
    first = np.searchsorted(owners, owners)
    for shift in range(1, counts.max()):
        rivals = first + (own - first + shift) % counts
        theirs = take(scores, rivals) if take else scores[..., rivals]
        for ties, is_beaten in ((rivals < own, theirs >= scores), (rivals > own, theirs > scores)):
            kept = where(ties, where(is_beaten, -np.inf, kept), kept)
    return kept


def useful_actions(network: Network, users: Records, capacity: int) -> NDArray[np.bool_]:
    """The action mask: the useful users and idling, once for each of the slot's transmissions."""
    specs, arms = network.specs, network.arms
    useful = with_packets(users) & ((users["success_now"] > 0) | specs["is_hidden"])
    # A budget can make it best to pass a user; the others are always worth a free slot.
    may_idle = (useful.sum(axis=-1, keepdims=True) < capacity) | specs["has_budget"].any()
    if arms:
        ways = np.arange(len(arms.owners)) - arms.places["first_action"][arms.owners] + 1
        states = users["arm_state"][..., arms.owners]
        useful = useful[..., arms.owners] & (
            arms.first[states, ways + 1] > arms.first[states, ways]
        )
    return np.tile(np.concatenate([useful, may_idle], axis=-1), capacity)


def new_state(network: Network, size: int) -> State:
    users = np.zeros((size, len(network.specs)), USER_STATE)
    return State(users, np.zeros((size, len(network.constraints))), np.zeros(size, CLOCK))


@inlined_early
def view_of(state: State, row: int) -> View:
    return View(state.users[row], state.debts[row], state.clocks[row])
