"""The choice of where to cut the arms of the exact optimum."""

import math

from aoi_gym.scenario import Scenario, User
from aoi_gym.scenario.planning import Floats

Cuts = dict[int, tuple[int, int]]  # the last packet age and counter of each arm, by position

MAX_STATES = 4_000_000
QUICK_STATES = 150_000
_EDGE_TARGETS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 3e-2)
_MAX_QUEUE_EDGE = 1e-5  # a dropped packet is charged less exactly than a long gap


def count_states(cuts: Cuts) -> int:
    return math.prod((oldest + 1) * (last + 1) for oldest, last in cuts.values())


def with_arms(scenario: Scenario) -> dict[int, User]:
    """A throughput user has no arm: it needs only its share of the slots."""
    return {n: user for n, user in enumerate(scenario.users) if user.kind != "throughput"}


def first_cuts(scenario: Scenario) -> tuple[Cuts, float]:
    """Guess the cuts for the smallest edge probability that is quick to solve, or the largest."""
    users, interval = with_arms(scenario), scenario.plan.interval
    for target in _EDGE_TARGETS:
        cuts = {n: _guess(user, interval[n], target, len(users)) for n, user in users.items()}
        if count_states(cuts) <= (QUICK_STATES if target < 1e-2 else MAX_STATES // 2):
            break
    return cuts, target


def _guess(user: User, interval: float, target: float, rivals: int) -> tuple[int, int]:
    def tail(ratio: float, share: float) -> int:
        return math.ceil(math.log(share) / math.log(ratio)) if ratio > 0 else 0

    arrival, success = user.mean_arrival, user.mean_success
    if user.kind == "aoi":
        oldest = tail(1 - arrival, target)
        waiting = max(oldest, tail(1 - success, target)) + rivals
        return oldest, math.ceil(1.15 * interval + waiting)
    backlog = arrival * min(max(user.max_latency or 0, 1.5 * (user.best_latency or 1)), 1e4)
    return 0, 2 + tail(backlog / (1 + backlog), min(target, _MAX_QUEUE_EDGE))


def widened(user: User, cut: tuple[int, int], edges: list[float], target: float) -> tuple[int, int]:
    """Extend each side of a cut whose edge is too likely, as if its tail were geometric."""
    allowed = target if user.kind == "aoi" else min(target, _MAX_QUEUE_EDGE)

    def extend(last: int, edge: float) -> int:
        if edge <= 3 * allowed:
            return last
        return math.ceil(1 + last * min(1.1 * math.log(allowed) / math.log(min(edge, 0.5)), 2.5))

    return extend(cut[0], edges[0]), extend(cut[1], edges[1])


def edge_chances(cut: tuple[int, int], marginal: Floats) -> list[float]:
    """The probability that the packet age, if it varies, and that the counter stands at its cut."""
    grid = marginal.reshape(cut[0] + 1, -1)
    return [float(grid[-1].sum()) * (cut[0] > 0), float(grid[:, -1].sum())]
