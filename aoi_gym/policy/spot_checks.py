"""The states of a run on which a compiled rule is compared with its Python function.

Python takes over a hundred times as long, so the slot loop keeps only a sample:
- whole slots, most densely at the start, and the last one of each piece of the run;
- each user's states that set a new record for its age, backlog, debt or value. Overflow and
  branches for rare states show there first. Debts and values are watched in one slot of eight.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.state import Record, Records, record_type
from aoi_gym.policy.user_view import CHANGING

# Slot t of a network is sampled with probability _RATE + _EARLY / (users * t).
_RATE, _EARLY = 1 / 16_000, 4
_UNWATCHED = 0b111_000_000  # bits of the slot: 64 slots in 512 are watched, which saves 5%
_SLOT_ROOM, _RECORD_ROOM = 4096, 128  # states in all, of whole slots and of each kind of record
_SMALL_BATCH = 1024  # user-slots of a call of `predict` that are all checked
_LEVELS = 4  # as many as `_levels` returns
_ROUNDING = {"rtol": 1e-6, "atol": 1e-12}  # allows for tables in single precision
_PLAN = record_type(rate="f8", early="f8", last_slot="i8", slots="i8", slot_rows="i8", depth="i8")
_MARKED = record_type(position="i8", value="f8", luck="f8")


class Samples(NamedTuple):
    """One thread's log. Its rows are a ring of whole slots, a ring for each level, and a NaN's."""

    states: Records  # (rows, users)
    values: NDArray[np.float64]  # (rows, users)
    is_new: NDArray[np.bool_]  # (rows, users)
    highest: NDArray[np.float64]  # (users, levels)
    records: NDArray[np.int64]  # (users, levels): how often the highest has risen
    marked: Records  # (users,): those of this slot that are to be logged
    plan: Records  # (1,)


def new_samples(users: int) -> Samples:
    plan = np.zeros(1, _PLAN)
    plan["slot_rows"], plan["depth"] = max(_SLOT_ROOM // users, 16), max(_RECORD_ROOM // users, 1)
    plan["early"] = _EARLY / users
    shape, levels = (plan[0].slot_rows + _LEVELS * plan[0].depth + 1, users), (users, _LEVELS)
    log = np.empty(shape, CHANGING), np.empty(shape), np.zeros(shape, np.bool_)
    records = np.full(levels, -np.inf), np.zeros(levels, np.int64)
    return Samples(*log, *records, np.zeros(users, _MARKED), plan)


def plan_samples(samples: Samples, turns: Records, slots: NDArray[np.int64] | None) -> None:
    """Check everything where a call costs about as much: in `predict`, and slot by slot."""
    if slots is None:
        is_small = len(turns) * len(samples.highest) <= _SMALL_BATCH
    else:
        is_small = slots.sum() == 1
    samples.plan["rate"] = 1 if is_small else _RATE
    samples.plan["last_slot"] = (turns["slot"] + (1 if slots is None else slots)).max()


@inlined
def is_due(samples: Samples, turn: Record) -> bool:
    """Whether to sample this whole slot."""
    plan = samples.plan[0]
    if turn.slot == plan.last_slot:
        plan.last_slot = 0  # one network's is enough
        return True
    # A Weyl sequence spreads evenly, and keeps in step with no period of the network.
    phase = turn.stream + np.uint64(turn.slot) * np.uint64(0x9E3779B97F4A7C15)
    uniform = np.int64(phase >> np.uint64(32)) * 2.0**-32
    return bool((uniform - plan.rate) * turn.slot < plan.early)


@inlined
def next_row(samples: Samples) -> int:
    """Clear a row for a whole slot."""
    plan = samples.plan[0]
    row: int = plan.slots % plan.slot_rows
    plan.slots += 1
    for position in range(len(samples.highest)):
        samples.is_new[row, position] = False
    return row


@inlined
def _levels(now: Record, value: float) -> tuple[float, ...]:
    """A user has an age, a queue or an arm's state. Each of an arm's ways counts as a user here."""
    return float(now.aoi + now.backlog + now.state_row), now.debt, value, -value


@inlined
def is_watched(turn: Record) -> bool:
    """Whether this slot's debts and values may set records. Ages and backlogs always may."""
    return bool(turn.slot & _UNWATCHED == 0)


@inlined
def is_within_records(
    samples: Samples, position: int, now: Record, value: float, watched: bool
) -> bool:
    """A NaN is not."""
    (size, debt, high, low), most = _levels(now, value), samples.highest[np.uint64(position)]
    if not watched:
        return bool(size <= most[0] and not math.isnan(value))
    return bool(size <= most[0] and debt <= most[1] and high <= most[2] and low <= most[3])


@inlined
def keep(samples: Samples, row: int, position: int, now: Record, value: float) -> None:
    plan, levels = samples.plan[0], _levels(now, value)
    for kind in range(_LEVELS):
        if levels[kind] > samples.highest[position, kind]:
            samples.highest[position, kind] = levels[kind]
            samples.records[position, kind] += 1
            place = kind * plan.depth + samples.records[position, kind] % plan.depth
            _write(samples, plan.slot_rows + place, position, now, value)
    if math.isnan(value):
        _write(samples, len(samples.values) - 1, position, now, value)
    elif row >= 0:
        _write(samples, row, position, now, value)


@inlined
def _write(samples: Samples, row: int, position: int, now: Record, value: float) -> None:
    samples.states[row, position], samples.values[row, position] = now, value
    samples.is_new[row, position] = True


def take_samples(
    samples: Samples,
) -> tuple[NDArray[np.intp], list[int], list[tuple[Any, ...]], NDArray[np.float64]]:
    """The row, user, state and compiled value of each sample since the last call."""
    found = np.flatnonzero(samples.is_new)
    samples.is_new.fill(False)
    rows, positions = np.divmod(found, len(samples.highest))
    return rows, positions.tolist(), samples.states.take(found).tolist(), samples.values.take(found)


def first_mismatch(
    samples: Samples,
    rows: NDArray[np.intp],
    positions: list[int],
    compiled: NDArray[np.float64],
    plain: NDArray[np.float64],
    capacity: int,
) -> int | None:
    """A sample whose values differ by more than rounding, or by rounding that changes a choice."""
    if (compiled == plain).all():
        return None
    differs = ~np.isclose(compiled, plain, equal_nan=True, **_ROUNDING)
    if not differs.any():
        values = np.full((2, *samples.values.shape), -np.inf)
        values[:, rows, positions] = compiled, plain
        one, other = np.sort(top_k(values, capacity))
        is_changed = (one != other).any(axis=1)[rows] & (rows < samples.plan[0].slot_rows)
        differs = is_changed & (compiled != plain)
    return int(differs.argmax()) if differs.any() else None


def top_k(values: NDArray[np.float64], capacity: int) -> NDArray[np.intp]:
    """The users to serve, best first. The number of users stands for nobody."""
    best = np.argsort(-values, kind="stable")[..., :capacity]
    return np.where(np.take_along_axis(values, best, -1) > -np.inf, best, values.shape[-1])
