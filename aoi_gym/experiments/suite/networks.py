"""The suite's networks and their reference costs, kept as files so that they never move."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from aoi_gym.errors import InputError, check_choice, check_whole, quote
from aoi_gym.scenario import Scenario, load_scenario
from aoi_gym.storage import read_json

DEFAULT, LEARNING = TRACKS = "default", "learning"
VERSIONS = {DEFAULT: (1, 2), LEARNING: (1,)}
_TOLERANCE = 0.002  # two solves, each within 0.1% at worst


@dataclass(frozen=True)
class SuiteNetwork:
    name: str
    family: str
    generator_seed: int | None  # None for the paper's own network
    reference: float  # no policy that meets the constraints costs less
    reference_kind: Literal["optimum", "bound"]
    slots: int  # measured, over all replicas
    warmup: int  # of each replica
    path: Path
    multipliers: tuple[float, ...]  # of the reference: one for each constraint

    @functools.cached_property
    def scenario(self) -> Scenario:
        return load_scenario(self.path)

    def recompute_reference(self) -> float | None:
        from aoi_gym.bounds.summary import find_bounds  # listing the networks needs no solver

        is_exact = self.reference_kind == "optimum"
        bounds = find_bounds(self.scenario, optimum=is_exact, progress=False)
        return bounds.optimum if is_exact else bounds.lower_bound

    def finding(self, recomputed: float | None) -> str:
        """Judge the stored reference. A stored bound still holds if today's is higher."""
        change = (recomputed or 0) / self.reference - 1
        if abs(change) <= _TOLERANCE:
            return "agrees"
        return "holds" if self.reference_kind == "bound" and change > 0 else "differs"


def load_networks(
    families: str | Iterable[str] | None = None, version: int = 1, track: str = DEFAULT
) -> list[SuiteNetwork]:
    """The networks of these families, or of all, in the suite's order."""
    check_choice("track", track, TRACKS)
    if check_whole("version", version, 1) not in VERSIONS[track]:
        known = ", ".join(map(str, VERSIONS[track]))
        name = "suite" if track == DEFAULT else f"{track} track"
        raise InputError(f"the {name} has no version {version}; choose from {known}", "version")
    folder = Path(__file__).parent / f"v{int(version)}-{track}".removesuffix(f"-{DEFAULT}")
    multipliers = read_json(folder.with_name(f"{folder.name}-multipliers.json"))["networks"]
    networks = [
        SuiteNetwork(
            path=folder.with_name(entry.pop("folder", folder.name)) / f"{entry['name']}.json",
            **entry,
            multipliers=tuple(multipliers[entry["name"]]),
        )
        for entry in read_json(folder / "index.json")["networks"]
    ]
    if families is None:
        return networks
    if not isinstance(families, Iterable):
        raise InputError(f"families must be a name or a list, not {quote(families)}", "families")
    wanted = [families] if isinstance(families, str) else list(families)
    if not wanted:
        raise InputError("families is empty; name one, or leave it out to get all", "families")
    for family in wanted:
        check_choice("family", family, dict.fromkeys(network.family for network in networks))
    return [network for network in networks if network.family in wanted]
