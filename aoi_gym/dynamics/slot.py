"""The slot loop: transmissions, costs, debts and reward, for envs and simulations alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

from aoi_gym.dynamics.age_costs import age_cost
from aoi_gym.dynamics.arms import (
    draw_outcome,
    enter,
    idling,
    is_allowed,
    measured,
    start_arm,
    user_and_way,
)
from aoi_gym.dynamics.debts import next_debt, price, shortfall
from aoi_gym.dynamics.exogenous import draw_start, open_slot
from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.state import (
    AOI,
    ARM,
    LATENCY,
    NO_ROW,
    THROUGHPUT,
    Network,
    Record,
    View,
    has_arms,
    has_packet,
    is_extended,
    may_serve_several,
    next_constraint,
    tracks_attempts,
)

# The slot's cost, the packets owed for each slot so far, and the reward of each kind of user.
Totals = tuple[float, float, float, float, float]
# Learners square their returns in float32, which the cost of a very large age would overflow.
MAX_REWARD = 1e15


class Played(NamedTuple):
    """One user's slot, beside what its record shows."""

    kind: int
    is_chosen: bool
    level: float  # f(AoI), the backlog, or an arm's cost
    slot: int
    way: int  # in which it transmitted, or 0


@inlined
def start(network: Network, view: View) -> None:
    """Empty the network and open slot 1."""
    for index in range(len(view.users)):
        spec, user = network.specs[index], view.users[index]
        user.age = user.packet_age = user.arrived = user.delivered = user.attempted = 0
        user.backlog = spec.kind == THROUGHPUT
        draw_start(network, spec, user, view.clock)
    for row in range(len(view.debts)):
        view.debts[row] = 0.0
    view.clock.slot = 1
    for index in range(len(view.users)):
        spec = network.specs[index]
        open_slot(spec.kind, network, spec, view.users[index], view.clock)
        if has_arms(network) and spec.kind == ARM:
            start_arm(network.arms, index, view.users[index])


@inlined
def _capped(reward: float) -> float:
    return min(max(reward, -MAX_REWARD), MAX_REWARD)


@inlined
def _log_nothing(log: Any, network: Network, row: Record, debt: float, amount: float) -> None:
    """Only the envs report debts."""


def slot_loop(
    log_user: Callable[[Any, Network, int, Record, Played], None],
    log_constraint: Callable[[Any, Network, Record, float, float], None] = _log_nothing,
) -> Callable[[Network, View, Any, Any], Totals]:
    """Compile `play(network, view, served, log)`, which plays one slot and opens the next.

    `served` holds actions, as `arms.py` numbers them. The two functions
    write the slot into `log`. They see ages, backlogs and debts as the scheduler saw them, and who
    got a packet.
    """

    @inlined
    def charge(
        network: Network, view: View, number: int, user: Record, level: float, log: Any
    ) -> tuple[float, float]:
        """Move a user's debts, from its first row on. Return its penalty and what it is owed."""
        penalty = owed = 0.0
        while number != NO_ROW:
            row, debt = network.constraints[number], view.debts[number]
            slot_shortfall = shortfall(network, row, user, level)
            penalty += price(row, debt) * slot_shortfall
            owed += max(debt + slot_shortfall, 0.0)
            view.debts[number] = next_debt(debt, slot_shortfall, row.floor)
            log_constraint(log, network, row, debt, slot_shortfall)
            number = next_constraint(network, row)
        return penalty, owed

    @inlined
    def play_user(
        kind: int, network: Network, view: View, index: int, asked: int, log: Any
    ) -> tuple[float, float, float]:
        """Return the user's cost, its penalty and what it is owed. `kind` is a constant."""
        spec, user, arms = network.specs[index], view.users[index], network.arms
        level = age_cost(network.age_costs, spec, user.age) if kind == AOI else float(user.backlog)
        way, following = asked * has_packet(user), 0
        if has_arms(network) and kind == ARM:
            way *= is_allowed(arms, user, way)
            following = draw_outcome(arms, user, way, view.clock)
            level = measured(arms, user, 0, 0.0)
        delivered = user.delivered = (way > 0) & user.gets_through & (kind != ARM)
        if tracks_attempts(network):
            user.attempted = way > 0
        log_user(log, network, index, user, Played(kind, asked > 0, level, view.clock.slot, way))
        # In the paper's problem an AoI user has no constraint.
        number = spec.first_row if is_extended(network) or kind != AOI else NO_ROW
        penalty, owed = charge(network, view, number, user, level, log)
        if kind == AOI:
            user.age -= delivered * (user.age - user.packet_age)
        elif kind == LATENCY:
            user.backlog -= delivered
        if has_arms(network) and kind == ARM:
            enter(arms, index, user, following)
        else:
            open_slot(kind, network, spec, user, view.clock)
        return spec.unit_cost * level, penalty, owed

    @inlined
    def play(network: Network, view: View, served: Any, log: Any) -> Totals:
        count, first = len(view.users), served[0]
        if may_serve_several(network):
            for place in range(len(served) - 1, -1, -1):  # of a user's ways, the first one counts
                if served[place] < idling(network):
                    position, way = user_and_way(network.arms, served[place])
                    view.users[position].is_chosen = way
        ages = waiting = aoi_penalty = latency_penalty = throughput_penalty = all_owed = 0.0
        for index in range(count):
            kind, asked = network.specs[index].kind, int(index == first)
            if may_serve_several(network):
                asked = view.users[index].is_chosen
                view.users[index].is_chosen = 0
            if kind == AOI:
                cost, penalty, owed = play_user(AOI, network, view, index, asked, log)
                ages, aoi_penalty = ages + cost, aoi_penalty + penalty
            elif kind == LATENCY:
                cost, penalty, owed = play_user(LATENCY, network, view, index, asked, log)
                waiting, latency_penalty = waiting + cost, latency_penalty + penalty
            elif has_arms(network) and kind == ARM:
                cost, penalty, owed = play_user(ARM, network, view, index, asked, log)
                ages, aoi_penalty = ages + cost, aoi_penalty + penalty
            else:
                cost, penalty, owed = play_user(THROUGHPUT, network, view, index, asked, log)
                throughput_penalty += penalty
            all_owed += owed
        all_owed /= view.clock.slot
        view.clock.slot += 1
        aoi_reward, latency_reward = -ages - aoi_penalty, -waiting - latency_penalty
        if is_extended(network):
            aoi_reward, latency_reward = _capped(aoi_reward), _capped(latency_reward)
            throughput_penalty = _capped(throughput_penalty)
        return ages + waiting, all_owed, aoi_reward, latency_reward, -throughput_penalty

    return play
