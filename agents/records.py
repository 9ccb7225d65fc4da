"""The envs' state in a checkpoint: one named array for each field, so that fields can be added."""

import numpy as np

from aoi_gym.agents.archive import Arrays
from aoi_gym.dynamics.state import Network, State, record_type

# Version 1 stored the raw bytes of these records.
_V1_CLOCK = record_type(slot="<i8", stream="<u8")
_V1_USER = record_type(
    **dict.fromkeys(("age", "packet_age", "backlog"), "<i8"),
    debt="<f8",
    **dict.fromkeys(("success_now", "next_arrival"), "<f4"),
    **dict.fromkeys(("arrived", "delivered", "gets_through", "is_good", "is_on"), "i1"),
    true_success="<f4",
    **dict.fromkeys(("trace_position", "phase"), "<i4"),
)


def named_fields(state: State) -> Arrays:
    """Views of the state, so writing to them restores it."""
    parts = {"users": state.users, "clocks": state.clocks}
    fields = {f"{n}/{key}": a[key] for n, a in parts.items() for key in a.dtype.names or ()}
    return {**fields, "debts": state.debts}


def from_version_1(saved: Arrays, network: Network) -> Arrays:
    """Name the fields, and keep for each constraint what version 1 kept for each user."""
    users, owners = saved["users"].view(_V1_USER), network.constraints["user"]
    state = State(users, users["debt"][:, owners], saved["clocks"].view(_V1_CLOCK))
    by_row = {name: np.take(saved[name], owners, axis=-1) for name in ("centre", "shortfall")}
    return saved | named_fields(state) | by_row
