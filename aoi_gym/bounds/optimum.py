"""The exact optimum: the occupation-measure LP, solved by column generation.

Each column is a deterministic policy, found by value iteration at the master LP's dual prices.
All throughput users together are one constraint: the arms must leave them their share of the slots.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from aoi_gym.bounds import truncation
from aoi_gym.bounds.arm import build_arm, tabulate, terms_of
from aoi_gym.bounds.product import Actions, ProductMDP
from aoi_gym.bounds.truncation import MAX_STATES, QUICK_STATES, Cuts, count_states, widened
from aoi_gym.errors import NotApplicableError
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.planning import Floats, column

_MAX_ARMS = 20
_MAX_COLUMNS = 400


@dataclass(frozen=True)
class Optimum:
    cost: float
    edge_probability: float  # that any counter stands at its cut, at most
    cuts: Cuts
    actions: Actions  # (policies, states), the most used policy first
    occupancy: Floats  # (policies, states); each policy is followed in proportion to this
    work: int  # that solving took


class _Column(NamedTuple):
    actions: Actions
    cost: float
    shortfall: Floats  # of each row, as a share of its limit


def estimated_states(scenario: Scenario) -> float:
    """The size of the first LP that `solve_optimum` would try."""
    if len(truncation.with_arms(scenario)) > _MAX_ARMS:
        return np.inf
    return float(count_states(truncation.first_cuts(scenario)[0]))


@functools.lru_cache(maxsize=2)
def solve_optimum(scenario: Scenario) -> Optimum:
    """Solve, and widen the cuts until their edges are rare. Raises `NotApplicableError`."""
    if not scenario.is_memoryless:
        raise NotApplicableError("the exact optimum assumes Bernoulli channels and arrivals")
    if problem := scenario.unreachable_latency():
        raise NotApplicableError(f"there is no optimum: {problem}")
    states = estimated_states(scenario)
    if states <= MAX_STATES:
        cuts, target = truncation.first_cuts(scenario)
        prices, work = None, 0
        while (states := count_states(cuts)) <= MAX_STATES:
            master = _Master(scenario, cuts, prices)
            optimum, edges = master.solve()
            work += optimum.work
            wider = {n: widened(scenario.users[n], cuts[n], edges[n], target) for n in cuts}
            is_close = optimum.edge_probability < 1e-5 and count_states(wider) > QUICK_STATES
            if wider == cuts or is_close:
                return replace(optimum, work=work)
            cuts, prices = wider, master.prices
    size = f"about {states:.1e}" if states < np.inf else "far more"
    raise NotApplicableError(
        f"the network is too large for the exact optimum: it needs {size} states, "
        f"and the limit is {MAX_STATES:,}"
    )


class _Master:
    """The LP over mixtures of policies. Row 0 is the slots, and the arms' constraints follow."""

    def __init__(self, scenario: Scenario, cuts: Cuts, prices: Floats | None) -> None:
        users, plan, table = scenario.users, scenario.plan, scenario.constraints
        tables = [tabulate(build_arm(users[n], cut[0]), cut[1]) for n, cut in cuts.items()]
        self._mdp, self._cuts = ProductMDP(tables), cuts
        rows = [number for number, row in enumerate(table) if row.user in cuts]
        sizes = np.array([1, scenario.spare_share, *(table[n].unit * table[n].limit for n in rows)])
        self._guess = sizes[1:] * [plan.slot_price, *(table[n].base_price for n in rows)]
        # For each arm: what a slot, a unit of level and an attempt add to the cost and each row.
        terms = [
            t.measures @ terms_of(scenario, n, rows).T for n, t in zip(cuts, tables, strict=True)
        ]
        fixed, self._per_level, self._per_attempt = (
            np.reshape(terms, (-1, 3, len(sizes))).swapaxes(0, 1) / sizes
        )
        self._fixed = fixed.sum(axis=0)
        self._fixed[1] = -1  # the spare share already allows for what the queues need
        self.prices = self._guess if prices is None else prices
        self._scale = float(column(scenario.users, "cost_weight") @ plan.interval) or 1.0
        self._accuracy = 1e-6 if count_states(cuts) <= QUICK_STATES else 3e-5

    def solve(self) -> tuple[Optimum, dict[int, list[float]]]:
        # Slack at a finite price keeps the LP feasible; the price rises while slack is in use.
        slack_prices = 2 * np.maximum(self._guess, self.prices)
        columns: list[_Column] = []
        floor, tolerance = -np.inf, self._accuracy * self._scale
        while len(columns) < _MAX_COLUMNS and np.all(slack_prices < 1e7 * self._guess):
            policy, least = self._price()
            columns.append(policy)
            floor = max(floor, least)
            value, shares, slack = self._mix(columns, slack_prices)
            is_short = slack > self._accuracy
            if value - floor <= 4 * tolerance or (len(columns) > 1 and self._repeats(columns)):
                if not is_short.any():
                    return self._assemble(columns, shares)
                slack_prices = np.where(is_short, 4, 1) * slack_prices
                self._mix(columns, slack_prices)
        raise NotApplicableError("there is no optimum: no policy was found to meet all constraints")

    def _repeats(self, columns: list[_Column]) -> bool:
        return np.array_equal(columns[-1].actions, columns[-2].actions)

    def _price(self) -> tuple[_Column, float]:
        """Find the best policy at the current prices, and the dual bound that it gives."""
        mdp, prices, accuracy = self._mdp, np.append(1, self.prices), self._accuracy
        charges = self._per_level @ prices, self._per_attempt @ prices
        actions, least = mdp.best_policy(*charges, accuracy * self._scale)
        chances = mdp.occupancy(actions, accuracy / 100)
        levels = [t.level @ law for t, law in zip(mdp.tables, mdp.marginals(chances), strict=True)]
        attempts = np.bincount(actions + 1, chances, len(levels) + 1)[1:]
        totals = self._fixed + np.array(levels) @ self._per_level + attempts @ self._per_attempt
        return _Column(actions, totals[0], totals[1:]), least + self._fixed @ prices

    def _mix(self, columns: list[_Column], slack_prices: Floats) -> tuple[float, Floats, Floats]:
        """Solve the master LP and take its duals as the new prices."""
        count = len(slack_prices)
        rows = np.hstack([np.array([policy.shortfall for policy in columns]).T, -np.eye(count)])
        solution = linprog(
            np.append([policy.cost for policy in columns], slack_prices) / self._scale,
            A_ub=rows,
            b_ub=np.zeros(count),
            A_eq=[[1] * len(columns) + [0] * count],
            b_eq=[1],
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
        )
        if solution.status != 0 or np.max(rows @ solution.x) > 1e-6:
            raise NotApplicableError(f"HiGHS found no accurate optimum: {solution.message}")
        self.prices = np.maximum(-solution.ineqlin.marginals, 0) * self._scale
        return solution.fun * self._scale, solution.x[:-count], solution.x[-count:]

    def _assemble(
        self, columns: list[_Column], shares: Floats
    ) -> tuple[Optimum, dict[int, list[float]]]:
        used = [index for index in np.argsort(-shares) if shares[index] > 1e-9]
        actions = np.array([columns[index].actions for index in used])
        occupancy = np.array([self._mdp.occupancy(row, self._accuracy / 100) for row in actions])
        occupancy *= shares[used, None]
        laws = zip(self._cuts.items(), self._mdp.marginals(occupancy.sum(axis=0)), strict=True)
        edges = {n: truncation.edge_chances(cut, law) for (n, cut), law in laws}
        cost = float(sum(shares[index] * columns[index].cost for index in used))
        edge = float(sum(map(sum, edges.values())))
        return Optimum(cost, edge, self._cuts, actions, occupancy, self._mdp.work), edges
