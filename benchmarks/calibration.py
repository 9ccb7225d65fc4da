"""Check default evaluations against closed forms: python benchmarks/calibration.py [RUNS].

A run is sound if its interval covers the true mean or it warns. The exit code is 1 after a miss.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np

import aoi_gym
from aoi_gym import Scenario, Trace, User
from aoi_gym.simulation.statistics import Result

LOADS = (0.5, 0.8, 0.95, 0.99, 0.9975)
QUIET_LOAD = 0.95  # up to here, no run may warn
SUCCESS = 0.8


def runs(
    scenario: Scenario, policy: str, count: int, slots: int | None = None
) -> Iterator[tuple[Result, bool]]:
    """Yield each seed's result, and whether it came with a warning."""
    for seed in range(count):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", aoi_gym.AoIGymWarning)
            comparison = aoi_gym.evaluate(
                scenario, policy, slots=slots, seed=seed, threads=1, optimum=False
            )
        yield comparison.results[0], bool(caught)


def check_means(
    label: str, user: User, truth: float, count: int, slots: int | None, may_warn: bool
) -> bool:
    """One user alone is served whenever it has a packet."""
    covered = warned = sound = unstable = unknown = 0
    for result, warns in runs(Scenario([user]), "round_robin", count, slots):
        covers = result.cost is not None and abs(result.cost - truth) <= (result.cost_ci95 or 0)
        covered, warned, sound = covered + covers, warned + warns, sound + (covers or warns)
        unstable, unknown = unstable + (result.stable is False), unknown + (result.stable is None)
    print(
        f"{label:30} of {count}: {covered} cover, {warned} warn, {sound} do either; "
        f"{unstable} unstable, {unknown} unknown",
        flush=True,
    )
    return sound >= 0.9 * count and not unstable and (may_warn or not warned)


def check_queue(load: float, count: int, slots: int | None = None) -> bool:
    arrival = load * SUCCESS
    user = User("latency", arrival=arrival, success=SUCCESS)
    label = f"load {load}" + (f", {slots:,} slots" if slots else "")
    truth = (1 - arrival) / (SUCCESS - arrival)
    return check_means(label, user, truth, count, slots, load > QUIET_LOAD)


def check_outage(count: int) -> bool:
    """A queue fills during an outage of G slots and then drains; packets wait G/2 on average."""
    length, gap, arrival = 400_000, 60_000, 0.42
    user = User("latency", arrival=arrival, success=Trace(np.arange(length) >= gap))
    truth = 1 + gap * (gap + 1) / (2 * (1 - arrival) * length)
    return check_means("a trace with one long outage", user, truth, count, None, False)


def check_limits(count: int) -> bool:
    """Under πRD each of twenty queues has a mean latency of exactly its limit."""
    users = [User("latency", arrival=0.01, success=SUCCESS, max_latency=40)] * 20
    results = [result for result, _ in runs(Scenario(users), "pi_rd", count, 1_000_000)]
    broken = sum(result.constraints_met is False for result in results)
    print(f"{'twenty users at their limits':30} of {count}: {broken} broken", flush=True)
    return broken <= 0.05 * count


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    passed = [check_limits(count), check_outage(max(count // 5, 1))]
    passed += [check_queue(LOADS[-1], count, 1_000_000)]
    passed += [check_queue(load, count) for load in LOADS]
    print("all targets met" if all(passed) else "a target was missed")
    sys.exit(not all(passed))
