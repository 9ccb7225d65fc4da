"""`Replicas`: networks played under one policy, by its compiled rule or through `predict`."""

import inspect
from collections.abc import Iterator
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.arms import idling
from aoi_gym.dynamics.jit import kernel
from aoi_gym.dynamics.layout import Observation
from aoi_gym.dynamics.network import build_network
from aoi_gym.dynamics.observation import observe
from aoi_gym.dynamics.rng import Purpose, stream_keys
from aoi_gym.dynamics.slot import slot_loop, start
from aoi_gym.dynamics.state import Network, State, new_state, useful_actions, view_of
from aoi_gym.errors import InputError, users_code
from aoi_gym.policy.base import (
    AdaptedPolicy,
    Memory,
    Policy,
    RulePolicy,
    choose,
    restartable,
    with_rule,
)
from aoi_gym.policy.top_k import Picks, PolicyContext, new_picks
from aoi_gym.scenario import Scenario
from aoi_gym.simulation.accumulators import Accumulators, new_accumulators, record

# Between checks for Ctrl-C and reports of progress: user-slots if compiled, and else slots.
_COMPILED_PIECE, _PYTHON_PIECE = 2_000_000, 200
_UNSEEN = np.zeros((0, 0), np.float32)


def is_compiled(policy: Policy) -> bool:
    return _follows_its_rule(policy) and policy.compiled


def _follows_its_rule(policy: Policy) -> TypeGuard[RulePolicy]:
    """A subclass with its own `predict` must be run through it."""
    method = getattr(type(policy), "predict", None)
    return isinstance(policy, RulePolicy) and method is RulePolicy.predict


