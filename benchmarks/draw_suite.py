"""Draw the networks of a new version of the suite: python benchmarks/draw_suite.py FOLDER

For each family and size it takes the first seed whose network shows the family's feature and, if it
is small, has an exact optimum within seconds. No policy is run. A network that version 1 has keeps
its file and its optimum.
"""

import itertools
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from aoi_gym import GilbertElliott, Scenario, User, compute_bounds, generate_scenario
from aoi_gym.bounds.summary import Bounds, find_bounds
from aoi_gym.experiments.suite.networks import load_networks
from aoi_gym.scenario.generator import ARM_FAMILIES
from aoi_gym.scenario.loading import save_scenario
from aoi_gym.simulation.run_length import REPLICAS, make_run_length
from aoi_gym.storage import read_json, refuse_existing, write_json

SMALL = 4  # users
KEPT = {network.name: network for network in load_networks(version=1)}
SIZES = {"multichannel": (3, 4, 10), "large": (30, 40, 50)}
SIZES_WITH_ARMS, USUAL_SIZES = (2, 8), (2, 3, 10)
# A family, a seed, its network and bounds, and the length of a run.
Drawn = tuple[str, int | None, Scenario, Bounds, dict[str, int]]


def some_user(test: Callable[[User], Any]) -> Callable[[Scenario], bool]:
    return lambda scenario: any(map(test, scenario.users))


FEATURES: dict[str, Callable[[Scenario], bool]] = {
    "paper": lambda scenario: bool(scenario.constraints),
    "heavy-load": lambda scenario: scenario.load > 0.75,
    "tight-limits": some_user(lambda user: user.max_latency),
    "rare-packets": some_user(lambda user: user.max_latency and user.mean_arrival <= 0.05),
    "fading": some_user(lambda user: isinstance(user.success, GilbertElliott)),
    "hidden": some_user(lambda user: user.is_hidden),
    "nonlinear": some_user(lambda user: user.age_cost != "linear"),
    "energy": some_user(lambda user: user.max_attempts),
    "multichannel": lambda scenario: scenario.capacity > 1,
    "large": lambda scenario: True,
}


def draw(family: str, users: int) -> tuple[int | None, Scenario, Bounds]:
    if kept := KEPT.get(f"{family}-{users}"):
        bounds = Bounds(kept.reference, multipliers=kept.multipliers)
        if kept.reference_kind == "bound":
            bounds = find_bounds(kept.scenario, optimum=False, progress=False)
        return kept.generator_seed, kept.scenario, bounds
    for seed in itertools.count():
        scenario = generate_scenario(seed, family, users=users, purpose="suite")
        if family in ARM_FAMILIES or FEATURES[family](scenario):
            bounds = compute_bounds(scenario, quick=True)
            if bounds.optimum or (users > SMALL and bounds.lower_bound):
                break
    return seed, scenario, bounds


def lengths(scenario: Scenario) -> dict[str, int]:
    """At least an evaluation's defaults, and more where slots are cheap."""
    usual, users = make_run_length(scenario), len(scenario.users)
    least = 1_500_000 if users <= SMALL else 1_000_000 if users <= 10 else 400_000
    return {"slots": REPLICAS * max(usual.slots, least), "warmup": max(usual.warmup, 100_000)}


def draw_all() -> Iterator[Drawn]:
    for family in (*FEATURES, *ARM_FAMILIES):
        for users in SIZES.get(family, USUAL_SIZES if family in FEATURES else SIZES_WITH_ARMS):
            seed, scenario, bounds = draw(family, users)
            yield family, seed, scenario, bounds, lengths(scenario)


def save(scenario: Scenario, path: Path) -> None:
    """Name each ready-made arm with its options, as its tables would take megabytes."""
    save_scenario(scenario, path)
    shutil.rmtree(path.parent / "arms", ignore_errors=True)
    document = read_json(path)
    for fields, user in zip(document["users"], scenario.users, strict=True):
        if user.arm:
            fields |= {"arm": user.arm.name.partition(":")[0], **user.arm.options}
    write_json(path, document)


def write(folder: Path, networks: Iterable[Drawn]) -> None:
    refuse_existing(folder, overwrite=False, flags="an empty folder")
    index, multipliers = [], {}
    for family, seed, scenario, bounds, run_length in networks:
        name = f"{family}-{len(scenario.users)}"
        entry: dict[str, Any] = {"name": name, "family": family, "generator_seed": seed}
        if name in KEPT and scenario == KEPT[name].scenario:
            entry["folder"] = KEPT[name].path.parent.name
        else:
            save(replace(scenario, name=name), folder / f"{name}.json")
        entry["reference"] = float(f"{bounds.optimum or bounds.lower_bound:.6g}")
        entry["reference_kind"] = "optimum" if bounds.optimum else "bound"
        index.append(entry | run_length)
        multipliers[name] = [float(f"{value:.6g}") for value in bounds.multipliers]
        print(*index[-1].values(), flush=True)
    write_json(folder / "index.json", {"networks": index})
    write_json(folder.with_name(f"{folder.name}-multipliers.json"), {"networks": multipliers})


if __name__ == "__main__":
    write(Path(sys.argv[1]), draw_all())
