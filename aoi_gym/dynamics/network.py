"""From a scenario to the constants that the kernels read."""

import numpy as np

from aoi_gym.dynamics.observation import make_template
from aoi_gym.dynamics.state import (
    CONSTRAINT,
    CYCLIC,
    LATENCY,
    MARKOV,
    NO_ROW,
    SPEC,
    Network,
    Record,
    Records,
)
from aoi_gym.scenario import GilbertElliott, OnOff, Periodic, Scenario, Trace, User
from aoi_gym.scenario.planning import column
from aoi_gym.scenario.user import KINDS


def build_network(scenario: Scenario) -> Network:
    users, constraints = scenario.users, _build_constraints(scenario)
    specs = np.zeros(len(users), SPEC)
    specs["kind"] = kind = np.array([KINDS.index(user.kind) for user in users])
    specs["arrival"] = arrival = column(users, "mean_arrival")
    specs["success"] = column(users, "mean_success")
    specs["unit_cost"] = column(users, "cost_weight") / np.where(kind == LATENCY, arrival, 1)
    specs["age_scale"] = 1 / scenario.plan.interval
    specs["first_row"] = NO_ROW
    specs["first_row"][constraints["user"]] = np.arange(len(constraints))

    starts: dict[str, int] = {}
    traces = [np.zeros(0, np.float32)]
    for spec, user in zip(specs, users, strict=True):
        _describe_processes(spec, user)
        if isinstance(user.success, Trace):
            if user.success.digest not in starts:
                starts[user.success.digest] = sum(map(len, traces))
                traces.append(user.success.values)
            spec.trace_start = starts[user.success.digest]
    return Network(specs, constraints, np.concatenate(traces), make_template(specs, constraints))


def _build_constraints(scenario: Scenario) -> Records:
    rows = [
        (r.user, r.power == 2, *r.shortfall, r.gain, -1 / r.gain, r.base_price, r.gain)
        for r in scenario.constraints
    ]
    return np.array(rows, CONSTRAINT)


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
