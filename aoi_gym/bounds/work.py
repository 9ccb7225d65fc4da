"""The work of the exact optimum: a guess beforehand, and a count while it is solved.

Its unit is one transition in one sweep, about 1.5 ns. It is counted and never timed, so that the
same scenario gets the same answer on every machine.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from aoi_gym.scenario import Scenario
from aoi_gym.scenario.timescales import time_scales

CHEAP_WORK = 4_000_000_000
_PER_STATE, _PER_SWEEP = 6, 25_000  # what a sweep costs beside its transitions

_spent = ContextVar("spent", default=0)
_listener: ContextVar[Callable[[int], None]] = ContextVar("listener", default=lambda work: None)


def estimated_work(scenario: Scenario, states: float) -> float:
    """States × the sweeps that one policy takes to mix × the policies that the LP tries."""
    scales = time_scales(scenario)
    # A cycle of T slots with little jitter forgets its phase in about T² slots.
    mixing = 500 + 25 * scales.aoi_cycle**2 + 75 * scales.relaxation
    limits = sum(user.max_latency is not None for user in scenario.users)
    return states * mixing * (1 + limits) * 8


def spend(states: int, transitions: int) -> None:
    work = transitions + _PER_STATE * states + _PER_SWEEP
    _spent.set(_spent.get() + work)
    _listener.get()(work)


def spent() -> int:
    """All the work so far; the difference of two readings is that of one solve."""
    return _spent.get()


@contextmanager
def watching(listener: Callable[[int], None]) -> Iterator[None]:
    """Tell `listener` of the work of each sweep. It can stop the solver by raising."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
