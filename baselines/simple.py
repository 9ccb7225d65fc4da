"""Schedulers that know nothing of costs or constraints. Each skips users without a packet."""

from typing import NamedTuple

import numpy as np

from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.rules import RulePolicy, rule
from aoi_gym.dynamics.state import Record, Records, record_type
from aoi_gym.dynamics.streams import draw_pair
from aoi_gym.errors import check_number
from aoi_gym.scenario import ScenarioLike


class _InTurn(NamedTuple):
    users: int


class _Uniform(NamedTuple):
    users: int


class _Fair(NamedTuple):
    smoothing: float


@inlined
def _next_waiting(users: Records, start: int, skip: int) -> int:
    """Find the first user with a packet from `start` on, going round, after `skip` such users."""
    for step in range(len(users)):
        position = start + step if start + step < len(users) else start + step - len(users)
        skip -= users[position].backlog > 0
        if skip < 0:
            return position
    return len(users)


@rule(_InTurn)
def _next_in_turn(
    parameters: _InTurn, specs: Records, users: Records, notes: Records, turn: Record
) -> int:
    action = _next_waiting(users, turn.cursor, 0)
    if action < parameters.users:
        turn.cursor = action + 1
    return action


@rule(_Uniform)
def _any_waiting(
    parameters: _Uniform, specs: Records, users: Records, notes: Records, turn: Record
) -> int:
    waiting = 0
    for position in range(parameters.users):
        waiting += users[position].backlog > 0
    luck, _ = draw_pair(turn)
    return _next_waiting(users, 0, int(luck * waiting))


@rule(_Fair)
def _best_for_its_rate(
    parameters: _Fair, specs: Records, users: Records, notes: Records, turn: Record
) -> int:
    action, best = len(users), 0.0
    for position in range(len(users)):
        user, note = users[position], notes[position]
        note.rate = max(note.rate + parameters.smoothing * (user.delivered - note.rate), 1e-12)
        score = (user.backlog > 0) * user.success_now / note.rate
        if score > best:
            action, best = position, score
    return action


class RoundRobin(RulePolicy):
    """One attempt for each user in turn."""

    default_name = "round_robin"

    def __init__(self, scenario: ScenarioLike = "paper", *, seed: int = 0) -> None:
        super().__init__(scenario, seed=seed)
        self.parameters = _InTurn(len(self.scenario.users))


class Random(RulePolicy):
    """A uniform choice among the users with a packet."""

    default_name = "random"

    def __init__(self, scenario: ScenarioLike = "paper", *, seed: int = 0) -> None:
        super().__init__(scenario, seed=seed)
        self.parameters = _Uniform(len(self.scenario.users))


class ProportionalFair(RulePolicy):
    """The largest known success probability over the user's rate in the last `window` slots."""

    default_name = "proportional_fair"

    def __init__(
        self, scenario: ScenarioLike = "paper", *, window: float | None = None, seed: int = 0
    ) -> None:
        super().__init__(scenario, seed=seed)
        count = len(self.scenario.users)
        window = max(100, 10 * count) if window is None else window
        self.parameters = _Fair(1 / check_number("window", window, 1, 1e9))
        self.first_notes = np.zeros(count, record_type(rate="f8"))
        self.first_notes["rate"] = self.network.specs["success"] / count
