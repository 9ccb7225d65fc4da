"""The transitions of a user's inner state, with a grid of beliefs for a hidden channel.

The inner state is what the scheduler knows of a user apart from its counter: the age of its newest
packet, whether its source is on, and its channel. States are numbered in that order.
"""

import functools
from collections.abc import Sequence
from types import NoneType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.state import Record, Records, record_type
from aoi_gym.scenario import GilbertElliott, OnOff, Periodic, Scenario, Trace, User
from aoi_gym.scenario.estimates.chains import channel_steps, is_fading, source_steps
from aoi_gym.scenario.estimates.plan import Floats

# Exact types, since a subclass may move differently.
_MODELLED = {
    "success": (NoneType, float, GilbertElliott),
    "arrival": (NoneType, float, Periodic, OnOff),
}
Indices = NDArray[np.int64]


def not_covered(scenario: Scenario) -> str | None:
    """Say why there is no ground truth, if a user's channel or source has no model here."""
    for user in scenario.users:
        for field, types in _MODELLED.items():
            if (kind := type(getattr(user, field))) not in types:
                what = f"the {field} of user {user.name!r}, a {kind.__name__}"
                if kind is Trace:
                    what = "channels from traces"
                return f"the optimum and the bounds do not cover {what}"
    return None


class Channel(NamedTuple):
    """A channel as the scheduler knows it: a small Markov chain that the outcomes move."""

    success: Floats  # (states,), rising
    steps: Floats  # (3, states, states): after no transmission, a failure and a delivery


def alternates(process: object) -> bool:
    """Whether a channel or a source changes its state in every slot."""
    if isinstance(process, OnOff):
        return process.on_to_off == process.off_to_on == 1
    return isinstance(process, GilbertElliott) and process.good_to_bad == process.bad_to_good == 1


def describe_channel(user: User, beliefs: int = 2) -> Channel:
    """A hidden channel gets `beliefs` states. With two, its previous state is known."""
    if not is_fading(user):
        return Channel(np.array([user.mean_success]), np.ones((3, 1, 1)))
    # Feedback reveals the phase of a channel that alternates, once and for all.
    return _fading(user.success, beliefs if user.is_hidden and not alternates(user.success) else 2)


@functools.lru_cache(maxsize=256)
def _fading(channel: GilbertElliott, count: int) -> Channel:
    unseen, success = channel_steps(channel)
    if channel.knowledge == "current":
        return Channel(success, np.array([unseen] * 3))
    grid = np.sort(unseen[:, 1]) if count == 2 else _belief_grid(channel, count)
    # A belief between two points is split between them so that its mean stays. That tells the
    # scheduler a little more than it knows, so no cost is overstated.
    following = _next_beliefs(channel, grid)
    steps = np.stack([np.interp(following, grid, point) for point in np.eye(len(grid))], axis=-1)
    return Channel(success[0] + grid * (success[1] - success[0]), steps)


def _next_beliefs(channel: GilbertElliott, good: Floats) -> Floats:
    """The chance of a good next slot after no transmission, a failure and a delivery."""
    if_good = np.array([[1], [1 - channel.success_good], [channel.success_good]]) * good
    if_bad = np.array([[1], [1 - channel.success_bad], [channel.success_bad]]) * (1 - good)
    seen = if_good + if_bad
    learned = np.where(seen > 0, if_good / np.maximum(seen, 1e-300), good)
    return np.asarray(channel.bad_to_good + channel.correlation * learned)


