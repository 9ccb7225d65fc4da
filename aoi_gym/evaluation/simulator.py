"""The long-run simulator: independent replicas, compiled and threaded for built-in policies."""

import inspect
import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics import slot
from aoi_gym.dynamics.jit import inlined, kernel
from aoi_gym.dynamics.observation import (
    WIDTH,
    Observation,
    Observer,
    build_observer,
    observe,
    useful_actions,
)
from aoi_gym.dynamics.rules import Memory, Policy, RulePolicy, choose
from aoi_gym.dynamics.state import (
    AOI,
    LATENCY,
    THROUGHPUT,
    Network,
    Record,
    Records,
    State,
    build_network,
    new_state,
)
from aoi_gym.dynamics.streams import Purpose, stream_keys
from aoi_gym.errors import AoIGymWarning, InputError, check_whole, users_code
from aoi_gym.evaluation.meter import Meter, new_meter, record
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.planning import make_plan

REPLICAS = 16
_CHUNK = 2_000_000  # user-slots between checks for Ctrl-C
_MAX_DEFAULT = 40_000_000  # user-slots that a default may add to a replica


@dataclass(frozen=True)
class Schedule:
    """How long each replica runs, and on which luck."""

    slots: int
    warmup: int
    seed: int
    purpose: Purpose = Purpose.EVALUATION
    replicas: int = REPLICAS
    may_extend: bool = False  # for a policy with `slowest_cycle`


