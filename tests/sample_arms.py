"""Arms for the tests, and networks of them whose optima independent solvers found."""

from typing import NamedTuple

import aoi_gym
from aoi_gym import Scenario, User, arms
from helpers import aoi, latency


class Age(NamedTuple):
    aoi: int = 1


@aoi_gym.arm(start=Age())
def fresh(state, action, chance, success=0.7, cap=30):
    older = Age(min(cap, state.aoi + 1))
    return Age() if action and chance(success) else older, state.aoi


@aoi_gym.arm(start=0)
def one_packet(left, action, chance):
    """Unlike `arms.deadline`, it takes no new packet while one waits."""
    if action > left:
        return None
    is_sent = action and chance(0.7)
    if left > 1 and not is_sent:
        return left - 1, {"cost": 0}
    missed = left == 1 and not is_sent
    return 4 * chance(0.3), {"cost": missed, "missed": missed}


def of(arm, **more):
    return User("arm", arm=arm, **more)


battery, harq = arms.battery(harvest=0.25, size=3, max_age=24), arms.harq(loss=0.7, max_age=24)
aoii = arms.aoii(stay=0.7, max_age=25)
# From value iteration on the joint states, which an LP confirmed.
OPTIMA = {
    "battery": ([of(battery)], 3.7195),
    "batteries": ([of(battery), of(battery(success=0.6, harvest=0.5, size=2), weight=2)], 9.7141),
    "harq": ([of(harq, at_most={"sent": 0.4})], 3.7006),
    "harqs": ([of(harq), of(harq(loss=0.5, decay=0.5), weight=2)], 8.9759),
    "aoii": (
        [
            of(aoii),
            of(aoii(stay=0.9, values=8, success=0.5), weight=2),
            of(aoii(stay=0.6, values=2, success=0.9)),
        ],
        2.5466,
    ),
    "deadline": ([of(one_packet, weight=0, at_most={"missed": 0.01}), of(fresh)], 1.8242),
    "long": ([of(arms.long_update(max_age=20), weight=3), of(fresh(success=0.9, cap=20))], 20.4087),
}
# Several ways and two limits on one arm, beside built-in users, with two users a slot.
MIXED = Scenario(
    [
        of(harq, at_most={"sent": 0.3}, at_least={"sent": 0.1}),
        aoi(0.7, 0.8),
        of(battery),
        latency(0.2, 0.8, 3),
    ],
    capacity=2,
)
