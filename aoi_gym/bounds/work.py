"""The work of the exact optimum: a guess beforehand, and a count while it is solved.

Its unit is one state in one sweep, about 15 ns. It is counted and never timed, so that the same
scenario gets the same answer on every machine.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from aoi_gym.scenario import Scenario
from aoi_gym.scenario.timescales import time_scales

CHEAP_WORK = 500_000_000
SWEEP_OVERHEAD = 2_000  # what one sweep costs beside its states

_listener: ContextVar[Callable[[int], None]] = ContextVar("listener", default=lambda work: None)


def estimated_work(scenario: Scenario, states: float) -> float:
    """States × the sweeps that one policy takes to mix × the policies that the LP tries."""
    scales = time_scales(scenario)
    # A cycle of T slots with little jitter forgets its phase in about T² slots.
    mixing = 500 + 25 * scales.aoi_cycle**2 + 75 * scales.relaxation
    limits = sum(user.max_latency is not None for user in scenario.users)
    return (states + SWEEP_OVERHEAD) * mixing * (1 + 3 * limits)


def spend(work: int) -> None:
    _listener.get()(work)


@contextmanager
def watching(listener: Callable[[int], None]) -> Iterator[None]:
    """Tell `listener` of the work of each sweep. It can stop the solver by raising."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
