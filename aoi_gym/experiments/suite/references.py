"""Computing the stored references again."""

from collections.abc import Sequence
from typing import NamedTuple

from aoi_gym.bounds.summary import find_bounds
from aoi_gym.experiments.suite.networks import SuiteNetwork
from aoi_gym.terminal import progress_bar

TOLERANCE = 0.002  # two solves, each within 0.1% at worst


class Recomputed(NamedTuple):
    network: SuiteNetwork
    value: float | None

    @property
    def change(self) -> float | None:
        return None if self.value is None else self.value / self.network.reference - 1

    @property
    def finding(self) -> str:
        """A stored bound still holds if today's is higher."""
        if self.change is not None and abs(self.change) <= TOLERANCE:
            return "agrees"
        is_tighter = self.network.reference_kind == "bound" and (self.change or 0) > 0
        return "holds" if is_tighter else "differs"


def recompute(networks: Sequence[SuiteNetwork], progress: bool = False) -> list[Recomputed]:
    found = []
    with progress_bar("references", len(networks), progress) as advance:
        for network in networks:
            is_exact = network.reference_kind == "optimum"
            bounds = find_bounds(network.scenario, optimum=is_exact, progress=False)
            found.append(Recomputed(network, bounds.optimum if is_exact else bounds.lower_bound))
            advance(len(found))
    return found
