"""`@index_policy`, and the rules whose prices are calibrated multipliers, as `whittle`'s are."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.jit import inlined, kernel
from aoi_gym.dynamics.state import Network, Records, State, View, view_of
from aoi_gym.errors import InputError, quote
from aoi_gym.lagrangian.calibration import LagrangianPolicy
from aoi_gym.lagrangian.dual_ascent import update_multipliers
from aoi_gym.lagrangian.fluid_model import FluidSolution, Means
from aoi_gym.policy.base import Memory
from aoi_gym.policy.checked_rule import IndexPolicy
from aoi_gym.policy.index_policy import Function, IndexRule
from aoi_gym.policy.rule_loop import Parameters, highest_value_at
from aoi_gym.policy.top_k import PolicyContext
from aoi_gym.policy.user_view import CHANGING

_SCRATCH = 2  # records at the end of the policy state, on which the rule's loop writes


class _Ascent(NamedTuple):
    step_sizes: Records
    slots_before: float  # that calibration has played


@inlined
def _ascend(ascent: _Ascent, network: Network, view: View, multipliers: Records, slot: int) -> None:
    """Move each constraint's own `debt`, and set its `price`."""
    steps, per_slot = ascent.step_sizes, 1 / (ascent.slots_before + slot)
    for position in range(len(view.users)):
        spec, user = network.specs[position], view.users[position]
        update_multipliers(steps, network, spec, user, multipliers, per_slot)
    for number in range(len(steps)):
        debt, is_squared = multipliers[number].debt, network.constraints[number].per_level != 0
        multipliers[number].price = steps[number].scale * debt * (debt if is_squared else 1.0)


@kernel
def _ascend_all(ascent: _Ascent, network: Network, state: State, memory: Memory) -> None:
    for row in range(len(memory.turns)):
        slot = memory.turns[row].slot + 1
        _ascend(ascent, network, view_of(state, row), memory.policy_state[row], slot)


@inlined
def _highest_value(
    parameters: tuple[_Ascent, Parameters], network: Network, view: View, context: PolicyContext
) -> int:
    (ascent, rule), multipliers = parameters, context.policy_state
    _ascend(ascent, network, view, multipliers, context.turn.slot)
    scratch = PolicyContext(multipliers[-_SCRATCH:], context.turn, context.picks)
    return highest_value_at(rule, network, view, scratch, multipliers)


class CalibratedPolicy(IndexPolicy, LagrangianPolicy):
    """An index policy that finds its multipliers in a simulation of itself.

    Those of `whittle` would suit only a rule that bids on the same scale.
    """

    rule, state_type = staticmethod(_highest_value), CHANGING  # type: ignore[assignment]

    def __init__(self, *parts: Any, seed: int = 0, found: tuple[Means, int] | None = None) -> None:
        """`found` is what an earlier calibration measured, and the slots that it played."""
        super().__init__(*parts, seed=seed)
        if found:
            self.means, played = found
            self._rebuild(played)
        else:
            self.whole_run(self._calibrate_anew)

    def _calibrate_anew(self) -> None:
        self.means = self.fluid.guess()
        self.calibrate()

    def parameters_for(self, solution: FluidSolution) -> _Ascent:
        return _Ascent(self.prices.step_sizes, self.prices.slots_before)

    def _rebuild(self, played: int) -> float:
        needed, rows = super()._rebuild(played), len(self.scenario.constraints)
        state = np.zeros(rows + _SCRATCH, CHANGING)
        state[:rows], self.initial_state = self.initial_state[:rows], state
        return needed if rows else 0

    @contextmanager
    def checked(self, memory: Memory, slots: NDArray[np.int64] | None = None) -> Iterator[Any]:
        with super().checked(memory, slots) as rule:
            yield self.parameters, rule

    def _multipliers(self, state: State, memory: Memory) -> Records:
        _ascend_all(_Ascent(*self.parameters), self.network, state, memory)
        return memory.policy_state

    def recipe(self) -> tuple[Callable[..., IndexPolicy], tuple[Any, ...]]:
        found = self.means, int(self.prices.slots_before)
        return functools.partial(type(self), seed=self._seed, found=found), super().recipe()[1]


class CalibratedRule(IndexRule):
    _policy_type = CalibratedPolicy


@overload
def index_policy(
    function: Function, *, compiled: bool | None = None, calibrated: bool | None = None
) -> IndexRule: ...
@overload
def index_policy(
    *, compiled: bool | None = None, calibrated: bool | None = None
) -> Callable[[Function], IndexRule]: ...
def index_policy(
    function: Function | None = None,
    *,
    compiled: bool | None = None,
    calibrated: bool | None = None,
) -> Any:
    """Make a policy of a function that gives one user's value in one slot.

    Of the users with a packet and a chance of success, the K with the highest values are served.
    The earlier user wins a tie, and `-inf` passes.

    Args:
        function: Its first parameter is the user, and the others are its options.
        compiled: By default, a function that cannot be compiled runs as plain Python, with a
            warning. True makes that an error, and False never compiles it.
        calibrated: With True, `user.price` and the other prices are Lagrange multipliers that are
            calibrated for this rule, as `whittle`'s are. By default they are the reward's, which
            wander, unless `function` is already a calibrated rule.

    Returns:
        A rule for any scenario, which `evaluate` and `make_policy` take. Call it with options for
        a variant, or with a scenario for a policy with `predict`.

    Example:
        >>> @aoi_gym.index_policy
        ... def oldest(user, power=1):
        ...     return user.weight * user.aoi**power
        >>> oldest(power=2)
        <index rule oldest:power=2>
    """
    for name, value in {"compiled": compiled, "calibrated": calibrated}.items():
        if value is not None and not isinstance(value, bool):
            raise InputError(f"{name} must be True, False or None, not {quote(value)}", name)
    if function is None:
        return functools.partial(index_policy, compiled=compiled, calibrated=calibrated)
    if calibrated is None:
        inner = function.func if isinstance(function, functools.partial) else function
        calibrated = isinstance(inner, CalibratedRule)
    return (CalibratedRule if calibrated else IndexRule).of(function, compiled)
