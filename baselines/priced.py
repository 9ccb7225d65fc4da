"""Whittle and Max-Weight: two auctions for the slot, which differ in the AoI users' bids."""

import numpy as np

from aoi_gym.baselines.auction import Auction, highest_bids
from aoi_gym.baselines.indices import Indices, no_indices, tabulate_indices
from aoi_gym.baselines.trials import try_factors
from aoi_gym.pricing.calibration import PricedPolicy
from aoi_gym.pricing.market import MarketState
from aoi_gym.pricing.prices import Prices
from aoi_gym.scenario import ScenarioLike


class MaxWeight(PricedPolicy):
    """An AoI user bids the drop in its cost that a delivery brings, times how long that lasts."""

    default_name, rule = "max_weight", staticmethod(highest_bids)

    def __init__(
        self, scenario: ScenarioLike = "paper", *, seed: int = 0, calibration: int | None = None
    ) -> None:
        super().__init__(scenario, seed, calibration)
        self.indices, self.factors = self._indices(), np.ones(len(self.scenario.users))
        self.calibrate()
        if try_factors(self, self.factors):
            self.calibrate()

    def parameters_for(self, prices: Prices, state: MarketState) -> Auction:
        return Auction(prices, self.drifts, self.indices, self.factors)

    def _indices(self) -> Indices:
        return no_indices()


class Whittle(MaxWeight):
    """An AoI user bids its Whittle index: the most that it would pay for the slot if alone."""

    default_name = "whittle"

    def _indices(self) -> Indices:
        return tabulate_indices(self.scenario, self.drifts)
