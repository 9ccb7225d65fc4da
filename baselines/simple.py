"""Round robin, random and proportional fair: they skip empty users and ignore costs and limits."""

import numpy as np

from aoi_gym.dynamics.arms import action_of, allowed_way, idling
from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.rng import draw_pair
from aoi_gym.dynamics.state import (
    Network,
    Records,
    View,
    has_packet,
    may_serve_several,
    record_type,
)
from aoi_gym.errors import check_number
from aoi_gym.policy.base import RulePolicy
from aoi_gym.policy.top_k import PolicyContext, push_top_k, start_top_k
from aoi_gym.scenario import ScenarioLike


@inlined
def _next_waiting(users: Records, start: int, skip: int) -> int:
    """Find the first user with a packet from `start` on, going round, after `skip` such users."""
    for step in range(len(users)):
        position = start + step if start + step < len(users) else start + step - len(users)
        skip -= has_packet(users[position])
        if skip < 0:
            return position
    return len(users)


@inlined
def _next_in_turn(
    parameters: tuple[()], network: Network, view: View, context: PolicyContext
) -> int:
    picks, count = context.picks.users, len(view.users)
    first = action = _next_waiting(view.users, context.turn.cursor, 0)
    for place in range(len(picks) if may_serve_several(network) else 1):
        if place and action < count:
            action = _next_waiting(view.users, action + 1, 0)
            action = count if action == first else action
        picks[place] = idling(network)
        if action < count:
            way = allowed_way(network.arms, action, view.users[action], 0.0)
            picks[place], context.turn.cursor = action_of(network.arms, action, way), action + 1
    return int(picks[0])


@inlined
def _any_waiting(
    parameters: tuple[()], network: Network, view: View, context: PolicyContext
) -> int:
    if may_serve_several(network):
        threshold = start_top_k(network, context, -1.0)
        for position in range(len(view.users)):
            if has_packet(view.users[position]):
                uniform, other = draw_pair(context.turn)
                way = allowed_way(network.arms, position, view.users[position], other)
                threshold = push_top_k(network, context, threshold, position, uniform, way)
        return threshold[1]
    waiting = 0
    for position in range(len(view.users)):
        waiting += has_packet(view.users[position])
    uniform, _ = draw_pair(context.turn)
    return _next_waiting(view.users, 0, int(uniform * waiting))


@inlined
def _best_for_its_rate(
    parameters: tuple[float], network: Network, view: View, context: PolicyContext
) -> int:
    (smoothing,), threshold = parameters, start_top_k(network, context, 0.0)
    for position in range(len(view.users)):
        user, own = view.users[position], context.policy_state[position]
        own.rate = max(own.rate + smoothing * (user.delivered - own.rate), 1e-12)
        score = has_packet(user) * user.success_now / own.rate
        threshold = push_top_k(network, context, threshold, position, score)
    return threshold[1]


class RoundRobin(RulePolicy):
    """One attempt for each user in turn."""

    default_name, rule = "round_robin", staticmethod(_next_in_turn)


class Random(RulePolicy):
    """A uniform choice among the users with a packet."""

    default_name, rule = "random", staticmethod(_any_waiting)


class ProportionalFair(RulePolicy):
    """The largest known success probability over the user's rate in the last `window` slots."""

    default_name, rule = "proportional_fair", staticmethod(_best_for_its_rate)
    no_arms = "an arm has no rate of deliveries"

    def __init__(
        self, scenario: ScenarioLike = "paper", *, window: float | None = None, seed: int = 0
    ) -> None:
        super().__init__(scenario, seed=seed)
        count = len(self.scenario.users)
        window = max(100, 10 * count) if window is None else window
        self.parameters = (1 / check_number("window", window, 1, 1e9),)
        self.initial_state = np.zeros(count, record_type(rate="f8"))
        self.initial_state["rate"] = self.network.specs["success"] / count
