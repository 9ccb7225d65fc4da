"""A researcher's rule at work on one scenario, compiled or as plain Python."""

import functools
import math
import numbers
import pickle
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.state import Records, State, best_ways
from aoi_gym.errors import AoIGymWarning, InputError, located, quote
from aoi_gym.policy.base import Memory, Outcome, RulePolicy
from aoi_gym.policy.closure_capture import Capture
from aoi_gym.policy.compiler import NotCompiledError, compile_rule, unknown_field
from aoi_gym.policy.rule_loop import Parameters, describe_all, highest_value
from aoi_gym.policy.spot_checks import (
    Samples,
    first_mismatch,
    new_samples,
    plan_samples,
    take_samples,
    top_k,
)
from aoi_gym.policy.user_view import CHANGING, Needs, UserView, constants_of, state_reader
from aoi_gym.scenario import ScenarioLike

_SUPPORTED = (
    "For random numbers, use user.luck, which follows the seed. For memory, which all replicas "
    "would share, use fields such as user.delivered and user.debt, or a class with predict"
)


class _MismatchError(InputError):
    """The compiled rule and the function differ."""


class IndexPolicy(RulePolicy):
    """Serves the K useful users to whom `function` gives the highest values."""

    default_name, rule = "rule", staticmethod(highest_value)

    def __init__(
        self,
        scenario: ScenarioLike,
        function: Callable[[UserView], Any],
        name: str,
        compiled: bool | None,
        *,
        seed: int = 0,
    ) -> None:
        super().__init__(scenario, seed=seed)
        self.name, self.initial_state = name, np.zeros(2, CHANGING)  # the rule's, and the log's
        self._table = constants_of(self.scenario)
        kinds = (user.kind for user in self.scenario.users)
        constants = [(*row, next(kinds)) for row in self._table.tolist()]
        self._constants = [constants[owner] for owner in self.scenario.owners]  # by action
        self._read_state = state_reader(self.scenario)
        self._must_compile, self._per_thread = bool(compiled), threading.local()
        capture = Capture(function)
        code = self._compile(function, capture, compiled)
        self.compiled, (self._address, self._needs) = code is not None, code or (0, Needs())
        if self.compiled:
            capture = Capture(function, is_compiled=True)
        self.function: Callable[[UserView], Any] = capture.pinned()
        self._reference = capture.pinned()  # the check's own copy, so that it disturbs nothing

    def _compile(
        self, function: Callable[[UserView], Any], capture: Capture, wanted: bool | None
    ) -> tuple[int, Needs] | None:
        effect = capture.side_effect()
        if wanted is False:
            if effect:
                warnings.warn(f"rule {self.name} {effect}. {_SUPPORTED}", AoIGymWarning, 2)
        elif effect:
            self._fall_back(f"rule {self.name} {effect}, so it cannot be compiled. {_SUPPORTED}")
        else:
            try:
                with located(f"rule {self.name}"):
                    return compile_rule(function, self._read_state)
            except NotCompiledError as error:
                cause = str(error).replace(f"{self.name}:", f"{self.name} cannot be compiled:", 1)
            self._fall_back(
                cause + f". Does it keep state? {_SUPPORTED}" * capture.may_keep_state()
            )
        return None

    def _fall_back(self, cause: str) -> None:
        mark = "@aoi_gym.index_policy(compiled=False)"
        if self._must_compile:
            raise InputError(f"{cause}. Change it, or use {mark}") from None
        self.compiled = False
        message = f"{cause}. It runs as plain Python, which is far slower; {mark} asks for that"
        warnings.warn(message, AoIGymWarning, stacklevel=2)

    def whole_run(self, work: Callable[[], Outcome]) -> Outcome:
        self._per_thread = threading.local()  # no run depends on what an earlier one sampled
        try:
            return work()
        except _MismatchError as error:
            self._fall_back(str(error))
        return work()

    @contextmanager
    def checked(self, memory: Memory, slots: NDArray[np.int64] | None = None) -> Iterator[Any]:
        """Compare the values that the compiled rule gives in the block with the function's."""
        if not hasattr(self._per_thread, "samples"):
            self._per_thread.samples = new_samples(len(self._constants))
        samples = self._per_thread.samples
        plan_samples(samples, memory.turns, slots)
        yield Parameters(self._address, self._table, self._needs, samples)
        self._compare(samples)

    def _compare(self, samples: Samples) -> None:
        rows, positions, states, compiled = take_samples(samples)
        with np.errstate(all="ignore"):
            plain = np.array(list(map(self._reference_value, states, positions)))
        at = first_mismatch(samples, rows, positions, compiled, plain, self.scenario.capacity)
        if at is not None:
            what = f"gives {_shown(compiled[at])} when compiled, but {_shown(plain[at])} in Python,"
            raise _MismatchError(str(self._failure(what, states[at], positions[at])))
        for failed in np.flatnonzero(np.isnan(plain)):  # both failed, and Python can tell why
            self._value(self._reference, states[failed], positions[failed])

    def _reference_value(self, now: tuple[Any, ...], position: int) -> float:
        try:
            return self._value(self._reference, now, position)
        except InputError:
            return math.nan

    def choose_all(self, state: State, memory: Memory, actions: NDArray[np.int64]) -> None:
        if self.compiled:
            before = Memory(memory.policy_state.copy(), memory.turns.copy())
            try:
                super().choose_all(state, memory, actions)
            except _MismatchError as error:
                self._fall_back(str(error))
                memory.policy_state[:], memory.turns[:] = before
        if not self.compiled:
            self._choose_in_python(state, memory, actions)
        actions.sort(axis=1)  # the two find the same users in different orders

    def _multipliers(self, state: State, memory: Memory) -> Records | None:
        """The next slot's prices of each network, unless they are the reward's."""
        return None

    def _choose_in_python(self, state: State, memory: Memory, actions: NDArray[np.int64]) -> None:
        records = np.zeros((len(actions), len(self._constants)), CHANGING)
        multipliers = self._multipliers(state, memory)
        describe_all(self.network, state, memory.turns, Needs(), multipliers, records)
        useful, values = records["slot"] > 0, np.full(records.shape, -np.inf)
        seen = zip(records[useful].tolist(), useful.nonzero()[1].tolist(), strict=True)
        values[useful] = [self._value(self.function, now, position) for now, position in seen]
        best = top_k(best_ways(self.scenario.owners, values), actions.shape[1])
        actions[:] = len(self._constants)
        actions[:, : best.shape[1]] = best
        memory.turns["cursor"] = actions[:, 0] + 1

    def _user(self, now: tuple[Any, ...], action: int) -> UserView:
        state = self._read_state(now[-1])
        state = state and state._make(field.item() for field in state)
        return tuple.__new__(UserView, (*now, *self._constants[action], state))

    def _value(
        self, function: Callable[[UserView], Any], now: tuple[Any, ...], position: int
    ) -> float:
        try:
            value = function(self._user(now, position))
            is_number = type(value) is float or isinstance(value, numbers.Real | np.bool_)
            if is_number and value == value:
                return float(value)
        except Exception as error:
            raise self._failure("failed", now, position, _cause(error)) from error
        what = f"gave {'NaN' if is_number else quote(value)}"
        raise self._failure(what, now, position, "return a number, or -inf to pass")

    def _failure(
        self, what: str, now: tuple[Any, ...], position: int, cause: str = ""
    ) -> InputError:
        user = self._user(now, position)
        name, state = self.scenario.users[user.position].name, f"{user.state}, action {user.action}"
        state = state if user.is_arm else f"aoi {user.aoi}, backlog {user.backlog}"
        return InputError(
            f"rule {self.name} {what} for user {name!r} in slot {user.slot:,} ({state})"
            f"{': ' * bool(cause)}{cause}"
        )

    def recipe(self) -> tuple[Callable[..., "IndexPolicy"], tuple[Any, ...]]:
        """A call that makes a copy which chooses as this policy does. Sweeps send it to workers."""
        compiled = self.compiled and (self._must_compile or None)
        parts = self.scenario, self.function, self.name, compiled
        return functools.partial(IndexPolicy, seed=self._seed), parts

    def __reduce__(self) -> tuple[Any, ...]:
        """An address means nothing to another process, so a copy is compiled again."""
        return _restore, (cloudpickle.dumps(self.recipe()),), {"_memory": self._memory}


def _restore(recipe: bytes) -> Any:
    make, parts = pickle.loads(recipe)
    return make(*parts)


def _shown(value: float) -> str:
    return "no number" if math.isnan(value) else repr(float(value))


def _cause(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)[2:]  # from the rule itself on
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    place = "".join(f" ({frame.filename}, line {frame.lineno})" for frame in own[-1:])
    if isinstance(error, AttributeError) and isinstance(error.obj, UserView):
        return f"{unknown_field(str(error.name))}{place}"
    return f"{type(error).__name__}: {error}{place}"
