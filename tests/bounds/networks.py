"""Networks with known optima, and small random ones that mix all the features of the model."""

import warnings

import numpy as np

from aoi_gym import GilbertElliott, InputError, OnOff, Periodic, Scenario
from helpers import aoi, latency, throughput

# The least costs are those of an independent LP over the joint states.
KNOWN = {
    "square-age": (Scenario([aoi(1, 0.9, weight=13), aoi(1, 0.5, age_cost="power:2")]), 36.2506),
    "cube-and-log": (
        Scenario(
            [aoi(1, 0.55, weight=0.5, age_cost="power:3"), aoi(1, 0.75, weight=10, age_cost="log")]
        ),
        21.6043,
    ),
    "reliable-three": (
        Scenario([aoi(1, 1, age_cost=f) for f in ("power:2", "exponential:3", "power:4")]),
        44.2,
    ),
    "too-old": (
        Scenario([aoi(1, 0.7, age_cost="over:4"), aoi(1, 0.9, weight=2, age_cost="over:3")]),
        0.089147,
    ),
    "energy": (Scenario([aoi(1, 0.5, max_attempts=0.4)]), 3.2),
    "two-of-three": (
        Scenario([aoi(1, 0.9), aoi(1, 0.6, weight=2), aoi(1, 0.5)], capacity=2),
        7.7694,
    ),
    "limits": (
        Scenario([aoi(1, 0.8, weight=3), aoi(1, 0.6, min_throughput=0.25), aoi(1, 0.9, max_aoi=4)]),
        9.2633,
    ),
    "fading": (
        Scenario(
            [
                aoi(1, GilbertElliott(0.9, 0.2, 0.1, 0.2)),
                aoi(1, GilbertElliott(0.8, 0.4, 0.3, 0.3), weight=2),
            ]
        ),
        7.4894,
    ),
}
HEAVY_TWO = Scenario([aoi(0.5, 0.6), latency(0.34, 0.4, 30)])

COSTS = [
    "linear",
    "linear",
    "power:2",
    "power:0.5",
    "exponential:1.2",
    "log",
    "over:4",
    [0, 1, 1, 5],
]


def small_network(seed):
    rng = np.random.default_rng(seed)

    def number(low, high):
        return round(float(rng.uniform(low, high)), 2)

    def pick(*options):
        return options[rng.integers(len(options))]

    def channel():
        knowledge = pick("current", "previous", "feedback")
        fading = GilbertElliott(
            number(0.8, 1), number(0.1, 0.5), number(0.05, 0.4), number(0.2, 0.9), knowledge
        )
        return pick(number(0.5, 0.95), number(0.5, 0.95), 1, fading, fading)

    def any_user(kind):
        budget = pick(None, None, number(0.25, 0.6))
        if kind == "throughput":
            return throughput(number(0.05, 0.3), channel(), max_attempts=budget)
        if kind == "latency":
            source = pick(
                number(0.05, 0.2), Periodic(pick(4, 6)), OnOff(number(0.1, 0.4), 0.3, 0.2)
            )
            return latency(source, channel(), pick(None, number(2, 5)), max_attempts=budget)
        source = pick(1, 1, number(0.6, 0.9), Periodic(pick(2, 3)), OnOff(1, 0.3, 0.7))
        cost = pick(*COSTS)
        limit = float(aoi(1, 1, age_cost=cost).age_function([4, 5]).mean())
        more = pick({}, {}, {"min_throughput": number(0.1, 0.3)}, {"max_aoi": limit})
        return aoi(
            source, channel(), weight=number(0.5, 3), age_cost=cost, max_attempts=budget, **more
        )

    while True:
        kinds = ["aoi", pick("aoi", "latency"), *["throughput"] * rng.integers(3)]
        try:
            with warnings.catch_warnings(action="error"):
                return Scenario(list(map(any_user, kinds)), capacity=pick(1, 1, 2))
        except (InputError, Warning):
            continue
