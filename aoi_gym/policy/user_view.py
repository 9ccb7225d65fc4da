"""`UserView`: the fields of one user that an index rule can read."""

import functools
from collections import namedtuple
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, get_type_hints

import numpy as np

from aoi_gym.dynamics.age_costs import age_cost
from aoi_gym.dynamics.debts import price
from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.layout import NAMED_DEBTS, layout_of
from aoi_gym.dynamics.network import build_network
from aoi_gym.dynamics.rng import draw_pair
from aoi_gym.dynamics.state import (
    AOI,
    NO_ROW,
    Network,
    Record,
    Records,
    View,
    has_arms,
    next_constraint,
    record_type,
    tracks_attempts,
)
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.estimates.plan import column
from aoi_gym.scenario.user import ALL_KINDS

_AGE_ROW, _THROUGHPUT_ROW, _ATTEMPT_ROW = map(
    list(NAMED_DEBTS).index, ("age_cost", "throughput", "attempts")
)


class UserView(NamedTuple):
    """What the scheduler knows of one user, in slots and packets. What does not apply is 0."""

    aoi: int
    packet_age: int
    backlog: int
    age_cost: float  # f(AoI)
    saving: float  # how much lower f(AoI) is in the next slot after a delivery
    success_now: float
    next_arrival: float
    arrived: int
    delivered: int  # in the slot before
    attempted: int  # in the slot before
    debt: float  # of its first constraint
    price: float  # of one unit of that debt: as in the reward, or calibrated
    aoi_debt: float
    throughput_debt: float
    attempt_debt: float
    aoi_price: float
    throughput_price: float
    attempt_price: float
    slot: int  # from 1
    luck: float  # uniform on [0, 1), and repeatable from the seed
    action: int  # the way of being served that is asked about; 1 but for some arms
    state_row: int  # of `state` in the network's tables
    # The rest never changes, but for `state`.
    position: int
    weight: float
    arrival: float  # long-run mean
    success: float  # long-run mean
    min_throughput: float
    max_latency: float  # inf if it has no limit
    max_aoi: float  # inf if it has no limit
    max_attempts: float  # 1 if it has no budget
    slot_price: float  # roughly, the cost that one more slot would save the network
    capacity: int
    is_aoi: bool
    is_latency: bool
    is_throughput: bool
    is_arm: bool
    kind: str
    state: Any  # has the fields of all the network's arms


def _record_of(names: tuple[str, ...]) -> np.dtype[Any]:
    hints = get_type_hints(UserView)
    return record_type(**{name: hints[name] for name in names})


_FIRST_CONSTANT = UserView._fields.index("position")
CHANGING = _record_of(UserView._fields[:_FIRST_CONSTANT])
CONSTANT = _record_of(UserView._fields[_FIRST_CONSTANT:-2])


def constants_of(scenario: Scenario) -> Records:
    users, table = scenario.users, np.zeros(len(scenario.users), CONSTANT)
    table["position"], table["weight"] = np.arange(len(users)), column(users, "weight")
    table["arrival"] = column(users, "mean_arrival")
    table["success"] = column(users, "mean_success")
    absent = {"min_throughput": 0, "max_latency": np.inf, "max_aoi": np.inf, "max_attempts": 1}
    for name, value in absent.items():
        table[name] = [getattr(user, name) or value for user in users]
    table["slot_price"], table["capacity"] = scenario.plan.slot_price, scenario.capacity
    for kind in ALL_KINDS:
        table[f"is_{kind}"] = [user.kind == kind for user in users]
    return table


@functools.lru_cache(maxsize=4)
def state_reader(scenario: Scenario) -> Callable[[int], Any]:
    """A function from a `state_row` to the `state`, which can be compiled."""
    arms, names = build_network(scenario).arms, layout_of(scenario).fields
    if arms is None:
        return _no_state
    scope = {
        f"f{n}": x.astype(float if (x % 1).any() else int) for n, x in enumerate(arms.fields.T)
    }
    code = f"lambda row: State({', '.join(f'{name}[row]' for name in scope)})"
    return eval(code, scope | {"State": namedtuple("State", names, rename=True)})  # type: ignore[no-any-return]


def _no_state(row: int) -> None:
    return None


class Needs(NamedTuple):
    """Which of the fields that take work a rule reads."""

    costs: bool = True
    debts: bool = True
    named_prices: bool = True
    events: bool = True
    luck: bool = True


