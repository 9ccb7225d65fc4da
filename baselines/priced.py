"""Whittle and Max-Weight: two auctions for the slot, which differ in the AoI users' bids."""

from aoi_gym.baselines.auction import highest_bids
from aoi_gym.baselines.calibration import calibrate
from aoi_gym.baselines.drift import Drifts, tabulate_drifts
from aoi_gym.baselines.indices import Indices, no_indices, tabulate_indices
from aoi_gym.errors import check_whole
from aoi_gym.scenario import ScenarioLike
from aoi_gym.simulation.rules import RulePolicy


class MaxWeight(RulePolicy):
    """An AoI user bids the drop in its cost that a delivery brings, times how long that lasts."""

    default_name, rule = "max_weight", staticmethod(highest_bids)

    def __init__(
        self, scenario: ScenarioLike = "paper", *, seed: int = 0, calibration: int | None = None
    ) -> None:
        super().__init__(scenario, seed=seed)
        most = None if calibration is None else check_whole("calibration", calibration, 0)
        drifts = tabulate_drifts(self.scenario)
        calibrate(self, drifts, self._indices(drifts), most)

    def _indices(self, drifts: Drifts) -> Indices:
        return no_indices()


class Whittle(MaxWeight):
    """An AoI user bids its Whittle index: the most that it would pay for the slot if alone."""

    default_name = "whittle"

    def _indices(self, drifts: Drifts) -> Indices:
        return tabulate_indices(self.scenario, drifts)
