"""Each AoI or latency user as a finite chain, and the choice of where to cut it.

An AoI is the newest packet's age, whose mean no policy changes, plus a gap that a delivery
clears. What an arrival would add beyond a cut is charged at once, for as long as it would wait,
so that a full queue or a saturated gap never pays.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.scenario import Scenario, User
from aoi_gym.scenario.planning import Floats

Indices = NDArray[np.int64]
Cuts = tuple[tuple[int, ...], ...]  # for each chain: (packet age, gap), or (backlog,)

MAX_STATES = 4_000_000
QUICK_STATES = 150_000
_EDGE_TARGETS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 3e-2)
_MAX_QUEUE_EDGE = 1e-5  # a dropped packet is charged less exactly than a long gap


class Chain(NamedTuple):
    """One user's states, as seen by the scheduler. State 0 has nothing to send."""

    arrival: float
    success: float
    has_packet: NDArray[np.bool_]
    if_delivered: Indices
    if_arrival: Indices
    if_silent: Indices
    level: Floats  # its mean is the user's AoI or latency


def chain_users(scenario: Scenario) -> list[User]:
    return [user for user in scenario.users if user.kind != "throughput"]


def shape_of(cut: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(last + 1 for last in cut)


def count_states(cuts: Cuts) -> int:
    return math.prod(math.prod(shape_of(cut)) for cut in cuts)


def build_chain(user: User, cut: tuple[int, ...]) -> Chain:
    arrival, success = user.mean_arrival, user.mean_success
    if user.kind == "latency":
        backlog = np.arange(cut[0] + 1)
        dropped = arrival * (backlog == cut[0]) * cut[0] / success
        after = np.maximum(backlog - 1, 0), np.minimum(backlog + 1, cut[0]), backlog
        return Chain(arrival, success, backlog > 0, *after, (backlog + dropped) / arrival)
    oldest, widest = cut
    packet_age, gap = np.indices(shape_of(cut)).reshape(2, -1)
    mean_packet_age = (1 - arrival) / arrival
    jump = packet_age + 1 + (packet_age == oldest) * mean_packet_age
    grown = np.minimum(gap + np.rint(jump).astype(np.int64), widest)
    # The excess waits for a delivery. A gap at the cut is being served, which may clear it first.
    excess = arrival * (gap + jump - grown) / success
    if_cleared = arrival * (jump - np.minimum(np.rint(jump), widest)) / success
    excess += (gap > 0) * success * (if_cleared - excess)
    return Chain(
        arrival,
        success,
        gap > 0,
        packet_age * (widest + 1),
        grown,
        np.minimum(packet_age + 1, oldest) * (widest + 1) + gap,
        mean_packet_age + gap + excess,
    )


def first_cuts(scenario: Scenario) -> tuple[Cuts, float]:
    """Guess the cuts for the smallest edge probability that is quick to solve, or the largest."""
    plan = scenario.plan
    pairs = zip(scenario.users, plan.interval, strict=True)
    chains = [(user, interval) for user, interval in pairs if user.kind != "throughput"]
    for target in _EDGE_TARGETS:
        cuts = tuple(_guess(user, interval, target, len(chains)) for user, interval in chains)
        if count_states(cuts) <= (QUICK_STATES if target < 1e-2 else MAX_STATES // 2):
            break
    return cuts, target


def _guess(user: User, interval: float, target: float, rivals: int) -> tuple[int, ...]:
    def tail(ratio: float, share: float) -> int:
        return math.ceil(math.log(share) / math.log(ratio)) if ratio > 0 else 0

    arrival, success = user.mean_arrival, user.mean_success
    if user.kind == "aoi":
        oldest = tail(1 - arrival, target)
        waiting = max(oldest, tail(1 - success, target)) + rivals
        return oldest, math.ceil(1.15 * interval + waiting)
    backlog = arrival * min(max(user.max_latency or 0, 1.5 * (user.best_latency or 1)), 1e4)
    return (2 + tail(backlog / (1 + backlog), min(target, _MAX_QUEUE_EDGE)),)


def widened(cuts: Cuts, edges: list[list[float]], target: float) -> Cuts:
    """Extend each cut whose edge is too likely, as if its tail were geometric."""

    def extend(last: int, edge: float, allowed: float) -> int:
        if edge <= 3 * allowed:
            return last
        return math.ceil(1 + last * min(1.1 * math.log(allowed) / math.log(min(edge, 0.5)), 2.5))

    return tuple(
        tuple(
            extend(last, edge, target if len(cut) == 2 else min(target, _MAX_QUEUE_EDGE))
            for last, edge in zip(cut, chances, strict=True)
        )
        for cut, chances in zip(cuts, edges, strict=True)
    )


def edge_chances(user: User, cut: tuple[int, ...], marginal: Floats) -> list[float]:
    """The probability that each of a chain's counters stands at its cut."""
    grid = marginal.reshape(shape_of(cut))
    chances = [float(grid.take(-1, axis).sum()) for axis in range(grid.ndim)]
    if user.kind == "aoi" and user.mean_arrival == 1:
        chances[0] = 0.0  # the packet's age is always 0, so nothing is cut off
    return chances