def needs_of(names: Collection[str]) -> Needs:
    """`names` are all the attributes that the rule's code reads."""
    groups = (
        {"age_cost", "saving"},
        {"debt", "price", "aoi_debt", "throughput_debt", "attempt_debt"},
        {"aoi_price", "throughput_price", "attempt_price"},
        {"next_arrival", "arrived", "delivered", "attempted"},
        {"luck"},
    )
    return Needs(*(not group.isdisjoint(names) for group in groups))


@inlined
def describe(
    network: Network,
    view: View,
    turn: Record,
    position: int,
    way: int,
    needs: Needs,
    multipliers: Records | None,
    now: Record,
) -> None:
    """Fill in a `CHANGING` record. `turn.cursor` is 1 + the user who was served last.

    `multipliers` has a `price` for each constraint, which replaces that of the reward.
    """
    spec, user, costs = network.specs[position], view.users[position], network.age_costs
    now.aoi, now.packet_age, now.backlog = user.age, user.packet_age, user.backlog
    now.success_now, now.slot = user.success_now, turn.slot
    now.action, now.state_row = way, user.arm_state
    if needs.costs:
        now.age_cost = now.saving = 0.0
        if spec.kind == AOI:
            now.age_cost = age_cost(costs, spec, user.age)
            undelivered = age_cost(costs, spec, user.age + 1)
            now.saving = undelivered - age_cost(costs, spec, user.packet_age + 1)
    if needs.debts:
        _describe_debts(network, view, spec, multipliers, now)
    if needs.named_prices:
        _describe_named_prices(network, view, spec, multipliers, now)
    if needs.events:
        now.next_arrival = user.next_arrival
        now.arrived, now.delivered = user.arrived, user.delivered
        now.attempted = user.attempted if tracks_attempts(network) else turn.cursor == position + 1
    if needs.luck:
        now.luck = draw_pair(turn)[0]


@inlined
def _price_of(network: Network, view: View, multipliers: Records | None, number: int) -> float:
    if multipliers is None:  # decided when compiling
        return price(network.constraints[number], view.debts[number])
    return float(multipliers[number].price)


@inlined
def _describe_debts(
    network: Network, view: View, spec: Record, multipliers: Records | None, now: Record
) -> None:
    now.debt = now.price = now.aoi_debt = now.throughput_debt = now.attempt_debt = 0.0
    number = spec.first_row
    while number != NO_ROW:
        row, debt = network.constraints[number], view.debts[number]
        if row.is_first:
            now.debt, now.price = debt, _price_of(network, view, multipliers, number)
            if has_arms(network) and row.column >= 0:  # for one unit of the measure
                now.price *= abs(row.per_level)
        if row.place == _THROUGHPUT_ROW:
            now.throughput_debt = debt
        elif row.place == _AGE_ROW:
            now.aoi_debt = debt
        elif row.place == _ATTEMPT_ROW:
            now.attempt_debt = debt
        number = next_constraint(network, row)


@inlined
def _describe_named_prices(
    network: Network, view: View, spec: Record, multipliers: Records | None, now: Record
) -> None:
    now.aoi_price = now.throughput_price = now.attempt_price = 0.0
    number = spec.first_row
    while number != NO_ROW:
        row, value = network.constraints[number], _price_of(network, view, multipliers, number)
        if row.place == _THROUGHPUT_ROW:
            now.throughput_price = value
        elif row.place == _AGE_ROW:
            now.aoi_price = value
        elif row.place == _ATTEMPT_ROW:
            now.attempt_price = value
        number = next_constraint(network, row)


def join_records(now: Record, fixed: Record, state: Any) -> UserView:
    """Spelt out for the compiler, which then drops the fields that a rule does not read."""
    kind = "aoi" if fixed.is_aoi else "latency" if fixed.is_latency else "throughput"
    kind = "arm" if fixed.is_arm else kind
    return UserView(
        now.aoi, now.packet_age, now.backlog, now.age_cost, now.saving, now.success_now,
        now.next_arrival, now.arrived, now.delivered, now.attempted, now.debt, now.price,
        now.aoi_debt, now.throughput_debt, now.attempt_debt, now.aoi_price,
        now.throughput_price, now.attempt_price, now.slot, now.luck, now.action, now.state_row,
        fixed.position, fixed.weight, fixed.arrival, fixed.success, fixed.min_throughput,
        fixed.max_latency, fixed.max_aoi, fixed.max_attempts, fixed.slot_price, fixed.capacity,
        fixed.is_aoi, fixed.is_latency, fixed.is_throughput, fixed.is_arm, kind, state,
    )  # fmt: skip
