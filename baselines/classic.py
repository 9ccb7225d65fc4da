"""Max-age-first and the best stationary randomised policy, the baselines of Kadota et al."""

from dataclasses import replace

import numpy as np

from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.rng import draw_pair
from aoi_gym.dynamics.state import AOI, Network, View, has_packet, record_type
from aoi_gym.errors import NotApplicableError
from aoi_gym.policy.base import RulePolicy
from aoi_gym.policy.top_k import PolicyContext, push_top_k, start_top_k
from aoi_gym.scenario import ScenarioLike, User
from aoi_gym.scenario.estimates.cycles import bisect, least_cost
from aoi_gym.scenario.estimates.plan import Floats

_LEAST, _POINTS = 1e-7, 200


@inlined
def _oldest(parameters: tuple[()], network: Network, view: View, context: PolicyContext) -> int:
    threshold = start_top_k(network, context, 0.0)
    for position in range(len(view.users)):
        user, own = view.users[position], context.policy_state[position]
        own.waited = (0 if user.delivered else own.waited) * has_packet(user) + has_packet(user)
        age = user.age if network.specs[position].kind == AOI else own.waited
        threshold = push_top_k(network, context, threshold, position, 1.0 * age * has_packet(user))
    return threshold[1]


class MaxAgeFirst(RulePolicy):
    """The highest AoI. Another kind of user counts the slots that it has waited for a delivery."""

    default_name, rule = "max_age_first", staticmethod(_oldest)
    no_arms = "an arm need not have an age"

    def __init__(self, scenario: ScenarioLike = "paper", *, seed: int = 0) -> None:
        super().__init__(scenario, seed=seed)
        self.initial_state = np.zeros(len(self.scenario.users), record_type(waited="i8"))


@inlined
def _drawn(parameters: tuple[Floats], network: Network, view: View, context: PolicyContext) -> int:
    """Systematic sampling: points one apart fall on the chances, laid end to end."""
    threshold, point = start_top_k(network, context, 0.0), draw_pair(context.turn)[0]
    for position in range(len(view.users)):
        point -= parameters[0][position]
        if point < 0:
            threshold, point = push_top_k(network, context, threshold, position, 1.0), point + 1
    return threshold[1]


class StationaryRandomized(RulePolicy):
    """Gives each user the slot with a fixed chance, the best that meets the limits."""

    default_name, rule = "stationary_randomized", staticmethod(_drawn)
    no_arms = "its chances come from the built-in users' formulas"

    def __init__(self, scenario: ScenarioLike = "paper", *, seed: int = 0) -> None:
        super().__init__(scenario, seed=seed)
        users, capacity = self.scenario.users, self.scenario.capacity
        alike: dict[User, tuple[Floats, Floats]] = {}
        for user in (unnamed := [replace(user, name="") for user in users]):
            alike[user] = alike.get(user) or _demand(user)

        def at(log_price: float) -> Floats:
            chances = {user: np.interp(-log_price, *curve) for user, curve in alike.items()}
            return np.exp([chances[user] for user in unnamed])

        if not (least := at(np.inf).sum()) <= capacity * (1 + 1e-9):
            raise NotApplicableError(
                "no fixed chances meet the limits and keep the queues stable"
                + f": they would need {least:.3g} users a slot" * bool(np.isfinite(least))
            )
        self.chances = at(bisect(lambda x: at(x).sum() <= capacity, -700.0, 700.0, 60))
        self.parameters = (self.chances,)


def _demand(user: User) -> tuple[Floats, Floats]:
    """Logarithms of minus the slope of its cost, from steep to flat, and of its chance there."""
    arrival, success, is_aoi = user.mean_arrival, user.mean_success, user.kind == "aoi"

    def level(chance: float) -> float:
        if is_aoi:
            return least_cost(user.age_function, arrival, chance * success)
        return (1 - arrival) / (chance * success - arrival) if user.kind == "latency" else 0.0

    def rate(chance: float) -> float:
        """A queue sends all its packets, whatever its chance."""
        waiting = 1 / arrival - 1 + 1 / (chance * success)
        return arrival if user.kind == "latency" else 1 / waiting

    def is_enough(chance: float) -> bool:
        limit = (user.max_aoi or user.max_latency or np.inf) * (1 + 1e-9)
        return level(chance) <= limit and rate(chance) >= (user.min_throughput or 0) * (1 - 1e-9)

    floor = arrival / success if user.kind == "latency" else 0.0
    low = bisect(is_enough, floor + _LEAST, 1.0, 50)
    high = bisect(lambda x: rate(x) > success * (user.max_attempts or 2), low, 1.0, 50)
    if not is_enough(low) or rate(low) > success * (user.max_attempts or 2) * (1 + 1e-6):
        return np.zeros(1), np.full(1, np.inf)
    if not user.cost_weight or high < low * (1 + 1e-6):  # it takes spare slots last
        return np.array([600.0, 650.0]), np.log([low, high])
    grid = floor + np.geomspace(low - floor, high - floor, _POINTS)
    slopes = -user.weight * np.diff([level(x) for x in grid]) / np.diff(grid)
    steepness = -np.log(np.maximum.accumulate(np.maximum(slopes, 1e-200)[::-1])[::-1])
    middles = floor + np.sqrt((grid[1:] - floor) * (grid[:-1] - floor))
    return np.r_[steepness[0] - 0.1, steepness, steepness[-1] + 0.1], np.log([low, *middles, high])
