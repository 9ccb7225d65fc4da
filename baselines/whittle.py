"""The policy `whittle`: Max-Weight, with the bids that lagrangian/whittle_index.py computes."""

from aoi_gym.baselines.max_weight import MaxWeight
from aoi_gym.lagrangian.arm_bids import MOST_STATES
from aoi_gym.lagrangian.whittle_index import Indices, tabulate_indices


class Whittle(MaxWeight):
    """An AoI user or an arm bids its Whittle index: the most that it would pay, if alone."""

    default_name = "whittle"
    _indexed_states = MOST_STATES

    def _indices(self) -> Indices:
        return tabulate_indices(self.scenario, self.closed_forms)
