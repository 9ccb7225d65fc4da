"""A batch of independent networks, stepped by one compiled call. Every env is a view of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aoi_gym.dynamics import slot
from aoi_gym.dynamics.jit import inlined, kernel
from aoi_gym.dynamics.observation import WIDTH, Observation, Observer, build_observer, observe
from aoi_gym.dynamics.reward import Reward, build_prices, current_price
from aoi_gym.dynamics.state import AOI, LATENCY, Network, Records, State, build_network, new_state
from aoi_gym.dynamics.streams import stream_keys
from aoi_gym.errors import InputError
from aoi_gym.scenario import Scenario

PER_USER = ("aoi", "backlog", "delivered", "debt", "constraint_costs")
TOTALS = ("objective", "cost", "reward_aoi", "reward_latency", "reward_throughput")
_AOI, _BACKLOG, _DELIVERED, _DEBT, _CONSTRAINT_COSTS = range(len(PER_USER))
_OBJECTIVE, _COST, _REWARD_AOI, _REWARD_LATENCY, _REWARD_THROUGHPUT, REWARD = range(len(TOTALS) + 1)

Flags = NDArray[np.bool_]


class Outcome(NamedTuple):
    """One step's results, in fresh arrays that the caller may keep."""

    observations: Observation  # (networks, users × WIDTH)
    per_user: NDArray[np.float64]  # (PER_USER, networks, users)
    totals: NDArray[np.float64]  # (TOTALS and the reward, networks)

    def info(self) -> dict[str, Any]:
        info = dict(zip(PER_USER, self.per_user, strict=True))
        info.update(zip(TOTALS, self.totals, strict=False))
        return info

    def info_of(self, network: int) -> dict[str, Any]:
        info: dict[str, Any] = dict(zip(PER_USER, self.per_user[:, network], strict=True))
        info.update(zip(TOTALS, self.totals[:, network].tolist(), strict=False))
        return info


class Batch:
    def __init__(self, scenario: Scenario, size: int, reward: Reward = "debt") -> None:
        self.size, self.users = size, len(scenario.users)
        self.network = build_network(scenario)
        self.state = new_state(size, self.users)
        self.state.clocks["stream"] = stream_keys(None, size)
        self.reward_function = reward if callable(reward) else None
        self._nobody = np.zeros(size, np.bool_)
        # Unpacked once: numba takes flat arguments much faster than nested tuples.
        self._arrays = (
            *self.network,
            build_observer(self.network).constants,
            build_prices(self.network.specs, reward),
            *self.state,
        )

    def seed(self, seeds: Sequence[int | None]) -> None:
        """Start a new stream for each network whose seed is not None."""
        for clock, seed in zip(self.state.clocks, seeds, strict=True):
            if seed is not None:
                clock.stream = stream_keys(seed, 1)[0]

    def restart(self, chosen: Flags | None = None) -> Outcome:
        """Begin a new episode in the chosen networks, or in all; their streams run on."""
        return self._run(np.full(self.size, _STAY), ~self._nobody if chosen is None else chosen)

    def step(self, actions: ArrayLike, restart: Flags | None = None) -> Outcome:
        """Play one slot in each network, except that those in `restart` begin anew."""
        chosen = np.asarray(actions)
        if chosen.dtype.kind not in "iu" or chosen.size != self.size:
            raise InputError(f"expected {self.size} whole-number action(s), not {actions!r:.80}")
        chosen = chosen.astype(np.int64).reshape(self.size)
        if not _are_valid(chosen, self.users):
            raise self.invalid_action(actions)
        outcome = self._run(chosen, self._nobody if restart is None else restart)
        if self.reward_function:
            rewards = np.asarray(self.reward_function(outcome.info()), dtype=np.float64)
            if rewards.shape != (self.size,):
                raise InputError(
                    f"the reward function returned shape {rewards.shape} for {self.size} envs; "
                    "reduce over users with axis=-1"
                )
            outcome.totals[REWARD] = rewards if restart is None else np.where(restart, 0, rewards)
        return outcome

    def step_only(self, action: int) -> tuple[Observation, float, dict[str, Any]]:
        """Step a batch of one, with as little Python as possible."""
        if not 0 <= action <= self.users:
            raise self.invalid_action(action)
        observation = np.empty(self.users * WIDTH, np.float32)
        per_user = np.empty((len(PER_USER), 1, self.users))
        objective, cost, aoi, latency, throughput = _step_only(
            *self._arrays, action, observation, per_user
        )
        info = {
            "aoi": per_user[_AOI, 0],
            "backlog": per_user[_BACKLOG, 0],
            "delivered": per_user[_DELIVERED, 0],
            "debt": per_user[_DEBT, 0],
            "constraint_costs": per_user[_CONSTRAINT_COSTS, 0],
            "objective": objective,
            "cost": cost,
            "reward_aoi": aoi,
            "reward_latency": latency,
            "reward_throughput": throughput,
        }
        if self.reward_function:
            return observation, float(np.asarray(self.reward_function(info)).item()), info
        return observation, aoi + latency + throughput, info

    def invalid_action(self, action: object) -> InputError:
        return InputError(
            f"an action must be a user from 0 to {self.users - 1}, or {self.users} to idle; "
            f"got {action!r:.80}"
        )

    def _run(self, actions: NDArray[np.int64], restart: Flags) -> Outcome:
        outcome = Outcome(
            np.empty((self.size, self.users * WIDTH), np.float32),
            np.empty((len(PER_USER), self.size, self.users)),
            np.empty((len(TOTALS) + 1, self.size)),
        )
        _step_all(*self._arrays, actions, restart, *outcome)
        return outcome


