"""The formulas of `dynamics`, as parts of a graph: age costs, shortfalls and the observation.

Each quantity is in double precision, with a column for each user or for each constraint.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aoi_gym.agents.graphs.builder import Value, join, where
from aoi_gym.dynamics import layout
from aoi_gym.dynamics.debts import MAX_PRESSURE
from aoi_gym.dynamics.state import AOI, Network, owners_of
from aoi_gym.scenario.ages import FORMS, MAX_COST


class Users(NamedTuple):
    """What the scheduler may know, as in `USER_STATE`."""

    age: Value
    packet_age: Value
    backlog: Value
    success_now: Value
    next_arrival: Value
    arrived: Value
    delivered: Value
    attempted: Value


def by_action(network: Network) -> Network:
    """The network with a user for each row of its observation. Limits go to a user's first row."""
    owners, rows = owners_of(network), network.constraints.copy()
    rows["user"] = np.searchsorted(owners, rows["user"])
    return network._replace(specs=network.specs[owners], constraints=rows)


def _width(network: Network) -> int:
    return len(network.template) // len(network.specs)


def _is_extended(network: Network) -> bool:
    return _width(network) > layout.WIDTH


def useful(network: Network, users: Users) -> Value:
    has_chance = (users.success_now > 0) | network.specs["is_hidden"]
    return (users.backlog > 0) & has_chance  # type: ignore[no-any-return]


def age_cost(network: Network, ages: Value) -> Value:
    """f(AoI). Each form that some user has is computed for all, and kept for those users."""
    specs, age = network.specs, ages.at_least(1)
    parameter, costs = specs["cost_parameter"], ages

    def listed() -> Value:
        places = age.at_most(specs["cost_length"] - 1) + specs["cost_start"]
        return ages.graph.op("Gather", ages.graph.constant(table, float), places.astype(np.int64))

    table = np.asarray(network.age_costs)
    formulas = {
        "power": lambda: age**parameter,
        "exponential": lambda: parameter**age,
        "log": lambda: age.apply("Log"),
        "over": lambda: (age > parameter).astype(float),
        "list": listed,
    }
    for form in sorted({FORMS[number] for number in specs["cost_form"]} - {"linear"}):
        cost = formulas[form]().at_most(MAX_COST)
        costs = where(specs["cost_form"] == FORMS.index(form), cost, costs)
    return costs


def shortfall_terms(
    network: Network, users: Users, observation: Value | None = None
) -> tuple[Value, Value]:
    """Each constraint's shortfall in two parts: of this slot's state, and of the last service."""
    rows, owners = network.constraints, network.constraints["user"]
    level = where(network.specs["kind"] == AOI, age_cost(network, users.age), users.backlog)
    level = level.columns(owners)
    if (arms := network.arms) and observation:
        places, at = arms.places[arms.owners[owners]], layout.EXTENDED_WIDTH + arms.limits
        shown = observation.columns(owners * _width(network) + at).astype(float)
        outcome = (shown * places["outcomes"] + 0.5).astype(np.int64) + places["first_outcome"]
        cells = outcome * arms.values.shape[1] + np.maximum(rows["column"], 0)
        table = level.graph.constant(arms.values.ravel(), float)
        level = where(rows["column"] >= 0, level.graph.op("Gather", table, cells), level)
    of_state = rows["per_slot"] + rows["per_level"] * level
    of_state += rows["per_arrival"] * users.arrived.columns(owners)
    of_service = rows["per_delivery"] * users.delivered.columns(owners)
    return of_state, of_service + rows["per_attempt"] * users.attempted.columns(owners)


def decode(network: Network, observation: Value) -> Users:
    seen, width = observation.astype(float), _width(network)

    def column(place: int) -> Value:
        return seen.columns(np.arange(place, len(network.template), width))

    def count(place: int, scale: object) -> Value:
        squared = column(place) ** 2 / scale + 0.5
        return squared.astype(np.int64).astype(float)  # type: ignore[no-any-return]

    packet_age = count(layout.PACKET_AGE, network.specs["age_scale"])
    return Users(
        age=packet_age + count(layout.AGE_GAP, network.specs["age_scale"]),
        packet_age=packet_age,
        backlog=count(layout.BACKLOG, 1),
        success_now=column(layout.SUCCESS_NOW),
        next_arrival=column(layout.NEXT_ARRIVAL),
        arrived=column(layout.ARRIVED),
        delivered=column(layout.DELIVERED),
        # No constraint of the paper's problem counts attempts, so any column will do there.
        attempted=column(layout.ATTEMPTED if _is_extended(network) else layout.DELIVERED),
    )


def observe(network: Network, users: Users) -> Value:
    """The observation, with no debts."""
    specs = network.specs

    def squashed(count: Value, scale: object = specs["age_scale"]) -> Value:
        return (count.at_most(layout.MAX_COUNT) * scale).apply("Sqrt")  # type: ignore[no-any-return]

    def shown(cost: Value) -> Value:
        shown = (1 + cost.at_least(0) * specs["cost_scale"]).apply("Log")
        return where(specs["kind"] == AOI, shown.at_most(layout.MAX_SHOWN_COST), 0)

    def saving(later: object) -> Value:
        return shown(
            age_cost(network, users.age + later) - age_cost(network, users.packet_age + later)
        )

    columns = {
        layout.SUCCESS_NOW: users.success_now,
        layout.NEXT_ARRIVAL: users.next_arrival,
        layout.AGE: squashed(users.age),
        layout.PACKET_AGE: squashed(users.packet_age),
        layout.AGE_GAP: squashed(users.age - users.packet_age),
        layout.BACKLOG: squashed(users.backlog, 1),
        layout.ARRIVED: users.arrived,
        layout.DELIVERED: users.delivered,
    }
    if _is_extended(network):
        columns |= {
            layout.AGE_COST: shown(age_cost(network, users.age)),
            layout.SAVING_NOW: saving(1),
            layout.SAVING_AHEAD: saving(1 + np.floor(0.5 / specs["age_scale"] + 0.5)),
            layout.ATTEMPTED: users.attempted,
        }
    starts = np.arange(len(specs)) * _width(network)
    places = np.concatenate([starts + column for column in columns]).tolist()
    template = users.age.beside(network.template).astype(np.float32)
    sources = dict(zip(places, range(len(places)), strict=True))
    return _replaced(network, template, join(list(columns.values())), sources)


def with_debts(network: Network, observation: Value, debts: Value) -> Value:
    """The observation, with these debts in place of those that it shows."""
    rows, owners, sources = network.constraints, owners_of(network), {}
    pressure = layout.DEBT_ZOOM * (rows["gain"] * debts).at_most(MAX_PRESSURE)
    for number, row in enumerate(rows):
        for start in (np.flatnonzero(owners == owners[row.user]) * _width(network)).tolist():
            if row.is_first:
                sources[start + layout.DEBT] = number
            if _is_extended(network) and row.place >= 0:
                sources[start + layout.AOI_DEBT + int(row.place)] = number
    shown = pressure / (1 + pressure.apply("Abs")).apply("Sqrt")
    return _replaced(network, observation, shown, sources)


def _replaced(network: Network, seen: Value, new: Value, sources: Mapping[int, int]) -> Value:
    """`sources` maps places in the observation to columns of `new`."""
    size = len(network.template)
    places = [size + sources[place] if place in sources else place for place in range(size)]
    return join([seen, new.astype(np.float32)]).columns(places)
