"""The `Policy` protocol, and the base classes of compiled rules and of adapted models."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, ClassVar, Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.jit import kernel
from aoi_gym.dynamics.layout import Observation
from aoi_gym.dynamics.network import build_network
from aoi_gym.dynamics.observation import decode
from aoi_gym.dynamics.rng import Purpose, stream_keys
from aoi_gym.dynamics.state import Network, Records, State, View, new_state, record_type, view_of
from aoi_gym.errors import InputError, NotApplicableError
from aoi_gym.policy.top_k import Picks, PolicyContext, new_picks
from aoi_gym.scenario import Scenario, ScenarioLike, load_scenario

Prediction = tuple[NDArray[np.int64], tuple[NDArray[Any], ...] | None]
Rest = ParamSpec("Rest")
Outcome = TypeVar("Outcome")

# What a rule remembers besides its policy state. `slot` counts from 1.
TURN = record_type(cursor="i8", slot="i8", stream="u8")
NO_STATE = record_type(unused="i1")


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
    policy_state: Records  # (networks, records of `initial_state`)
    turns: Records  # (networks,)


def choose(parameters: Any, network: Network, view: View, context: PolicyContext) -> int:
    """A rule: return a user to serve, and leave any others in the context's later picks.

    `with_rule` puts a policy's own rule in place of this name.
    """
    raise NotImplementedError


@functools.cache
def with_rule(loop: Callable[..., None], rule: Callable[..., int]) -> Callable[..., None]:
    return kernel(loop, choose=rule)


def _choose_all(
    parameters: Any,
    network: Network,
    state: State,
    memory: Memory,
    picks: Picks,
    actions: NDArray[np.int64],
) -> None:
    for row in range(len(actions)):
        context = PolicyContext(memory.policy_state[row], memory.turns[row], picks)
        context.turn.slot += 1
        actions[row, 0] = choose(parameters, network, view_of(state, row), context)
        for place in range(1, actions.shape[1]):
            actions[row, place] = picks.users[place]


class RulePolicy:
    """The base of built-in policies. A subclass sets `rule`, `parameters` and `initial_state`."""

    rule: Callable[[Any, Network, View, PolicyContext], int]  # a static method
    default_name: ClassVar[str]
    parameters: tuple[Any, ...] = ()
    slowest_cycle = 0  # in slots, of a policy whose behaviour swings
    compiled = True  # or else the simulator calls `choose_all` once a slot
    no_arms: ClassVar[str] = ""  # why it does not apply to arms, if it does not
    remarks: tuple[str, ...] = ()  # that a comparison prints

    def __init__(self, scenario: ScenarioLike = "paper", *, seed: int = 0) -> None:
        self.name = self.default_name
        self.scenario = load_scenario(scenario)
        if self.no_arms and self.scenario.has_arms:
            raise NotApplicableError(
                f"{self.name} does not apply to arms, as {self.no_arms}; use whittle"
            )
        self.network = build_network(self.scenario)
        self.initial_state: Records = np.zeros(1, NO_STATE)
        self._seed = seed
        self._memory: Memory | None = None

    @property
    def first_notes(self) -> Records:
        """The name of `initial_state` in release 0.2.0."""
        return self.initial_state

    @first_notes.setter
    def first_notes(self, records: Records) -> None:
        self.initial_state = records

    def new_memory(self, streams: NDArray[np.uint64]) -> Memory:
        turns = np.zeros(len(streams), TURN)
        turns["stream"] = streams
        return Memory(np.tile(self.initial_state, (len(streams), 1)), turns)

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
        observations = as_batch(self.name, self.network, observation)
        memory = self._recall(state, episode_start, len(observations))
        capacity = self.scenario.capacity
        actions = np.empty((len(observations), capacity), np.int64)
        self._act(observations, memory, actions)
        self._memory = memory
        batch_shape = np.shape(observation)[:-1]
        return actions.reshape((*batch_shape, capacity) if capacity > 1 else batch_shape), memory

    def _act(self, observations: Observation, memory: Memory, actions: NDArray[np.int64]) -> None:
        state = new_state(self.network, len(observations))
        decode(self.network, observations, state)
        self.choose_all(state, memory, actions)

    def choose_all(self, state: State, memory: Memory, actions: NDArray[np.int64]) -> None:
        """Fill in a row of `actions` for each network."""
        loop, picks = with_rule(_choose_all, self.rule), new_picks(self.scenario.capacity)
        with self.checked(memory) as parameters:
            loop(parameters, self.network, state, memory, picks, actions)

    @contextmanager
    def checked(self, memory: Memory, slots: NDArray[np.int64] | None = None) -> Iterator[Any]:
        """Give the parameters for `slots` of each network, or for one call of `predict`."""
        yield self.parameters

    def whole_run(self, work: Callable[[], Outcome]) -> Outcome:
        """Do a whole run. A policy whose check fails may start it again."""
        return work()

    def _recall(self, state: Any, episode_start: Any, size: int) -> Memory:
        memory = self._memory if state is None else Memory(*state)
        if memory is None or (state is None and len(memory.turns) != size):
            return self.new_memory(stream_keys(self._seed, size, Purpose.POLICY))
        shapes = (size, len(self.initial_state)), (size,)
        has_our_fields = memory.policy_state.dtype == self.initial_state.dtype
        if not has_our_fields or shapes != tuple(map(np.shape, memory)):
            raise InputError(f"state is not from {self.name} on this batch; pass None to start")
        memory = Memory(memory.policy_state.copy(), memory.turns.copy())
        if episode_start is not None and np.any(episode_start):
            starts = np.broadcast_to(np.asarray(episode_start, np.bool_), size)
            fresh = self.new_memory(memory.turns["stream"][starts])
            memory.policy_state[starts], memory.turns[starts] = fresh
        return memory


class AdaptedPolicy(ABC, Policy):
    """The base of outside models, which the simulator calls without the checks of `predict`."""

    name: str
    scenario: Scenario
    network: Network
    needs_masks: bool

    @abstractmethod
    def new_memory(self, streams: NDArray[np.uint64]) -> Any: ...

    @abstractmethod
    def act(self, observations: Observation, masks: Any, memory: Any) -> NDArray[np.int64]:
        """Return a row of actions for each network, and update `memory`."""

    @abstractmethod
    def blamed(self) -> AbstractContextManager[object]:
        """Report whatever fails within as the model's failure."""

    @abstractmethod
    def fastest(self, work: Callable[[Policy], Outcome]) -> Outcome:
        """Do a whole run with the fastest policy that chooses as this one does."""


def as_batch(name: str, network: Network, observation: Observation) -> Observation:
    observations = np.ascontiguousarray(observation, dtype=np.float32)
    width = len(network.template)
    if observations.ndim not in (1, 2) or observations.shape[-1] != width:
        raise InputError(
            f"{name} expects observations of length {width}, not shape "
            f"{observations.shape}; make the policy and the env from the same scenario"
        )
    return observations.reshape(-1, width)


def restartable(
    function: Callable[Concatenate[Scenario, Policy, Rest], Outcome],
) -> Callable[Concatenate[Scenario, Policy, Rest], Outcome]:
    """Mark a function that plays a user's policy from the first slot on."""

    @functools.wraps(function)
    def run(scenario: Scenario, policy: Policy, /, *args: Any, **kwargs: Any) -> Outcome:
        if isinstance(policy, AdaptedPolicy):
            return policy.fastest(lambda fast: function(scenario, fast, *args, **kwargs))
        work = functools.partial(function, scenario, policy, *args, **kwargs)
        return policy.whole_run(work) if isinstance(policy, RulePolicy) else work()

    return run
