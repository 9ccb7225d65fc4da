"""Closed forms for Bernoulli queues that share one server."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from aoi_gym.scenario.ages import Floats

Amount = TypeVar("Amount", float, Floats)


def priority_work(queues: Iterable[tuple[float, float]]) -> Iterator[float]:
    """Yield the mean waiting work, Σ backlog/success, of the first 1, 2, ... queues.

    Each queue is (arrival, success). Work follows V' = V - 1[V > 0] + A when the queues go before
    all others, in any order among themselves. Squaring this gives its mean, which no policy beats.
    """
    load = variance = 0.0
    for arrival, success in queues:
        load += arrival / success
        variance += arrival * (2 - success - arrival) / success**2
        yield mean_work(load, variance)


def mean_work(load: Amount, variance: Amount) -> Amount:
    """From the mean and the variance of the work that arrives in a slot."""
    return load / 2 + variance / (2 * (1 - load))


def least_weighted_latency(queues: Sequence[tuple[float, float, float]]) -> float:
    """Return Σ weight × latency under the cμ rule, for queues of (arrival, success, weight)."""
    ranked = sorted(queues, key=lambda queue: -queue[2] * queue[1] / queue[0])
    total = before = 0.0
    for (arrival, success, weight), work in zip(
        ranked, priority_work(queue[:2] for queue in ranked), strict=True
    ):
        total += weight * (work - before) * success / arrival
        before = work
    return total


def overloaded_group(queues: Sequence[tuple[float, float, float]]) -> list[int]:
    """Find queues of (arrival, success, max_latency) that cannot all keep their limits.

    Tries the groups with the tightest limits; an empty list is no proof of feasibility.
    """
    order = sorted(range(len(queues)), key=lambda index: queues[index][2])
    allowed = 0.0
    for size, work in enumerate(priority_work(queues[index][:2] for index in order), 1):
        arrival, success, limit = queues[order[size - 1]]
        allowed += limit * arrival / success
        if allowed < work * (1 - 1e-9):
            return sorted(order[:size])
    return []