def make_schedule(
    scenario: Scenario, slots: int | None = None, warmup: int | None = None, seed: int = 0
) -> Schedule:
    """Split the measured `slots` over the replicas, and fill in the defaults."""
    may_extend = slots is None
    if slots is None:
        slots = max(min(4_000_000, 160_000_000 // len(scenario.users)), 1_600_000)
    if warmup is None:
        warmup = default_warmup(scenario)
    return Schedule(
        -(-check_whole("slots", slots, 2 * REPLICAS) // REPLICAS),
        check_whole("warmup", warmup, 0),
        check_whole("seed", seed, 0),
        may_extend=may_extend,
    )


def default_warmup(scenario: Scenario) -> int:
    """Allow several times the slowest of: a debt's settling, and an AoI user's cycle."""
    plan, users = make_plan(scenario), scenario.users
    throughput_users = sum(user.kind == "throughput" for user in users)
    needs = [20_000, 20 * plan.interval.max(), 300 * throughput_users / plan.spare_share**2]
    needs += [1_500 / user.mean_arrival for user in users if user.max_latency]
    return int(min(max(needs), 1_000_000, 2 * _MAX_DEFAULT / len(users)))


@dataclass(frozen=True)
class Measurement:
    warmup: int
    slots: NDArray[np.int64]  # (replicas,): measured
    tallies: Records  # (replicas, users)
    first_half: NDArray[np.float64]  # (replicas, users): summed level of the first slots // 2
    histograms: NDArray[np.int64]  # (users, bins)
    overflowed: NDArray[np.bool_]  # (users,): the queue outgrew the buffer for percentiles


def simulate(
    scenario: Scenario, policy: Policy, schedule: Schedule, threads: int | None = None
) -> Measurement:
    """Run all replicas. The result does not depend on `threads`."""
    if isinstance(policy, RulePolicy) and policy.scenario != scenario:
        raise InputError(f"{policy.name} was made for another scenario; call make_policy again")
    if threads is None:
        threads = available_cores()
    groups = min(check_whole("threads", threads, 1), schedule.replicas) if _compiles(policy) else 1
    keys = stream_keys(schedule.seed, 2 * schedule.replicas, schedule.purpose).reshape(-1, 2)
    lengths, cancelled = _lengths(policy, schedule), threading.Event()
    # Such a policy later makes up for its first slots, so leaving them out would bias its means.
    warmup = 0 if 0 < getattr(policy, "slowest_cycle", 0) <= lengths.min() else schedule.warmup

    def run_group(rows: NDArray[np.int64]) -> tuple[Meter, NDArray[np.float64]]:
        run = Run(scenario, policy, keys[rows], cancelled)
        run.play(warmup)
        run.meter.tallies.fill(0)
        run.meter.histograms.fill(0)
        run.play(lengths[rows] // 2)
        first_half = run.meter.tallies["level"].copy()
        run.play(lengths[rows] - lengths[rows] // 2)
        return run.meter, first_half

    all_rows = np.arange(schedule.replicas)
    if groups == 1:
        parts = [run_group(all_rows)]
    else:
        with ThreadPoolExecutor(groups) as pool:
            try:
                parts = list(pool.map(run_group, np.array_split(all_rows, groups)))
            finally:
                cancelled.set()
    meters, first_halves = zip(*parts, strict=True)
    return Measurement(
        warmup,
        lengths,
        np.concatenate([meter.tallies for meter in meters]),
        np.concatenate(first_halves),
        sum((meter.histograms for meter in meters[1:]), meters[0].histograms),
        np.concatenate([meter.queues["overflowed"] for meter in meters]).max(axis=0),
    )


def _lengths(policy: Policy, schedule: Schedule) -> NDArray[np.int64]:
    """Give a policy that swings slowly longer replicas, which end at different phases."""
    lengths = np.full(schedule.replicas, schedule.slots)
    if not isinstance(policy, RulePolicy) or not _compiles(policy):
        return lengths
    cycle = policy.slowest_cycle
    if schedule.may_extend:
        allowed = min(cycle, _MAX_DEFAULT // len(policy.scenario.users) // 2)
        lengths = np.maximum(lengths, np.linspace(allowed, 2 * allowed, len(lengths), dtype=int))
    if lengths.max() < cycle:
        warnings.warn(
            f"{policy.name} swings over about {cycle:,} slots, so its intervals are too narrow "
            f"below {cycle * schedule.replicas:,} slots in all",
            AoIGymWarning,
            stacklevel=3,
        )
    return lengths


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _compiles(policy: Policy) -> bool:
    """A subclass with its own `predict` must be run through it."""
    method = getattr(type(policy), "predict", None)
    return isinstance(policy, RulePolicy) and method is RulePolicy.predict


class Run:
    """Some replicas under one policy, played forward in pieces."""

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        keys: NDArray[np.uint64],  # (replicas, 2): the network's luck and the policy's
        cancelled: threading.Event | None = None,
    ) -> None:
        self._policy, self._cancelled = policy, cancelled or threading.Event()
        luck, policy_luck = keys.T
        self.memory: Any = None
        if isinstance(policy, RulePolicy):
            self._network, self.memory = policy.network, policy.new_memory(policy_luck)
        else:
            self._network = build_network(scenario)
        self.state = new_state(len(luck), len(scenario.users))
        self.meter = new_meter(self._network.specs, len(luck), scenario.queue_order == "newest")
        self.state.clocks["stream"] = luck
        _start_all(self._network, self.state)

    def play(self, slots: int | NDArray[np.int64]) -> None:
        policy, lengths = self._policy, np.broadcast_to(slots, len(self.state.clocks))
        if not isinstance(policy, RulePolicy) or not _compiles(policy):
            with users_code(f"{type(policy).__name__}.predict, given a batch of observations,"):
                self._play_through_predict(lengths.max())
            return
        chunk = max(_CHUNK // self.state.users.size, 256)
        for done in range(0, lengths.max(), chunk):
            if self._cancelled.is_set():
                return
            piece = np.minimum(lengths - done, chunk)
            _play_rule(policy.parameters, self._network, self.state, self.memory, self.meter, piece)

    def _play_through_predict(self, slots: int) -> None:
        observer, (replicas, users) = build_observer(self._network), self.state.users.shape
        takes_masks = "action_masks" in inspect.signature(self._policy.predict).parameters
        for _ in range(slots):
            masks = {"action_masks": useful_actions(self.state.users)} if takes_masks else {}
            observations = np.empty((replicas, users * WIDTH), np.float32)
            _observe_all(observer, self.state, observations)
            answer = self._policy.predict(
                observations,
                state=self.memory,
                episode_start=self.state.clocks["slot"] == 1,
                deterministic=True,
                **masks,
            )
            if not isinstance(answer, tuple) or len(answer) != 2:
                raise InputError("predict must return a pair: (actions, state)")
            actions, self.memory = np.asarray(answer[0]), answer[1]
            if (
                actions.shape != (replicas,)
                or actions.dtype.kind not in "iu"
                or not _play_actions(
                    self._network, self.state, self.meter, actions.astype(np.int64)
                )
            ):
                raise InputError(
                    f"predict got a batch of {replicas} observations and must return as many "
                    f"whole numbers from 0 to {users}, not {actions!r:.80}"
                )


@kernel
def _start_all(network: Network, state: State) -> None:
    for row in range(len(state.clocks)):
        slot.start(network, state.users[row], state.clocks[row])


@inlined
def _play_user(
    kind: int,
    network: Network,
    users: Records,
    clock: Record,
    meter: Meter,
    row: int,
    index: int,
    action: int,
) -> None:
    user = users[index]
    slot.transmit(user, index == action)
    record(kind, meter, row, index, user, index == action, clock.slot)
    slot.advance(kind, network, network.specs[index], user, clock)


@inlined
def _play_slot(network: Network, state: State, meter: Meter, row: int, action: int) -> None:
    users, clock = state.users[row], state.clocks[row]
    for index in range(len(users)):
        kind = network.specs[index].kind
        if kind == AOI:
            _play_user(AOI, network, users, clock, meter, row, index, action)
        elif kind == LATENCY:
            _play_user(LATENCY, network, users, clock, meter, row, index, action)
        else:
            _play_user(THROUGHPUT, network, users, clock, meter, row, index, action)
    clock.slot += 1


@kernel
def _play_rule(
    parameters: Any,
    network: Network,
    state: State,
    memory: Memory,
    meter: Meter,
    slots: NDArray[np.int64],
) -> None:
    for row in range(len(state.clocks)):
        users, notes, turn = state.users[row], memory.notes[row], memory.turns[row]
        for _ in range(slots[row]):
            turn.slot += 1
            action = choose(parameters, network.specs, users, notes, turn)
            _play_slot(network, state, meter, row, action)


@kernel
def _observe_all(observer: Observer, state: State, observations: Observation) -> None:
    for row in range(len(observations)):
        observe(observer, state.users[row], observations[row])


@kernel
def _play_actions(network: Network, state: State, meter: Meter, actions: NDArray[np.int64]) -> bool:
    """Play one slot in each replica; stop and return False at an action out of range."""
    for row in range(len(actions)):
        if not 0 <= actions[row] <= len(network.specs):
            return False
        _play_slot(network, state, meter, row, actions[row])
    return True
