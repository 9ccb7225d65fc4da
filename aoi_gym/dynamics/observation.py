"""The observation: one row of `COLUMNS` for each user, flattened."""

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.debts import MAX_PRESSURE
from aoi_gym.dynamics.jit import copy_block, inlined, kernel
from aoi_gym.dynamics.state import (
    AOI,
    LATENCY,
    NO_ROW,
    THROUGHPUT,
    Network,
    Records,
    State,
    View,
)

COLUMNS = (
    "is_aoi",
    "is_latency",
    "is_throughput",
    "arrival",
    "success",
    "weight",
    "target",
    "success_now",
    "next_arrival",
    "age",
    "packet_age",
    "age_gap",
    "backlog",
    "debt",
    "arrived",
    "delivered",
)
WIDTH = len(COLUMNS)
(SUCCESS_NOW, NEXT_ARRIVAL, AGE, PACKET_AGE, AGE_GAP, BACKLOG, DEBT, ARRIVED, DELIVERED) = range(
    COLUMNS.index("success_now"), WIDTH
)

MAX_COUNT = 1_000_000  # ages and backlogs up to this survive float32 exactly
_DEBT_ZOOM = 5.0  # a price change of 20% should move the input by about 1

Observation = NDArray[np.float32]


def make_template(specs: Records, constraints: Records) -> Observation:
    weight = specs["unit_cost"] * np.where(specs["kind"] == LATENCY, specs["arrival"], 1)
    target = np.zeros(len(specs))
    target[constraints["user"]] = np.minimum(constraints["per_slot"] + constraints["per_level"], 1)
    kinds = [specs["kind"] == kind for kind in (AOI, LATENCY, THROUGHPUT)]
    constants = [*kinds, specs["arrival"], specs["success"], weight / (weight.max() or 1), target]
    template = np.zeros((len(specs), WIDTH), np.float32)
    template[:, :AGE] = np.stack([*constants, specs["success"], specs["arrival"]], axis=1)
    template[:, BACKLOG] = specs["kind"] == THROUGHPUT
    return template.ravel()


def observation_bounds(users: int) -> tuple[Observation, Observation]:
    low, high = np.zeros(WIDTH, np.float32), np.ones(WIDTH, np.float32)
    high[[AGE, PACKET_AGE, AGE_GAP, BACKLOG]] = np.sqrt(MAX_COUNT)
    low[DEBT], high[DEBT] = -np.sqrt(_DEBT_ZOOM), np.sqrt(_DEBT_ZOOM * MAX_PRESSURE)
    return np.tile(low, users), np.tile(high, users)


@inlined
def _squash(count: int, scale: float) -> np.float32:
    return np.float32(np.sqrt(np.float32(min(count, MAX_COUNT) * scale)))


@inlined
def _unsquash(value: float, scale: float) -> int:
    return int(np.float64(value) * np.float64(value) / scale + 0.5)


@inlined
def observe(network: Network, view: View, out: Observation) -> None:
    for index in range(len(view.users)):
        spec, user = network.specs[index], view.users[index]
        row = np.uint32(index * WIDTH)  # unsigned spares a check for negative indices
        copy_block(network.template, out, row, WIDTH)
        kind, age, packet_age, backlog = spec.kind, user.age, user.packet_age, user.backlog
        out[row + DELIVERED], out[row + ARRIVED] = user.delivered, user.arrived
        if kind == AOI:
            scale = spec.age_scale
            out[row + AGE] = _squash(age, scale)
            out[row + PACKET_AGE] = _squash(packet_age, scale)
            out[row + AGE_GAP] = _squash(age - packet_age, scale)
            out[row + BACKLOG] = backlog
        elif kind == LATENCY:
            out[row + BACKLOG] = np.sqrt(np.float32(min(backlog, MAX_COUNT)))
        number = spec.first_row
        if kind != AOI and number != NO_ROW:
            out[row + DEBT] = _show_debt(network.constraints[number].gain, view.debts[number])
        if spec.has_memory:
            out[row + SUCCESS_NOW], out[row + NEXT_ARRIVAL] = user.success_now, user.next_arrival


@inlined
def _show_debt(gain: float, debt: float) -> np.float32:
    pressure = np.float32(_DEBT_ZOOM * min(gain * debt, MAX_PRESSURE))
    return np.float32(pressure / np.sqrt(np.float32(1) + abs(pressure)))


@kernel
def decode(network: Network, observations: Observation, state: State) -> None:
    """Undo `observe` for a batch: fill in the part of the state that the scheduler may know."""
    for number in range(len(observations)):
        seen = observations[number]
        for index in range(len(network.specs)):
            spec, user = network.specs[index], state.users[number, index]
            row = index * WIDTH
            user.success_now, user.next_arrival = seen[row + SUCCESS_NOW], seen[row + NEXT_ARRIVAL]
            user.packet_age = _unsquash(seen[row + PACKET_AGE], spec.age_scale)
            user.age = user.packet_age + _unsquash(seen[row + AGE_GAP], spec.age_scale)
            user.backlog = _unsquash(seen[row + BACKLOG], 1.0)
            user.arrived, user.delivered = seen[row + ARRIVED] > 0, seen[row + DELIVERED] > 0
        for index in range(len(network.constraints)):
            constraint = network.constraints[index]
            shown = float(seen[constraint.user * WIDTH + DEBT])
            pressure = shown * (abs(shown) + np.sqrt(shown * shown + 4)) / 2
            state.debts[number, index] = pressure / (_DEBT_ZOOM * constraint.gain)


def useful_actions(users: Records) -> NDArray[np.bool_]:
    """Mark users with a packet and a chance of success; idling is useful only without any."""
    useful = (users["backlog"] > 0) & (users["success_now"] > 0)
    return np.concatenate([useful, ~useful.any(axis=-1, keepdims=True)], axis=-1)
