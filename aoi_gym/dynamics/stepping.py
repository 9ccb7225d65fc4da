"""The compiled step of the envs: play a slot, price it, report it and observe the next."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics import slot
from aoi_gym.dynamics.jit import inlined, kernel
from aoi_gym.dynamics.observation import Observation, Observer, observe
from aoi_gym.dynamics.reward import current_price
from aoi_gym.dynamics.state import (
    AOI,
    LATENCY,
    THROUGHPUT,
    Network,
    Record,
    Records,
)

PER_USER = ("aoi", "backlog", "delivered", "debt", "constraint_costs")
TOTALS = ("objective", "cost", "reward_aoi", "reward_latency", "reward_throughput")
_AOI, _BACKLOG, _DELIVERED, _DEBT, _CONSTRAINT_COSTS = range(len(PER_USER))
_OBJECTIVE, _COST, REWARD_AOI, _REWARD_LATENCY, _REWARD_THROUGHPUT, REWARD = range(len(TOTALS) + 1)

Flags = NDArray[np.bool_]


class Outcome(NamedTuple):
    """One step's results, in fresh arrays that the caller may keep."""

    observations: Observation  # (networks, users × WIDTH)
    per_user: NDArray[np.float64]  # (networks, users, PER_USER)
    totals: NDArray[np.float64]  # (TOTALS and the reward, networks)

    def info(self) -> dict[str, Any]:
        return make_info(self.per_user, self.totals)

    def info_of(self, network: int) -> dict[str, Any]:
        return make_info(self.per_user[network], self.totals[:, network].tolist())


def make_info(per_user: NDArray[np.float64], totals: Any) -> dict[str, Any]:
    """Spelt out, because this runs on every step and a loop takes three times as long."""
    return {
        "aoi": per_user[..., _AOI],
        "backlog": per_user[..., _BACKLOG],
        "delivered": per_user[..., _DELIVERED],
        "debt": per_user[..., _DEBT],
        "constraint_costs": per_user[..., _CONSTRAINT_COSTS],
        "objective": totals[_OBJECTIVE],
        "cost": totals[_COST],
        "reward_aoi": totals[REWARD_AOI],
        "reward_latency": totals[_REWARD_LATENCY],
        "reward_throughput": totals[_REWARD_THROUGHPUT],
    }


@inlined
def _report(user: Record, behind: float, out: NDArray[np.float64]) -> None:
    age, backlog, delivered, debt = user.age, user.backlog, user.delivered, user.debt
    out[_AOI], out[_BACKLOG], out[_DELIVERED], out[_DEBT] = age, backlog, delivered, debt
    out[_CONSTRAINT_COSTS] = behind


class _View(NamedTuple):
    """One network's part of the state and of the outcome."""

    users: Records
    clock: Record
    per_user: NDArray[np.float64]


@inlined
def _play_user(
    kind: int, network: Network, prices: Records, view: _View, index: int, action: int
) -> tuple[float, float, float]:
    """Return the user's part of the objective, its penalty, and the packets that it is owed."""
    spec, user = network.specs[index], view.users[index]
    slot.transmit(user, index == action)
    behind, objective, penalty, owed = slot.shortfall(kind, spec, user), 0.0, 0.0, 0.0
    if kind == AOI:
        objective = spec.unit_cost * user.age
    elif kind == LATENCY and not spec.is_constraint:
        objective = spec.unit_cost * user.backlog
    else:
        penalty = current_price(kind, prices[index], user) * behind
        owed = max(user.debt + behind, 0.0)
    _report(user, behind, view.per_user[index])
    slot.advance(kind, network, spec, user, view.clock)
    return objective, penalty, owed


@inlined
def _play(
    network: Network, prices: Records, view: _View, action: int
) -> tuple[float, float, float, float, float]:
    """Play a slot in one network and return its `TOTALS`."""
    aoi = waiting = latency_penalty = throughput_penalty = owed = 0.0
    for index in range(len(view.users)):
        kind = network.specs[index].kind
        if kind == AOI:
            aoi += _play_user(AOI, network, prices, view, index, action)[0]
        elif kind == LATENCY:
            cost, penalty, packets = _play_user(LATENCY, network, prices, view, index, action)
            waiting, latency_penalty, owed = (
                waiting + cost,
                latency_penalty + penalty,
                owed + packets,
            )
        else:
            _, penalty, packets = _play_user(THROUGHPUT, network, prices, view, index, action)
            throughput_penalty, owed = throughput_penalty + penalty, owed + packets
    cost = owed / view.clock.slot
    view.clock.slot += 1
    return aoi + waiting, cost, -aoi, -waiting - latency_penalty, -throughput_penalty


@kernel
def step_only(
    specs: Records,
    traces: Observation,
    template: Observation,
    prices: Records,
    users: Records,
    clocks: Records,
    action: int,
    observation: Observation,
    per_user: NDArray[np.float64],
) -> tuple[float, float, float, float, float]:
    totals = _play(Network(specs, traces), prices, _View(users[0], clocks[0], per_user), action)
    observe(Observer(specs, template), users[0], observation)
    return totals


@kernel
def step_all(
    specs: Records,
    traces: Observation,
    template: Observation,
    prices: Records,
    users: Records,
    clocks: Records,
    actions: NDArray[np.int64],
    restart: Flags,
    observations: Observation,
    per_user: NDArray[np.float64],
    totals: NDArray[np.float64],
) -> bool:
    """Return False, with nothing changed, if an action is out of range."""
    is_valid, has_restarts = True, False
    for row in range(len(actions)):
        is_valid &= 0 <= actions[row] <= len(specs)
        has_restarts |= restart[row]
    if not is_valid:
        return False
    network = Network(specs, traces)
    for row in range(len(clocks)):
        if not restart[row]:
            view = _View(users[row], clocks[row], per_user[row])
            terms = _play(network, prices, view, actions[row])
            objective, cost, aoi, latency, throughput = terms
            totals[_OBJECTIVE, row], totals[_COST, row] = objective, cost
            totals[REWARD_AOI, row], totals[_REWARD_LATENCY, row] = aoi, latency
            totals[_REWARD_THROUGHPUT, row] = throughput
            totals[REWARD, row] = aoi + latency + throughput
    # Short loops let the processor overlap networks, which one long loop would not.
    for row in range(len(clocks) if has_restarts else 0):
        if restart[row]:
            slot.start(network, users[row], clocks[row])
            _report_rest(users[row], per_user[row], totals[:, row])
    for row in range(len(clocks)):
        observe(Observer(specs, template), users[row], observations[row])
    return True


@kernel
def restart_all(
    specs: Records,
    traces: Observation,
    template: Observation,
    prices: Records,
    users: Records,
    clocks: Records,
    restart: Flags,
    observations: Observation,
    per_user: NDArray[np.float64],
    totals: NDArray[np.float64],
) -> None:
    for row in range(len(clocks)):
        if restart[row]:
            slot.start(Network(specs, traces), users[row], clocks[row])
        _report_rest(users[row], per_user[row], totals[:, row])
        observe(Observer(specs, template), users[row], observations[row])


@inlined
def _report_rest(
    users: Records, per_user: NDArray[np.float64], totals: NDArray[np.float64]
) -> None:
    """Report a network that has not just played."""
    for index in range(len(users)):
        _report(users[index], 0.0, per_user[index])
    for total in range(len(totals)):
        totals[total] = 0.0
