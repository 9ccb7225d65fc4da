"""The exogenous processes: arrivals and channels, whose random draws ignore the actions."""

from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.rng import draw_pair
from aoi_gym.dynamics.state import (
    AOI,
    BERNOULLI,
    CYCLIC,
    MARKOV,
    THROUGHPUT,
    Network,
    Record,
    tracks_attempts,
)


@inlined
def draw_start(network: Network, spec: Record, user: Record, clock: Record) -> None:
    """Start the source and the channel from their stationary laws, as of slot 0."""
    source_draw, channel_draw = draw_pair(clock)
    user.success_now, user.next_arrival = spec.success, spec.arrival
    user.is_on = source_draw * (spec.on_to_off + spec.off_to_on) < spec.off_to_on
    user.phase = int(source_draw * spec.period)
    user.is_good = channel_draw * (spec.good_to_bad + spec.bad_to_good) < spec.bad_to_good
    user.trace_position = int(channel_draw * spec.trace_length)
    user.true_success = _true_success(network, spec, user)
    if spec.is_hidden:
        user.belief = spec.bad_to_good / (spec.good_to_bad + spec.bad_to_good)


@inlined
def open_slot(kind: int, network: Network, spec: Record, user: Record, clock: Record) -> None:
    """Draw whether a packet arrives, and whether a transmission would get through."""
    arrival_draw, channel_draw = draw_pair(clock)
    arrival, success = spec.arrival, spec.success
    if spec.has_memory:
        if spec.source != BERNOULLI:
            arrival = _move_source(spec, user, clock)
        if spec.channel != BERNOULLI:
            success = _move_channel(network, spec, user, clock)
    user.gets_through = channel_draw < success
    if kind >= THROUGHPUT:
        return
    arrived = int(arrival_draw < arrival)
    user.arrived = arrived
    if kind == AOI:
        user.age += 1
        user.packet_age = (user.packet_age + 1) * (1 - arrived)
        user.backlog = user.packet_age < user.age
    else:
        user.backlog += arrived


@inlined
def _move_source(spec: Record, user: Record, clock: Record) -> float:
    """Step a source with memory, and return this slot's arrival probability."""
    if spec.source == CYCLIC:
        user.phase = user.phase + 1 if user.phase + 1 < spec.period else 0
        user.next_arrival = user.phase + 1 == spec.period
        return 1.0 if user.phase == 0 else 0.0
    draw, _ = draw_pair(clock)
    user.is_on = draw >= spec.on_to_off if user.is_on else draw < spec.off_to_on
    user.next_arrival = spec.arrival_on * (1 - spec.on_to_off if user.is_on else spec.off_to_on)
    return float(spec.arrival_on) if user.is_on else 0.0


@inlined
def _move_channel(network: Network, spec: Record, user: Record, clock: Record) -> float:
    """Step a channel with memory, and return this slot's success probability."""
    if spec.channel == MARKOV:
        draw, _ = draw_pair(clock)
        user.is_good = draw >= spec.good_to_bad if user.is_good else draw < spec.bad_to_good
    else:
        following = user.trace_position + 1
        user.trace_position = following if following < spec.trace_length else 0
    forecast = spec.success + spec.correlation * (user.true_success - spec.success)
    success = _true_success(network, spec, user)
    user.true_success = success
    user.success_now = success if spec.sees_current else min(max(forecast, 0.0), 1.0)
    if tracks_attempts(network) and spec.is_hidden:
        _update_belief(spec, user)
    return success


@inlined
def _update_belief(spec: Record, user: Record) -> None:
    """Apply Bayes' rule to the last slot's transmission, if any, and let the channel move on."""
    good, bad = user.belief, 1 - user.belief
    if user.attempted:
        good *= spec.success_good if user.delivered else 1 - spec.success_good
        bad *= spec.success_bad if user.delivered else 1 - spec.success_bad
    user.belief = (good * (1 - spec.good_to_bad) + bad * spec.bad_to_good) / (good + bad)
    user.success_now = spec.success_bad + user.belief * (spec.success_good - spec.success_bad)


@inlined
def _true_success(network: Network, spec: Record, user: Record) -> float:
    if spec.channel == CYCLIC:
        return float(network.traces[spec.trace_start + user.trace_position])
    return float(spec.success_good if user.is_good else spec.success_bad)
