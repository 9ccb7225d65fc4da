"""The observation: one row of `COLUMNS` for each user, flattened."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.copying import copy_block
from aoi_gym.dynamics.jit import inlined, kernel
from aoi_gym.dynamics.state import AOI, LATENCY, THROUGHPUT, Network, Record, Records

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
MAX_PRESSURE = 15.0  # of gain × debt, in the observation and in prices
_DEBT_ZOOM = 5.0  # a price change of 20% should move the input by about 1

Observation = NDArray[np.float32]


class Observer(NamedTuple):
    specs: Records
    template: Observation  # holds the values that never change


def build_observer(network: Network) -> Observer:
    specs = network.specs
    weight = specs["unit_cost"] * np.where(specs["kind"] == LATENCY, specs["arrival"], 1)
    constants = [
        *(specs["kind"] == kind for kind in (AOI, LATENCY, THROUGHPUT)),
        specs["arrival"],
        specs["success"],
        weight / (weight.max() or 1),
        np.minimum(specs["target"], 1),
    ]
    template = np.zeros((len(specs), WIDTH), np.float32)
    template[:, :SUCCESS_NOW] = np.stack(constants, axis=1)
    template[:, SUCCESS_NOW], template[:, NEXT_ARRIVAL] = specs["success"], specs["arrival"]
    template[:, BACKLOG] = specs["kind"] == THROUGHPUT
    return Observer(specs, template.ravel())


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
def observe(observer: Observer, users: Records, out: Observation) -> None:
    for index in range(len(users)):
        copy_block(observer.template, out, index * WIDTH, WIDTH)
        _observe_user(observer.specs[index], users[index], index, out)


@inlined
def _observe_user(spec: Record, user: Record, index: int, out: Observation) -> None:
    """Write the user's values that differ from the template."""
    kind = spec.kind
    row = np.uint32(index * WIDTH)  # unsigned spares a check for negative indices
    age, packet_age, backlog, debt = user.age, user.packet_age, user.backlog, user.debt
    out[row + DELIVERED] = user.delivered
    if kind == AOI:
        scale = spec.age_scale
        out[row + AGE] = _squash(age, scale)
        out[row + PACKET_AGE] = _squash(packet_age, scale)
        out[row + AGE_GAP] = _squash(age - packet_age, scale)
        out[row + BACKLOG], out[row + ARRIVED] = backlog, user.arrived
    else:
        pressure = np.float32(_DEBT_ZOOM * min(spec.debt_gain * debt, MAX_PRESSURE))
        out[row + DEBT] = pressure / np.sqrt(np.float32(1) + abs(pressure))
    if kind == LATENCY:
        out[row + BACKLOG] = np.sqrt(np.float32(min(backlog, MAX_COUNT)))
        out[row + ARRIVED] = user.arrived
    if spec.has_memory:
        out[row + SUCCESS_NOW], out[row + NEXT_ARRIVAL] = user.success_now, user.next_arrival


@kernel
def decode(specs: Records, observations: Observation, users: Records) -> None:
    """Undo `observe` for a batch: fill in the part of the state that the scheduler may know."""
    for network in range(len(observations)):
        seen = observations[network]
        for index in range(len(specs)):
            spec, user, row = specs[index], users[network, index], index * WIDTH
            user.success_now, user.next_arrival = seen[row + SUCCESS_NOW], seen[row + NEXT_ARRIVAL]
            user.packet_age = _unsquash(seen[row + PACKET_AGE], spec.age_scale)
            user.age = user.packet_age + _unsquash(seen[row + AGE_GAP], spec.age_scale)
            user.backlog = _unsquash(seen[row + BACKLOG], 1.0)
            user.arrived, user.delivered = seen[row + ARRIVED] > 0, seen[row + DELIVERED] > 0
            if spec.is_constraint:
                shown = float(seen[row + DEBT])
                pressure = shown * (abs(shown) + np.sqrt(shown * shown + 4)) / 2
                user.debt = pressure / (_DEBT_ZOOM * spec.debt_gain)


def useful_actions(users: Records) -> NDArray[np.bool_]:
    """Mark users with a packet and a chance of success; idling is useful only without any."""
    useful = (users["backlog"] > 0) & (users["success_now"] > 0)
    return np.concatenate([useful, ~useful.any(axis=-1, keepdims=True)], axis=-1)
