"""The policy `generalist`, and its kin from run folders."""

import warnings
from pathlib import Path

from aoi_gym.agents.archive import Archive, read_archive
from aoi_gym.agents.generalist.bidding import LearnedBids
from aoi_gym.agents.generalist.reach import far_outside
from aoi_gym.errors import AoIGymWarning
from aoi_gym.scenario import Scenario, ScenarioLike

WEIGHTS = Path(__file__).parents[1] / "weights" / "generalist.safetensors"


class Generalist(LearnedBids):
    """Bids with a neural network that was trained across generated networks."""

    def __init__(self, scenario: ScenarioLike = "paper", *, calibration: int | None = None) -> None:
        archive = read_archive(WEIGHTS, "install aoi-gym again")
        super().__init__(scenario, archive.arrays, calibration)
        warn_if_far(archive, self.scenario, self.name)


def warn_if_far(archive: Archive, scenario: Scenario, name: str) -> None:
    if found := far_outside(archive.note["reach"], scenario):
        warnings.warn(
            f"this network is far outside those that {name} was trained on: {'; '.join(found)}. "
            f"Compare it with whittle, or fine-tune it with aoi-gym train --from {name}",
            AoIGymWarning,
            stacklevel=4,
        )
