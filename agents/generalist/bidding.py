"""Some weights as a policy for one scenario."""

from typing import Any

import numpy as np

from aoi_gym.agents.archive import Arrays
from aoi_gym.agents.generalist.context import make_context, price_unit
from aoi_gym.agents.generalist.network import SEEN, specialise
from aoi_gym.agents.generalist.rule import FIRST_LAYER, NOTES, SCORER, Bidders, learned_bids
from aoi_gym.pricing.calibration import PricedPolicy
from aoi_gym.pricing.market import MarketState
from aoi_gym.pricing.prices import Prices
from aoi_gym.scenario import ScenarioLike


class LearnedBids(PricedPolicy):
    default_name, rule, notes_type = "generalist", staticmethod(learned_bids), NOTES

    def __init__(
        self,
        scenario: ScenarioLike,
        weights: Arrays,
        calibration: int | None = None,
        *,
        bounded: bool = True,
    ) -> None:
        """Unless it is `bounded`, the network also sees contexts that are new to it."""
        super().__init__(scenario, 0, calibration)
        self.weights, self._limits = weights, weights.get(SEEN) if bounded else None
        self.curve: list[dict[str, Any]] = []  # of its training, if that was on this scenario
        self.calibrate()

    def parameters_for(self, prices: Prices, state: MarketState) -> Bidders:
        market, first = self.market, self.weights["scorer.first"]
        self.context = make_context(market, self.means, state)
        if self._limits is not None:
            self.context = self.context.clip(*self._limits)
        first_layers, scorers = (
            np.zeros(len(first), FIRST_LAYER),
            np.zeros(len(self.context), SCORER),
        )
        first_layers["weights"] = first
        for name, part in specialise(self.weights, self.context).items():
            scorers[name] = part
        scorers["usual_level"] = self.scenario.plan.interval + market.is_queue * self.means.level
        return Bidders(
            prices,
            self.drifts,
            first_layers,
            scorers,
            1 / price_unit(self.scenario, state),
            1 + float(state.work.sum()),
            max(float(market.is_aged.sum()), 1.0),
        )
