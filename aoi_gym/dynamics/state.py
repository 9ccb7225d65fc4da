"""What the kernels read and write: a scenario's constants, and the state of each network."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.scenario import GilbertElliott, OnOff, Periodic, Scenario, Trace, User
from aoi_gym.scenario.model import KINDS
from aoi_gym.scenario.planning import column

Records = NDArray[Any]
Record = Any

AOI, LATENCY, THROUGHPUT = range(len(KINDS))
BERNOULLI, MARKOV, CYCLIC = range(3)  # cyclic: a trace, or periodic arrivals

# A price that follows a debt wanders, which costs about gain/spare share (throughput) or gain
# (latency) of the objective. These keep that near 0.2%, and settle within thousands of slots.
THROUGHPUT_GAIN_PER_SPARE_SHARE = 0.04
LATENCY_GAIN = 0.01


def record_type(**fields: Any) -> np.dtype[Any]:
    """Define named fields that kernels, and plain Python, reach as attributes."""
    assert not any(hasattr(np.record, name) for name in fields), "a name of NumPy's would win"
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


SPEC = record_type(
    kind="i1",
    source="i1",
    channel="i1",
    has_memory="?",  # in its source or its channel
    sees_current="?",
    is_constraint="?",
    arrival="f8",  # long-run mean
    success="f8",  # long-run mean
    target="f8",  # min_throughput, or 1/max_latency
    unit_cost="f8",  # of one slot of AoI, or of one waiting packet
    debt_gain="f8",
    debt_floor="f8",
    base_price="f8",  # of one unit of shortfall
    age_scale="f8",  # 1 / a typical AoI
    arrival_on="f8",
    on_to_off="f8",
    off_to_on="f8",
    period="i8",
    success_good="f8",
    success_bad="f8",
    good_to_bad="f8",
    bad_to_good="f8",
    correlation="f8",
    trace_start="i8",
    trace_length="i8",
)

USER_STATE = record_type(
    # What the scheduler may know.
    age="i8",  # AoI
    packet_age="i8",  # of the newest arrival; equals the AoI once that is delivered
    backlog="i8",
    debt="f8",
    success_now="f4",
    next_arrival="f4",
    arrived="i1",
    delivered="i1",
    # What it may not.
    gets_through="i1",
    is_good="?",
    is_on="?",
    true_success="f4",
    trace_position="i4",
    phase="i4",
)

CLOCK = record_type(slot="i8", stream="u8")


class Network(NamedTuple):
    specs: Records  # (users,)
    traces: NDArray[np.float32]  # all traces, end to end


class State(NamedTuple):
    users: Records  # (networks, users)
    clocks: Records  # (networks,)


def new_state(networks: int, users: int) -> State:
    return State(np.zeros((networks, users), USER_STATE), np.zeros(networks, CLOCK))


def build_network(scenario: Scenario) -> Network:
    users, plan = scenario.users, scenario.plan
    specs = np.zeros(len(users), SPEC)
    specs["kind"] = kind = np.array([KINDS.index(user.kind) for user in users])
    specs["is_constraint"] = is_constraint = column(users, "is_constraint") > 0
    specs["arrival"] = arrival = column(users, "mean_arrival")
    specs["success"] = column(users, "mean_success")
    specs["unit_cost"] = column(users, "cost_weight") / np.where(kind == LATENCY, arrival, 1)
    specs["age_scale"] = 1 / plan.interval

    limit = column(users, "max_latency")
    is_limited = limit > 0
    specs["target"] = column(users, "min_throughput") + is_limited / np.where(is_limited, limit, 1)
    gain = np.where(is_limited, LATENCY_GAIN, THROUGHPUT_GAIN_PER_SPARE_SHARE * plan.spare_share)
    specs["debt_gain"], specs["debt_floor"] = gain * is_constraint, -1 / gain
    specs["base_price"] = is_constraint * np.where(
        is_limited, plan.latency_price * limit / arrival, plan.slot_price / plan.success
    )

    starts: dict[str, int] = {}
    traces = [np.zeros(0, np.float32)]
    for spec, user in zip(specs, users, strict=True):
        _describe_processes(spec, user)
        if isinstance(user.success, Trace):
            if user.success.digest not in starts:
                starts[user.success.digest] = sum(map(len, traces))
                traces.append(user.success.values)
            spec.trace_start = starts[user.success.digest]
    return Network(specs, np.concatenate(traces))


def _describe_processes(spec: Record, user: User) -> None:
    source, channel, spec.has_memory = user.arrival, user.success, not user.is_memoryless
    if isinstance(source, Periodic):
        spec.source, spec.period = CYCLIC, source.period
    elif isinstance(source, OnOff):
        spec.source, spec.arrival_on = MARKOV, source.arrival_on
        spec.on_to_off, spec.off_to_on = source.on_to_off, source.off_to_on
    if isinstance(channel, GilbertElliott):
        spec.channel = MARKOV
        spec.success_good, spec.success_bad = channel.success_good, channel.success_bad
        spec.good_to_bad, spec.bad_to_good = channel.good_to_bad, channel.bad_to_good
    elif isinstance(channel, Trace):
        spec.channel, spec.trace_length = CYCLIC, len(channel.values)
    if isinstance(channel, GilbertElliott | Trace):
        spec.sees_current, spec.correlation = channel.knowledge == "current", channel.correlation
