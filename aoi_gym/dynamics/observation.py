"""Writing the state into an observation's columns, and decoding it again."""

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics import layout
from aoi_gym.dynamics.age_costs import age_cost
from aoi_gym.dynamics.arms import Arms, action_of, enter, idling, is_allowed
from aoi_gym.dynamics.debts import MAX_PRESSURE
from aoi_gym.dynamics.jit import inlined, kernel
from aoi_gym.dynamics.jit.intrinsics import copy_block
from aoi_gym.dynamics.layout import DEBT_ZOOM, MAX_COUNT, MAX_SHOWN_COST, Observation
from aoi_gym.dynamics.state import (
    AOI,
    ARM,
    LATENCY,
    NO_ROW,
    Network,
    Record,
    Records,
    State,
    View,
    has_arms,
    is_extended,
)
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.estimates.plan import Floats


@inlined
def _width(network: Network) -> int:
    if has_arms(network):
        return len(network.template) // idling(network)
    return layout.EXTENDED_WIDTH if is_extended(network) else layout.WIDTH


@inlined
def observe(network: Network, view: View, out: Observation) -> None:
    width = _width(network)
    for index in range(len(view.users)):
        spec, user = network.specs[index], view.users[index]
        row = np.uint32(action_of(network.arms, index, 1) * width)  # unsigned indexes faster
        copy_block(network.template, out, row, width)
        kind, age, packet_age, backlog = spec.kind, user.age, user.packet_age, user.backlog
        out[row + layout.DELIVERED], out[row + layout.ARRIVED] = user.delivered, user.arrived
        if kind == AOI:
            scale = spec.age_scale
            out[row + layout.AGE] = _squash(age, scale)
            out[row + layout.PACKET_AGE] = _squash(packet_age, scale)
            out[row + layout.AGE_GAP] = _squash(age - packet_age, scale)
            out[row + layout.BACKLOG] = backlog
        elif kind == LATENCY:
            out[row + layout.BACKLOG] = np.sqrt(np.float32(min(backlog, MAX_COUNT)))
        number = spec.first_row
        if (kind != AOI or is_extended(network)) and number != NO_ROW:
            out[row + layout.DEBT] = _show_debt(network, view, number)
        if spec.has_memory:
            out[row + layout.SUCCESS_NOW] = user.success_now
            out[row + layout.NEXT_ARRIVAL] = user.next_arrival
        if is_extended(network):
            _observe_extended(network, view, index, out[row:])
        if has_arms(network) and kind == ARM:
            _observe_arm(network.arms, index, spec, user, network.template[row:], out[row:], width)


@inlined
def _observe_arm(
    arms: Arms,
    index: int,
    spec: Record,
    user: Record,
    template: Observation,
    rows: Observation,
    width: int,
) -> None:
    """Each way has a row, which differs from the first in its flags and in being allowed."""
    if arms is not None:
        place, at = arms.places[index], layout.EXTENDED_WIDTH + arms.limits
        if spec.first_row != NO_ROW:  # a policy that keeps its own debts needs it
            rows[at] = (user.outcome - place.first_outcome) / place.outcomes
        flags = at + 1 + arms.features.shape[1]
        for field in range(arms.features.shape[1]):
            rows[at + 1 + field] = arms.features[user.arm_state, field]
        for way in range(place.ways):
            for column in range(width if way else 0):
                is_flag = column >= flags
                rows[way * width + column] = (
                    template[way * width + column] if is_flag else rows[column]
                )
            rows[way * width + layout.BACKLOG] = is_allowed(arms, user, way + 1)


@inlined
def _decode_arm(arms: Arms, index: int, user: Record, row: Observation) -> None:
    """The states are sorted, so bisection finds this one."""
    if arms is not None:
        place, at = arms.places[index], layout.EXTENDED_WIDTH + arms.limits
        outcome = int(np.float64(row[at]) * place.outcomes + 0.5)
        user.outcome = place.first_outcome + max(min(outcome, place.outcomes - 1), 0)
        low, high = place.first_state, place.first_state + place.states - 1
        while low < high:
            middle, difference = (low + high) >> 1, 0.0
            for field in arms.orders[index]:
                difference = difference or row[at + 1 + field] - arms.features[middle, field]
            low, high = (middle + 1, high) if difference > 0 else (low, middle)
        enter(arms, index, user, low)


