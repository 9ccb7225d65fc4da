"""The policy `whittle`: Max-Weight, with the bids that lagrangian/whittle_index.py computes."""

from aoi_gym.baselines.max_weight import MaxWeight, is_clear
from aoi_gym.lagrangian.arm_bids import tabulate_bids
from aoi_gym.lagrangian.whittle_index import Indices, tabulate_indices
from aoi_gym.scenario import User

_MOST_STATES = 5000  # beyond this, an arm's index takes minutes


class Whittle(MaxWeight):
    """An AoI user or an arm bids its Whittle index: the most that it would pay, if alone."""

    default_name = "whittle"
    _limits_bid_gains: bool | None = None  # until a trial has decided

    def _indices(self) -> Indices:
        return tabulate_indices(self.scenario, self.closed_forms)

    def _why_no_index(self, user: User) -> str:
        if user.arm and len(user.arm.table.states) > _MOST_STATES:
            return f"the arm has over {_MOST_STATES:,} states"
        is_worse = user.arm_limits and self._limits_bid_gains
        return "that kept its limits more cheaply in a trial" if is_worse else ""

    def _tabulate_arms(self) -> None:
        """An index with limits rests on their multipliers, and among few users can mislead."""
        scenario, names = self.scenario, dict[str, list[str]]()
        has_limits = any(user.arm_limits for user in scenario.users)
        if self._limits_bid_gains is None and has_limits and self._can_try():
            costs = []
            for choice in (False, True):
                self._limits_bid_gains = choice
                self._tabulate_arms()
                self._rebuild(self.most_slots)
                costs.append(self._trial())
            self._limits_bid_gains = is_clear(costs[0] - costs[1])
        self._arm_bids, indexed = tabulate_bids(
            scenario, self.means.multipliers, lambda user: not self._why_no_index(user)
        )
        for position in sorted(scenario.plan.arms):
            why = self._why_no_index(user := scenario.users[position]) or "the arm is not indexable"
            gain = f"the gain at the relaxation's prices, as {why}"
            names.setdefault("the Whittle index" if position in indexed else gain, []).append(
                user.name
            )
        self.remarks = tuple(
            f"for {', '.join(own) if len(own) <= 4 else f'{len(own):,} arms'}, it bids {bid}"
            for bid, own in names.items()
        )
