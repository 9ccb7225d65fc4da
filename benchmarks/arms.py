"""Measure policies on arms against the optimum: arms.py whittle [PURPOSE], or arms.py ppo|dqn.

`whittle` takes the first 30 generated networks that have an optimum within seconds. The agents
train with their defaults on each ready-made arm's network, or on those named next as NAME:SEED.
"""

import itertools
import sys
import tempfile
import time
import warnings
from typing import Any

import numpy as np

import aoi_gym
from aoi_gym import Scenario, User, arms

_NETWORKS = 30


def network(name: str) -> Scenario:
    """A ready-made arm's preset, or two of it beside each other."""
    if name in aoi_gym.PRESETS:
        return aoi_gym.load_scenario(name)
    users: dict[str, list[dict[str, Any]]] = {
        "harq": [
            {"arm": arms.harq, "at_most": {"sent": 0.4}},
            {"arm": arms.harq(loss=0.5, decay=0.5), "weight": 2},
        ],
        "long_update": [
            {"arm": arms.long_update(max_age=30)},
            {"arm": arms.long_update(parts=2, success=0.7, max_age=25), "weight": 2},
        ],
        "query": [
            {"arm": arms.query(transmission_cost=0.5)},
            {"arm": arms.query(period=3, success=0.5), "weight": 2},
        ],
    }
    return Scenario([User("arm", **user) for user in users[name]], name)


def draw_arm(rng: np.random.Generator) -> User:
    success, weight = rng.uniform(0.5, 1), np.exp(rng.uniform(-1, 1))
    name, small = rng.choice(arms.__all__), int(rng.integers(2, 5))
    own: dict[str, dict[str, Any]] = {
        "battery": {"harvest": rng.uniform(0.15, 0.6), "size": small},
        "harq": {"loss": 1.3 - success, "decay": rng.uniform(0.2, 0.7)},
        "aoii": {"stay": rng.uniform(0.6, 0.95), "values": small},
        "deadline": {"arrival": rng.uniform(0.1, 0.3), "slots": small + 1},
        "long_update": {"parts": 2},
        "query": {"period": small + 1, "jitter": int(rng.integers(2))},
    }
    options = own[name] | {"transmission_cost": rng.choice([0, 0, 0.5])}
    options |= {} if name == "harq" else {"success": success}
    options |= {} if name == "deadline" else {"max_age": 24}
    arm, is_limited = getattr(arms, name)(**options), rng.random() < 0.4
    if name != "deadline":
        limits = {"sent": rng.uniform(0.15, 0.4)} if is_limited else None
        return User("arm", arm=arm, weight=weight, at_most=limits)
    if is_limited:
        return User("arm", arm=arm, weight=0, at_most={"late": rng.uniform(0.05, 0.2)})
    return User("arm", arm=arm, weight=10 * weight)


def draw_built_in(rng: np.random.Generator) -> User:
    success, rate = rng.uniform(0.5, 1), rng.uniform(0.05, 0.2)
    choices: list[dict[str, Any]] = [
        {"kind": "aoi", "arrival": 1},
        {"kind": "aoi", "arrival": rng.uniform(0.5, 1), "max_attempts": 2 * rate + 0.1},
        {"kind": "latency", "arrival": rate},
        {"kind": "latency", "arrival": rate, "max_latency": rng.uniform(2, 4) / success},
        {"kind": "throughput", "min_throughput": rate},
    ]
    return User(success=success, **choices[rng.integers(len(choices))])


def draw(seed: int, purpose: str) -> Scenario:
    rng = np.random.default_rng([seed, *purpose.encode()])
    users = [draw_arm(rng), draw_built_in(rng)]
    users += [(draw_arm, draw_built_in)[rng.integers(2)](rng) for _ in range(rng.integers(2))]
    return Scenario(users, f"{purpose}-{seed}", capacity=int(rng.integers(1, len(users))))


def whittle(purpose: str = "report") -> None:
    gaps: list[Any] = []
    for seed in itertools.count():
        try:
            scenario = draw(seed, purpose)
        except aoi_gym.InputError:  # its limits cannot hold
            continue
        bounds = aoi_gym.compute_bounds(scenario, quick=True)
        if not bounds.optimum:
            print(scenario.name, bounds.note or "it has only limits")
            continue
        result = aoi_gym.evaluate(scenario, "whittle", threads=1)["whittle"]
        gaps.append(result.gap if result.constraints_met else np.inf)
        kinds = [
            user.arm.name.partition(":")[0] if user.arm else user.kind for user in scenario.users
        ]
        shape = f"K={scenario.capacity}, {len(scenario.constraints)} limits"
        ratio = f"bound/optimum {(bounds.lower_bound or 0) / bounds.optimum:.4f}"
        print(scenario.name, *kinds, shape, ratio, f"gap {gaps[-1]:+.2%}", flush=True)
        if len(gaps) == _NETWORKS:
            break
    print(f"median {np.median(gaps):.2%}, worst {np.max(gaps):.2%}")


def train(algo: str, *cases: str) -> None:
    for case in cases or [f"{name}:{seed}" for seed in range(3) for name in arms.__all__]:
        (name, seed), start = case.split(":"), time.process_time()
        with tempfile.TemporaryDirectory() as folder:
            aoi_gym.train(network(name), algo, seed=int(seed), out=folder, progress=False)
            seconds = time.process_time() - start
            result = aoi_gym.evaluate(None, {algo: folder}, optimum=True, threads=1)[algo]
        gap = "none" if result.gap is None else f"{result.gap:+.2%} to the {result.gap_to}"
        print(algo, case, f"gap {gap}, met {result.constraints_met}, {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", aoi_gym.AoIGymWarning)
    whittle(*sys.argv[2:]) if sys.argv[1] == "whittle" else train(*sys.argv[1:])
