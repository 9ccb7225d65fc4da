"""Calibration of Lagrange multipliers in a short seeded simulation, and the Lagrangian cost.

A multiplier that follows its debt closely wanders, and that costs most under heavy load. So it is
first found here, with a step size that falls, and afterwards only corrected slowly.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_gym.dynamics.rng import Purpose, stream_keys
from aoi_gym.dynamics.state import Records, record_type
from aoi_gym.errors import check_whole
from aoi_gym.lagrangian.closed_form_index import tabulate_closed_forms
from aoi_gym.lagrangian.delivery_value import PRICE_FIELDS, Prices
from aoi_gym.lagrangian.fluid_model import FluidModel, FluidSolution, Means
from aoi_gym.lagrangian.step_sizes import plan_step_sizes
from aoi_gym.policy.base import RulePolicy
from aoi_gym.scenario import ScenarioLike
from aoi_gym.scenario.estimates.plan import Floats
from aoi_gym.simulation.replicas import Replicas

_FIRST_SLOTS, _LEAST_SLOTS, _MOST_SLOTS = 1000, 200_000, 8_000_000
_MOST_USER_SLOTS = 50_000_000  # about a second
SETTLINGS = 8  # of the slowest multiplier
_SAMPLES = 32  # of the multipliers, in each round
_PRIOR_ATTEMPTS = 50  # that the last round's success counts for
_TALLIED = {"per_arrival": "arrivals", "per_delivery": "deliveries", "per_attempt": "transmissions"}


def seeded_run(
    policy: RulePolicy, seed: int, replicas: int = 1, purpose: Purpose = Purpose.CALIBRATION
) -> Replicas:
    keys = stream_keys(seed, 2 * replicas, purpose).reshape(-1, 2)
    return Replicas(policy.scenario, policy, keys)


def time_average(run: Replicas, slots: int, read: Callable[[Records], Floats]) -> Floats:
    """Play one round of a calibration, and average what `read` finds in the policy's state."""
    total = np.zeros(1)
    for _ in range(_SAMPLES):
        run.play(max(slots // _SAMPLES, 1))
        total = total + read(run.memory.policy_state[0])
    return total / _SAMPLES


class LagrangianPolicy(RulePolicy):
    """A rule that reads `Prices`. A subclass gives `parameters_for`, and calls `calibrate`."""

    state_type = record_type(**PRICE_FIELDS)  # or a type with more fields

    def __init__(self, scenario: ScenarioLike, seed: int, calibration: int | None = None) -> None:
        super().__init__(scenario, seed=seed)
        self.most_slots = min(_MOST_USER_SLOTS // len(self.scenario.users), _MOST_SLOTS)
        if calibration is not None:
            self.most_slots = check_whole("calibration", calibration, 0)
        self.closed_forms = tabulate_closed_forms(self.scenario)
        self.fluid = FluidModel(self.scenario, self.network)
        self.means = self.fluid.guess()

    def parameters_for(self, solution: FluidSolution) -> tuple[Any, ...]:
        raise NotImplementedError

    def calibrate(self) -> None:
        """Set `means`, the parameters and the initial state. Each round is twice the last."""
        played = slots = _FIRST_SLOTS
        needed = self._rebuild(played)
        run = seeded_run(self, 0)
        while played < needed and played + slots <= self.most_slots:
            self.means = self._measure(run, slots)
            played, slots = played + slots, 2 * slots
            needed = self._rebuild(played)
            run.memory.policy_state[0], run.memory.turns["slot"] = self.initial_state, 0

    def lagrangian(
        self, run: Replicas, slots: int, multipliers: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Play, and return the two terms of each replica's Lagrangian cost, summed over the slots.

        They are the cost, and the shortfalls at their multipliers, where slack counts against them.
        """
        tallies, fluid = run.accumulators.tallies, self.fluid
        multipliers = self.means.multipliers if multipliers is None else multipliers
        run.accumulators.clear()
        run.play(slots)
        of_arms = fluid.rows["column"] >= 0
        charges = self._levels(tallies) @ fluid.prices(multipliers * ~of_arms, "per_level")
        rows, prices = fluid.rows[of_arms], (multipliers * fluid.rows["per_level"])[of_arms]
        charges += run.accumulators.measures[:, rows["user"], rows["column"]] @ prices
        for event, count in _TALLIED.items():
            charges += tallies[count] @ fluid.prices(multipliers, event)
        charges += slots * fluid.prices(multipliers, "per_slot").sum()
        return self._levels(tallies) @ fluid.specs["unit_cost"], charges

    def _levels(self, tallies: Records) -> Floats:
        """Each user's summed f(AoI) or backlog."""
        field = "level" if self.scenario.is_paper_problem else "age_cost"
        return np.asarray(tallies[field], np.float64)

    def _rebuild(self, played: int) -> float:
        """Build the rule around the means, and return the slots that calibration needs."""
        solution = self.fluid.solve(self.means)
        steps, debts, settling = plan_step_sizes(self.fluid, self.means, solution)
        queues, price, shares = solution.queues, solution.price, solution.shares
        self.prices = Prices(steps, self.closed_forms, queues, price, shares, float(played))
        self.parameters = self.parameters_for(solution)
        self.initial_state = np.zeros(max(len(debts), len(self.scenario.users)), self.state_type)
        self.initial_state["debt"][: len(debts)] = debts
        return max(SETTLINGS * settling, _LEAST_SLOTS) if len(debts) or len(queues) else 0

    def _measure(self, run: Replicas, slots: int) -> Means:
        tallies, rows, powers = run.accumulators.tallies[0], self.fluid.rows, self.fluid.powers
        tallies.fill(0)
        ratios = time_average(run, slots, lambda state: state["debt"][: len(rows)] ** powers)
        seen = tallies["deliveries"] + _PRIOR_ATTEMPTS * self.means.success
        seen /= tallies["chosen"] + _PRIOR_ATTEMPTS
        return Means(
            # A limit that cannot be met would raise its multiplier without end.
            np.minimum(self.prices.step_sizes["scale"] * ratios, 1e9 * rows["base_price"]),
            self._levels(tallies) / slots,
            np.where(self.fluid.specs["channel"] > 0, seen, self.means.success),
        )