def _belief_grid(channel: GilbertElliott, count: int) -> Floats:
    """The extreme beliefs, their paths while nothing is sent, and points in the largest gaps."""
    ends, rest = np.array([0.0, 1.0]), channel.good_share
    for _ in range(50):
        following = _next_beliefs(channel, ends)
        ends = np.array([following.min(), following.max()])
    fading = channel.correlation ** np.arange(2 * count // 5)
    paths = rest + np.outer(fading[np.abs(fading) > 0.01], ends - rest)
    grid = np.unique([rest, *paths.ravel()])
    while len(grid) < count:
        gap = int(np.diff(grid).argmax()) if len(grid) > 1 else 0
        grid = np.insert(grid, gap + 1, grid[gap : gap + 2].mean())
    return grid


class Transitions(NamedTuple):
    """The edges between inner states, sorted by their origin."""

    packet_age: Indices  # (states,); for a periodic queue, the slots since its last arrival
    success: Floats  # (states,)
    first_edge: Indices  # (states + 1,)
    origin: Indices
    target: Indices
    arrives: NDArray[np.bool_]  # whether the edge brings a packet
    passed: Floats  # the edge's chance when nothing is sent
    failed: Floats  # and after a failed transmission
    delivered: Floats  # and after a successful one
    channels: int  # the states of the channel


def least_oldest(user: User) -> int:
    """The packet ages that must be told apart, before `silence` describes the older ones."""
    if isinstance(user.arrival, Periodic):
        return user.arrival.period - 1
    return len(source_steps(user)[0]) - 1  # an on-off source may pause for just one slot


def inner_transitions(
    user: User, oldest: int, beliefs: int, optimistic: bool = False
) -> Transitions:
    """Packet ages stop at `oldest`; an `optimistic` user gets a packet once it reaches that.

    A hidden channel gets `beliefs` states.
    """
    silent, arriving = source_steps(user)
    modes, ages = len(silent), np.arange(oldest + 1)
    steps = np.tile([silent, arriving], (oldest + 1, 1, 1, 1))
    if isinstance(user.arrival, Periodic):
        steps[:, :, 0, 0] = np.stack([ages < oldest, ages == oldest], axis=1)
    elif optimistic:
        steps[-1] = 0 * silent, silent + arriving
    success, channel = describe_channel(user, beliefs)
    width = len(success)
    # Axes: packet age, mode, channel; then the arrival, the next mode and the next channel.
    chances = np.einsum("aymn,khj->kamhynj", steps, channel)
    age, mode, state, arrives, next_mode, next_state = edges = np.nonzero(chances.any(axis=0))
    origin = (age * modes + mode) * width + state
    next_age = np.where(arrives, 0, np.minimum(age + 1, oldest))
    passed, failed, delivered = (part[edges] for part in chances)
    return Transitions(
        np.repeat(ages, modes * width),
        np.tile(success, len(ages) * modes),
        np.searchsorted(origin, np.arange(len(ages) * modes * width + 1)),
        origin,
        (next_age * modes + next_mode) * width + next_state,
        arrives > 0,
        passed,
        failed,
        delivered,
        width,
    )


_LAYOUT = record_type(oldest="i8", modes="i8", width="i8", first="i8", if_off="f8", if_on="f8")


class Layouts(NamedTuple):
    """What `inner_state` needs to know of some users."""

    records: Records
    success: Floats  # of each user's channel states, end to end


def lay_out(users: Sequence[User], inners: Sequence[Transitions]) -> Layouts:
    records, success, first = [], [np.zeros(0)], 0
    for user, inner in zip(users, inners, strict=True):
        forecast, width = source_steps(user)[1].sum(axis=1), inner.channels
        records.append((inner.packet_age[-1], len(forecast), width, first, *forecast[[0, -1]]))
        success.append(inner.success[:width])
        first += width
    return Layouts(np.array(records, _LAYOUT), np.concatenate(success))


@inlined
def inner_state(layouts: Layouts, number: int, user: Record, packet_age: int, draw: float) -> int:
    """Find the inner state of the `number`th user of `layouts` from its state record.

    It reads only `success_now` and `next_arrival`. With a `draw` of 0.5 it takes the nearest
    belief; with a uniform one it splits a belief between its neighbours, as the arm does.
    """
    layout = layouts.records[number]
    is_on = abs(user.next_arrival - layout.if_on) < abs(user.next_arrival - layout.if_off)
    low, high = 0, layout.width - 1
    while low < high:
        middle = (low + high) // 2
        place = layout.first + middle
        below, above = layouts.success[place], layouts.success[place + 1]
        if user.success_now > below + draw * (above - below):
            low = middle + 1
        else:
            high = middle
    return int((min(packet_age, layout.oldest) * layout.modes + is_on) * layout.width + low)