_STAY = -1  # in place of an action: only observe


@kernel
def _are_valid(actions: NDArray[np.int64], users: int) -> bool:
    is_valid = True
    for index in range(len(actions)):
        is_valid &= 0 <= actions[index] <= users
    return is_valid


@inlined
def _report_state(users: Records, per_user: NDArray[np.float64], row: int) -> None:
    for index in range(len(users)):
        user = users[index]
        per_user[_AOI, row, index], per_user[_BACKLOG, row, index] = user.age, user.backlog
        per_user[_DELIVERED, row, index], per_user[_DEBT, row, index] = user.delivered, user.debt
        per_user[_CONSTRAINT_COSTS, row, index] = 0.0


@inlined
def _play(
    network: Network,
    prices: Records,
    state: State,
    row: int,
    action: int,
    per_user: NDArray[np.float64],
) -> tuple[float, float, float, float, float]:
    """Play a slot in one network and return its `TOTALS`."""
    users, clock = state.users[row], state.clocks[row]
    slot.transmit(users, action)
    _report_state(users, per_user, row)
    aoi = waiting = latency_penalty = throughput_penalty = owed = 0.0
    for index in range(len(users)):
        spec, user = network.specs[index], users[index]
        if spec.kind == AOI:
            aoi += spec.unit_cost * user.age
        elif not spec.is_constraint:
            waiting += spec.unit_cost * user.backlog
        else:
            behind = slot.shortfall(spec, user)
            per_user[_CONSTRAINT_COSTS, row, index] = behind
            owed += max(user.debt + behind, 0.0)
            if spec.kind == LATENCY:
                latency_penalty += current_price(spec, prices[index], user) * behind
            else:
                throughput_penalty += current_price(spec, prices[index], user) * behind
    cost = owed / clock.slot
    slot.advance(network, users, clock)
    return aoi + waiting, cost, -aoi, -waiting - latency_penalty, -throughput_penalty


@kernel
def _step_only(
    specs: Records,
    traces: Observation,
    constants: Observation,
    prices: Records,
    users: Records,
    clocks: Records,
    action: int,
    observation: Observation,
    per_user: NDArray[np.float64],
) -> tuple[float, float, float, float, float]:
    totals = _play(Network(specs, traces), prices, State(users, clocks), 0, action, per_user)
    observe(Observer(specs, constants), users[0], observation)
    return totals


@kernel
def _step_all(
    specs: Records,
    traces: Observation,
    constants: Observation,
    prices: Records,
    users: Records,
    clocks: Records,
    actions: NDArray[np.int64],
    restart: Flags,
    observations: Observation,
    per_user: NDArray[np.float64],
    totals: NDArray[np.float64],
) -> None:
    network, state = Network(specs, traces), State(users, clocks)
    for row in range(len(clocks)):
        if restart[row]:
            slot.start(network, users[row], clocks[row])
        if restart[row] or actions[row] == _STAY:
            _report_state(users[row], per_user, row)
            terms = (0.0, 0.0, 0.0, 0.0, 0.0)
        else:
            terms = _play(network, prices, state, row, actions[row], per_user)
        for index in range(REWARD):
            totals[index, row] = terms[index]
        totals[REWARD, row] = (
            terms[_REWARD_AOI] + terms[_REWARD_LATENCY] + terms[_REWARD_THROUGHPUT]
        )
        observe(Observer(specs, constants), users[row], observations[row])
