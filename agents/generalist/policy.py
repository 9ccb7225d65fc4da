"""The policy `generalist`: learned bids, from the shipped weights or from a run folder's."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.agents.archive import Archive, Arrays, read_archive
from aoi_gym.agents.generalist.features import far_outside, make_context, price_unit
from aoi_gym.agents.generalist.hypernetwork import SEEN, specialise
from aoi_gym.agents.generalist.scorer import LAYER, POLICY_STATE, SCORER, Bidders, learned_bids
from aoi_gym.errors import AoIGymWarning
from aoi_gym.lagrangian.calibration import LagrangianPolicy
from aoi_gym.lagrangian.fluid_model import FluidSolution
from aoi_gym.scenario import Scenario, ScenarioLike

WEIGHTS = Path(__file__).parents[1] / "weights" / "generalist.safetensors"


class LearnedBids(LagrangianPolicy):
    default_name, rule, state_type = "generalist", staticmethod(learned_bids), POLICY_STATE
    no_arms = "it was trained on the built-in users alone"

    def __init__(
        self,
        scenario: ScenarioLike,
        weights: Arrays,
        calibration: int | None = None,
        *,
        bounded: bool = True,
    ) -> None:
        """Unless it is `bounded`, the hypernetwork also sees contexts that are new to it."""
        super().__init__(scenario, 0, calibration)
        self.weights, self._limits = weights, weights.get(SEEN) if bounded else None
        self.curve: list[dict[str, Any]] = []  # of its training, if that was on this scenario
        self.calibrate()

    def parameters_for(self, solution: FluidSolution) -> Bidders:
        fluid, first = self.fluid, self.weights["scorer.first"]
        self.context = make_context(fluid, self.means, solution)
        if self._limits is not None:
            self.context = self.context.clip(*self._limits)
        first_layers, scorers = np.zeros(len(first), LAYER), np.zeros(len(self.context), SCORER)
        first_layers["weights"] = first
        for name, part in specialise(self.weights, self.context).items():
            scorers[name] = part
        scorers["usual_level"] = self.scenario.plan.interval + fluid.is_queue * self.means.level
        return Bidders(
            self.prices,
            first_layers,
            scorers,
            1 / price_unit(self.scenario, solution),
            1 + float(solution.work.sum()),
            max(float(fluid.is_aoi.sum()), 1.0),
        )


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
