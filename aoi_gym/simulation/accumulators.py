"""Running sums and histograms of a simulation, in memory that does not grow with its length."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.arms import measured
from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.slot import Played
from aoi_gym.dynamics.state import (
    AOI,
    ARM,
    LATENCY,
    Network,
    Record,
    Records,
    has_arms,
    record_type,
    tracks_attempts,
)

TALLY = record_type(
    level="f8",  # summed AoI or backlog
    peak_age="f8",  # summed AoI at deliveries
    arrivals="i8",
    deliveries="i8",
    chosen="i8",  # slots, with a packet or without
    ways="i8",  # summed numbers of the ways in which it transmitted
    # Not counted in the paper's problem.
    transmissions="i8",
    age_cost="f8",  # or an arm's cost
)
QUEUE = record_type(row="i8", head="i8", overflowed="?")

# Histogram bins are exact below 256, and under 1% wide up to 2**24, the last one.
_EXACT, _PER_OCTAVE, _LARGEST = 256, 128, 2**24 - 1
BINS = _EXACT + 16 * _PER_OCTAVE


class Accumulators(NamedTuple):
    tallies: Records  # (networks, users)
    histograms: NDArray[np.int64]  # (users, BINS): AoI by slot, or latency by packet
    queues: Records  # (networks, users)
    arrival_slots: NDArray[np.int64]  # (networks, latency users, a power of two): ring buffers
    newest_first: bool
    measures: NDArray[np.float64]  # (networks, users, the arms' measures): summed

    def clear(self) -> None:
        for sums in (self.tallies, self.measures):
            sums.fill(0)


def new_accumulators(network: Network, networks: int, newest_first: bool) -> Accumulators:
    specs, measures = network.specs, network.arms.values.shape[1] if network.arms else 0
    is_latency = specs["kind"] == LATENCY
    queues = np.zeros((networks, len(specs)), QUEUE)
    queues["row"] = np.cumsum(is_latency) - 1
    capacity = 4096 if is_latency.sum() <= 100 else 256
    return Accumulators(
        np.zeros((networks, len(specs)), TALLY),
        np.zeros((len(specs), BINS), np.int64),
        queues,
        np.zeros((networks, is_latency.sum(), capacity), np.int64),
        newest_first,
        np.zeros((networks, len(specs), measures)),
    )


@inlined
def record(
    log: tuple[Accumulators, int], network: Network, index: int, user: Record, played: Played
) -> None:
    """Count one slot of one user, in a row of the accumulators."""
    (accumulators, row), (kind, is_chosen, level, slot, way) = log, played
    tally, age, delivered = accumulators.tallies[row, index], user.age, user.delivered
    tally.chosen += is_chosen
    tally.ways += way
    tally.deliveries += delivered
    if tracks_attempts(network):
        tally.transmissions += user.attempted
        tally.age_cost += level
    if kind == AOI:
        tally.level += age
        tally.peak_age += delivered * age
        accumulators.histograms[index, _bin_of(age)] += 1
    elif kind == LATENCY and user.backlog:
        tally.level += user.backlog
        tally.arrivals += user.arrived
        _follow_packets(accumulators, row, index, user, slot)
    elif has_arms(network) and kind == ARM:
        for column in range(accumulators.measures.shape[2]):
            accumulators.measures[row, index, column] += measured(network.arms, user, column, 0.0)


@inlined
def _follow_packets(
    accumulators: Accumulators, row: int, index: int, user: Record, slot: int
) -> None:
    queue = accumulators.queues[row, index]
    ring, wrap = accumulators.arrival_slots[row, queue.row], accumulators.arrival_slots.shape[2] - 1
    newest = (queue.head + user.backlog - 1) & wrap
    queue.overflowed |= user.backlog > wrap + 1
    if user.arrived:
        ring[newest] = slot
    if user.delivered:
        leaving = newest if accumulators.newest_first else queue.head
        accumulators.histograms[index, _bin_of(slot - ring[leaving] + 1)] += 1
        if not accumulators.newest_first:
            queue.head = (queue.head + 1) & wrap if user.backlog > 1 else 0


@inlined
def _bin_of(value: int) -> int:
    value, offset = min(value, _LARGEST), 0
    while value >= _EXACT:
        value, offset = value >> 1, offset + _PER_OCTAVE
    return value + offset


def bin_edges() -> NDArray[np.int64]:
    """The least value of each bin, and the one after the last bin."""
    bins = np.arange(BINS + 1)
    octaves = np.maximum(bins // _PER_OCTAVE - 1, 0)
    return np.asarray((bins - octaves * _PER_OCTAVE) << octaves)


def percentile(histogram: NDArray[np.int64], share: float) -> float | None:
    """The least value that at least `share` of the samples do not exceed; a wide bin's middle."""
    counts = np.cumsum(histogram)
    if not counts[-1]:
        return None
    found, edges = int(np.searchsorted(counts, share * counts[-1])), bin_edges()
    return float(edges[found] + edges[found + 1] - 1) / 2