@inlined
def _observe_extended(network: Network, view: View, index: int, row: Observation) -> None:
    spec, user, costs = network.specs[index], view.users[index], network.age_costs
    row[layout.ATTEMPTED] = user.attempted
    if spec.kind == AOI:
        row[layout.AGE_COST] = _show_cost(age_cost(costs, spec, user.age), spec.cost_scale)
        half_cycle = int(0.5 / spec.age_scale + 0.5)
        for place, later in ((layout.SAVING_NOW, 1), (layout.SAVING_AHEAD, 1 + half_cycle)):
            saving = age_cost(costs, spec, user.age + later)
            saving -= age_cost(costs, spec, user.packet_age + later)
            row[place] = _show_cost(saving, spec.cost_scale)
    number = spec.first_row
    while number != NO_ROW:
        constraint = network.constraints[number]
        if constraint.place >= 0:
            row[layout.AOI_DEBT + constraint.place] = _show_debt(network, view, number)
        number = constraint.next_row


@inlined
def _squash(count: int, scale: float) -> np.float32:
    return np.float32(np.sqrt(np.float32(min(count, MAX_COUNT) * scale)))


@inlined
def _unsquash(value: float, scale: float) -> int:
    return int(np.float64(value) * np.float64(value) / scale + 0.5)


@inlined
def _show_cost(cost: float, scale: float) -> float:
    return min(float(np.log(np.float32(1 + min(max(cost, 0.0) * scale, 1e30)))), MAX_SHOWN_COST)


@inlined
def _show_debt(network: Network, view: View, number: int) -> np.float32:
    """x / sqrt(1 + |x|) is linear for a small debt, and grows as a square root for a large one."""
    gain, debt = network.constraints[number].gain, view.debts[number]
    pressure = np.float32(DEBT_ZOOM * min(gain * debt, MAX_PRESSURE))
    return np.float32(pressure / np.sqrt(np.float32(1) + abs(pressure)))


@kernel
def decode(network: Network, observations: Observation, state: State) -> None:
    """Undo `observe` for a batch: fill in the part of the state that the scheduler may know."""
    width = _width(network)
    for number in range(len(observations)):
        for index in range(len(network.specs)):
            user, scale = state.users[number, index], network.specs[index].age_scale
            row = observations[number, action_of(network.arms, index, 1) * width :]
            user.success_now, user.next_arrival = row[layout.SUCCESS_NOW], row[layout.NEXT_ARRIVAL]
            user.packet_age = _unsquash(row[layout.PACKET_AGE], scale)
            user.age = user.packet_age + _unsquash(row[layout.AGE_GAP], scale)
            user.backlog = _unsquash(row[layout.BACKLOG], 1.0)
            user.arrived, user.delivered = row[layout.ARRIVED] > 0, row[layout.DELIVERED] > 0
            user.attempted = is_extended(network) and row[layout.ATTEMPTED] > 0
            if network.specs[index].kind == ARM:
                _decode_arm(network.arms, index, user, row)
        for index in range(len(network.constraints)):
            constraint = network.constraints[index]
            is_named = is_extended(network) and constraint.place >= 0
            place = layout.AOI_DEBT + constraint.place if is_named else layout.DEBT
            first = action_of(network.arms, int(constraint.user), 1)
            shown = float(observations[number, first * width + place])
            pressure = shown * (abs(shown) + np.sqrt(shown * shown + 4)) / 2  # undoes `_show_debt`
            state.debts[number, index] = pressure / (DEBT_ZOOM * constraint.gain)


def debts_by_user(scenario: Scenario, network: Network, debts: Floats) -> dict[str, Floats]:
    """Spread rows of debts over the users, under the names that `info` gives them."""
    rows, names = network.constraints, layout.layout_of(scenario).named_debts.values()
    named = {f"{name}_debt": rows["place"] == place for place, name in enumerate(names)}
    spread = {}
    for name, chosen in {"debt": rows["is_first"], **named}.items():
        spread[name] = np.zeros((len(debts), len(scenario.users)))
        spread[name][:, rows["user"][chosen]] = debts[:, chosen]
    return spread


def age_costs_by_user(scenario: Scenario, ages: NDArray[np.int64]) -> Floats:
    """f(AoI) for rows of ages, and 0 for a user of another kind."""
    costs = np.zeros(ages.shape)
    for place, user in enumerate(scenario.users):
        if user.kind == "aoi":
            costs[:, place] = user.age_function(ages[:, place])
    return costs


def arms_by_user(
    scenario: Scenario, network: Network, users: Records, played: Records | None = None
) -> dict[str, Floats]:
    """The arms' fields in these states, and their measures in the slot that led to `played`."""
    if not (arms := network.arms):
        return {}
    _, _, _, fields, measures, _ = layout.layout_of(scenario)
    found = {f"state_{x}": arms.fields[users["arm_state"], n] for n, x in enumerate(fields)}
    if played is not None:
        found |= {f"measure_{x}": arms.values[played["outcome"], n] for n, x in enumerate(measures)}
    return found
