"""Policies whose rule is compiled, so that one rule serves `predict` and the simulator alike."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from aoi_gym.dynamics.jit import OPTIONS, Function, kernel
from aoi_gym.dynamics.observation import WIDTH, Observation, decode
from aoi_gym.dynamics.state import Record, Records, build_network, new_state, record_type
from aoi_gym.dynamics.streams import Purpose, stream_keys
from aoi_gym.errors import InputError
from aoi_gym.scenario import ScenarioLike, load_scenario

Prediction = tuple[NDArray[np.int64], tuple[NDArray[Any], ...] | None]

# What a rule remembers besides its notes on each user. `slot` counts from 1.
TURN = record_type(cursor="i8", slot="i8", stream="u8")
NO_NOTES = record_type(unused="i1")


class Policy(Protocol):
    """Anything with Stable-Baselines3's `predict`."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, Any]: ...


class Memory(NamedTuple):
    notes: Records  # (networks, notes)
    turns: Records  # (networks,)


_RULES: dict[type, Callable[..., int]] = {}


def rule(parameters_type: type) -> Callable[[Function], Function]:
    """Make a function the rule that `choose` follows for parameters of this NamedTuple type.

    Dispatch goes by type because numba cannot cache a kernel that takes a function.
    """

    def register(function: Function) -> Function:
        _RULES[parameters_type] = function
        return function

    return register


def choose(parameters: Any, specs: Records, users: Records, notes: Records, turn: Record) -> int:
    """Pick the action for one network."""
    return _RULES[type(parameters)](parameters, specs, users, notes, turn)


@overload(choose, jit_options={**OPTIONS, "forceinline": True}, strict=False)  # type: ignore[untyped-decorator]
def _compile_choose(parameters: Any, specs: Any, users: Any, notes: Any, turn: Any) -> Any:
    return _RULES[parameters.instance_class]


@kernel
def _choose_all(
    parameters: Any,
    specs: Records,
    users: Records,
    notes: Records,
    turns: Records,
    actions: NDArray[np.int64],
) -> None:
    for row in range(len(users)):
        turns[row].slot += 1
        actions[row] = choose(parameters, specs, users[row], notes[row], turns[row])


class RulePolicy:
    """The base of all built-in policies. A subclass sets `parameters` and `first_notes`."""

    default_name: ClassVar[str]
    parameters: tuple[Any, ...]
    slowest_cycle = 0  # in slots, of a policy whose behaviour swings

    def __init__(self, scenario: ScenarioLike = "paper", *, seed: int = 0) -> None:
        self.name = self.default_name
        self.scenario = load_scenario(scenario)
        self.network = build_network(self.scenario)
        self.first_notes: Records = np.zeros(1, NO_NOTES)
        self._seed = seed
        self._memory: Memory | None = None

    def new_memory(self, streams: NDArray[np.uint64]) -> Memory:
        turns = np.zeros(len(streams), TURN)
        turns["stream"] = streams
        return Memory(np.tile(self.first_notes, (len(streams), 1)), turns)

    def predict(
        self,
        observation: Observation,
        state: tuple[NDArray[Any], ...] | None = None,
        episode_start: NDArray[np.bool_] | bool | None = None,
        deterministic: bool = False,
    ) -> Prediction:
        """Choose an action for one observation, or for each of a batch.

        Call it once a slot. Pass the returned state back, or leave `state` out and the policy
        keeps it. `deterministic` changes nothing: where a rule randomises, that is the rule.
        """
        observations = self._as_batch(observation)
        memory = self._recall(state, episode_start, len(observations))
        actions = np.empty(len(observations), np.int64)
        self._act(observations, memory, actions)
        self._memory = memory
        return actions.reshape(np.shape(observation)[:-1]), memory

    def _act(self, observations: Observation, memory: Memory, actions: NDArray[np.int64]) -> None:
        users = new_state(len(observations), len(self.scenario.users)).users
        decode(self.network.specs, observations, users)
        _choose_all(self.parameters, self.network.specs, users, *memory, actions)

    def _as_batch(self, observation: Observation) -> Observation:
        observations = np.ascontiguousarray(observation, dtype=np.float32)
        width = len(self.scenario.users) * WIDTH
        if observations.ndim not in (1, 2) or observations.shape[-1] != width:
            raise InputError(
                f"{self.name} expects observations of length {width}, not shape "
                f"{observations.shape}; make the policy and the env from the same scenario"
            )
        return observations.reshape(-1, width)

    def _recall(self, state: Any, episode_start: Any, size: int) -> Memory:
        memory = self._memory if state is None else Memory(*state)
        if memory is None or (state is None and len(memory.turns) != size):
            return self.new_memory(stream_keys(self._seed, size, Purpose.POLICY))
        shapes = (size, len(self.first_notes)), (size,)
        if memory.notes.dtype != self.first_notes.dtype or shapes != tuple(map(np.shape, memory)):
            raise InputError(f"state is not from {self.name} on this batch; pass None to start")
        memory = Memory(memory.notes.copy(), memory.turns.copy())
        if episode_start is not None and np.any(episode_start):
            starts = np.broadcast_to(np.asarray(episode_start, np.bool_), size)
            memory.notes[starts], memory.turns[starts] = self.new_memory(
                memory.turns["stream"][starts]
            )
        return memory
