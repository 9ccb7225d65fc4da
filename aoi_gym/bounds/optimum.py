"""The exact optimum: the occupation-measure LP, solved by column generation.

Each column is a deterministic policy, found by value iteration at the master LP's dual prices.
All throughput users together are one constraint: AoI users may take a share ζ of the slots.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from aoi_gym.bounds import truncation
from aoi_gym.bounds.product import Actions, ProductMDP
from aoi_gym.bounds.truncation import MAX_STATES, QUICK_STATES, Cuts, count_states
from aoi_gym.errors import NotApplicableError
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.planning import Floats, column

_MAX_CHAINS = 20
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
    usage: Floats  # of each constraint, as a share of its limit


def estimated_states(scenario: Scenario) -> float:
    """The size of the first LP that `solve_optimum` would try."""
    if len(truncation.chain_users(scenario)) > _MAX_CHAINS:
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
            wider, prices = truncation.widened(cuts, edges, target), master.prices
            is_close = optimum.edge_probability < 1e-5 and count_states(wider) > QUICK_STATES
            if wider == cuts or is_close:
                return replace(optimum, work=work)
            cuts = wider
    size = f"about {states:.1e}" if states < np.inf else "far more"
    raise NotApplicableError(
        f"the network is too large for the exact optimum: it needs {size} states, "
        f"and the limit is {MAX_STATES:,}"
    )


class _Master:
    """The LP over mixtures of policies. Constraint 0 is the AoI users' share of the slots."""

    def __init__(self, scenario: Scenario, cuts: Cuts, prices: Floats | None) -> None:
        self._users, self._cuts = truncation.chain_users(scenario), cuts
        chains = [truncation.build_chain(*pair) for pair in zip(self._users, cuts, strict=True)]
        self._is_queue = [user.kind == "latency" for user in self._users]
        self._mdp = ProductMDP(chains, self._is_queue)
        self._weights, limits = (
            column(self._users, "cost_weight"),
            column(self._users, "max_latency"),
        )
        self._limited = np.flatnonzero(limits)
        self._limits = np.append(scenario.spare_share, limits[self._limited])

        plan = scenario.plan
        guesses = plan.latency_price[column(scenario.users, "max_latency") > 0]
        self._guess = np.append(plan.slot_price, guesses) * self._limits
        self.prices = self._guess if prices is None else prices
        self._scale = float(column(scenario.users, "cost_weight") @ plan.interval) or 1.0
        self._accuracy = 1e-6 if count_states(cuts) <= QUICK_STATES else 3e-5

    def solve(self) -> tuple[Optimum, list[list[float]]]:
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
        per_unit = self.prices / self._limits
        weights = self._weights.copy()
        weights[self._limited] = per_unit[1:]
        actions, least = self._mdp.best_policy(weights, per_unit[0], self._accuracy * self._scale)
        chances = self._mdp.occupancy(actions, self._accuracy / 100)
        marginals = zip(self._mdp.chains, self._mdp.marginals(chances), strict=True)
        levels = np.array([chain.level @ marginal for chain, marginal in marginals])
        attempts = chances[np.isin(actions, np.flatnonzero(np.logical_not(self._is_queue)))].sum()
        usage = np.append(attempts, levels[self._limited]) / self._limits
        return _Column(actions, float(self._weights @ levels), usage), least - self.prices.sum()

    def _mix(self, columns: list[_Column], slack_prices: Floats) -> tuple[float, Floats, Floats]:
        """Solve the master LP and take its duals as the new prices."""
        count = len(slack_prices)
        usage = np.hstack([np.array([policy.usage for policy in columns]).T, -np.eye(count)])
        solution = linprog(
            np.append([policy.cost for policy in columns], slack_prices) / self._scale,
            A_ub=usage,
            b_ub=np.ones(count),
            A_eq=[[1] * len(columns) + [0] * count],
            b_eq=[1],
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
        )
        if solution.status != 0 or np.max(usage @ solution.x) > 1 + 1e-6:
            raise NotApplicableError(f"HiGHS found no accurate optimum: {solution.message}")
        self.prices = np.maximum(-solution.ineqlin.marginals, 0) * self._scale
        return solution.fun * self._scale, solution.x[:-count], solution.x[-count:]

    def _assemble(
        self, columns: list[_Column], shares: Floats
    ) -> tuple[Optimum, list[list[float]]]:
        used = [index for index in np.argsort(-shares) if shares[index] > 1e-9]
        actions = np.array([columns[index].actions for index in used])
        occupancy = np.array([self._mdp.occupancy(row, self._accuracy / 100) for row in actions])
        occupancy *= shares[used, None]
        marginals = self._mdp.marginals(occupancy.sum(axis=0))
        edges = list(map(truncation.edge_chances, self._users, self._cuts, marginals))
        cost = float(sum(shares[index] * columns[index].cost for index in used))
        edge = float(sum(map(sum, edges)))
        return Optimum(cost, edge, self._cuts, actions, occupancy, self._mdp.work), edges