class Replicas:
    """Some replicas under one policy, played forward in pieces."""

    def __init__(self, scenario: Scenario, policy: Policy, keys: NDArray[np.uint64]) -> None:
        """`keys` has a row for each replica: its network's first RNG state, and its policy's."""
        self._policy, self._capacity = policy, scenario.capacity
        self._choices = scenario.choices
        self.memory: Any = None
        if isinstance(policy, RulePolicy | AdaptedPolicy):
            self.network, self.memory = policy.network, policy.new_memory(keys[:, 1])
        else:
            self.network = build_network(scenario)
        self.state = new_state(self.network, len(keys))
        newest_first = scenario.queue_order == "newest"
        self.accumulators = new_accumulators(self.network, len(keys), newest_first)
        self.state.clocks["stream"] = keys[:, 0]
        _start_all(self.network, self.state)

    def play(self, slots: int | NDArray[np.int64]) -> None:
        for piece in self.pieces(slots):
            self.play_piece(piece)

    def pieces(self, slots: int | NDArray[np.int64]) -> Iterator[NDArray[np.int64]]:
        """Split each replica's slots into pieces that take a moment to play."""
        lengths, most = np.broadcast_to(slots, len(self.state.clocks)), _PYTHON_PIECE
        if is_compiled(self._policy):
            most = max(_COMPILED_PIECE // self.state.users.size, 256)
        for done in range(0, lengths.max(), most):
            yield np.minimum(np.maximum(lengths - done, 0), most)

    def play_piece(self, slots: NDArray[np.int64]) -> None:
        policy, network, state = self._policy, self.network, self.state
        if isinstance(policy, AdaptedPolicy):
            with policy.blamed():
                self._play_adapted(policy, slots.max())
        elif not _follows_its_rule(policy):
            with users_code(f"{type(policy).__name__}.predict, given a batch of observations,"):
                self._play_through_predict(slots.max())
        elif policy.compiled:
            loop, picks = with_rule(_play_rule, policy.rule), new_picks(self._capacity)
            with policy.checked(self.memory, slots) as parameters:
                loop(parameters, network, state, self.memory, self.accumulators, picks, slots)
        else:
            actions = np.empty((len(slots), self._capacity), np.int64)
            for _ in range(slots.max()):
                policy.choose_all(state, self.memory, actions)
                _play_actions(network, state, self.accumulators, actions, _UNSEEN)

    def _play_adapted(self, policy: AdaptedPolicy, slots: int) -> None:
        network, state, observations = self.network, self.state, self._observed()
        for _ in range(slots):
            masks = None
            if policy.needs_masks:
                masks = useful_actions(network, state.users, self._capacity)
            actions = policy.act(observations, masks, self.memory)
            observations = np.empty_like(observations)  # the model may keep the last ones
            if not _play_actions(network, state, self.accumulators, actions, observations):
                raise InputError(
                    f"its actions must be from 0 to {self._choices}, not "
                    f"{actions.ravel().tolist()!r:.80}; evaluate it on its own scenario"
                )

    def _observed(self) -> Observation:
        observations = np.empty((len(self.state.clocks), len(self.network.template)), np.float32)
        _observe_all(self.network, self.state, observations)
        return observations

    def _play_through_predict(self, slots: int) -> None:
        replicas, users = len(self.state.users), self._choices
        shape = (replicas, self._capacity) if self._capacity > 1 else (replicas,)
        takes_masks = "action_masks" in inspect.signature(self._policy.predict).parameters
        for _ in range(slots):
            masks = {}
            if takes_masks:
                masks["action_masks"] = useful_actions(
                    self.network, self.state.users, self._capacity
                )
            answer = self._policy.predict(
                self._observed(),
                state=self.memory,
                episode_start=self.state.clocks["slot"] == 1,
                deterministic=True,
                **masks,
            )
            if not isinstance(answer, tuple) or len(answer) != 2:
                raise InputError("predict must return a pair: (actions, state)")
            actions, self.memory = np.asarray(answer[0]), answer[1]
            if actions.shape != shape or actions.dtype.kind not in "iu" or not self._step(actions):
                rows = f"rows of {self._capacity} " if self._capacity > 1 else ""
                raise InputError(
                    f"predict got a batch of {replicas} observations and must return as many "
                    f"{rows}whole numbers from 0 to {users}, not {actions!r:.80}"
                )

    def _step(self, actions: NDArray[Any]) -> bool:
        rows = actions.astype(np.int64, "C").reshape(len(actions), -1)
        return _play_actions(self.network, self.state, self.accumulators, rows, _UNSEEN)


def ask(scenario: Scenario, policy: Policy, state: State, seed: int) -> NDArray[np.int64]:
    """Play one slot from each of these states, and return the action that each user took."""
    keys = stream_keys(int(seed), 2 * len(state.users), Purpose.POLICY).reshape(-1, 2)

    @restartable
    def play(scenario: Scenario, policy: Policy) -> NDArray[np.int64]:
        run = Replicas(scenario, policy, keys)
        run.state.users[:] = state.users
        run.play(1)
        return np.asarray(run.accumulators.tallies["ways"])

    return play(scenario, policy)


@kernel
def _start_all(network: Network, state: State) -> None:
    for row in range(len(state.clocks)):
        start(network, view_of(state, row))


_play = slot_loop(record)


def _play_rule(
    parameters: Any,
    network: Network,
    state: State,
    memory: Memory,
    accumulators: Accumulators,
    picks: Picks,
    slots: NDArray[np.int64],
) -> None:
    for row in range(len(state.clocks)):
        view = view_of(state, row)
        context = PolicyContext(memory.policy_state[row], memory.turns[row], picks)
        for _ in range(slots[row]):
            context.turn.slot += 1
            picks.users[0] = choose(parameters, network, view, context)
            _play(network, view, picks.users, (accumulators, row))


@kernel
def _observe_all(network: Network, state: State, observations: Observation) -> None:
    for row in range(len(observations)):
        observe(network, view_of(state, row), observations[row])


@kernel
def _play_actions(
    network: Network,
    state: State,
    accumulators: Accumulators,
    actions: NDArray[np.int64],
    observations: Observation,
) -> bool:
    """Play one slot in each replica, and fill any `observations`. False for a wrong action."""
    for row in range(len(actions)):
        for action in actions[row]:
            if not 0 <= action <= idling(network):
                return False
        _play(network, view_of(state, row), actions[row], (accumulators, row))
    for row in range(len(observations)):
        observe(network, view_of(state, row), observations[row])
    return True
