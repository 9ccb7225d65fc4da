"""Networks under one policy: compiled for a built-in rule, or else through `predict`."""

import inspect
import threading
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
from aoi_gym.errors import InputError, users_code
from aoi_gym.evaluation.meter import Meter, new_meter, record
from aoi_gym.scenario import Scenario

_CHUNK = 2_000_000  # user-slots between checks for Ctrl-C


def is_compiled(policy: Policy) -> bool:
    """A subclass with its own `predict` must be run through it."""
    method = getattr(type(policy), "predict", None)
    return isinstance(policy, RulePolicy) and method is RulePolicy.predict


class Replicas:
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
        if not isinstance(policy, RulePolicy) or not is_compiled(policy):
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
