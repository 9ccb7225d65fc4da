"""A trained PPO or DQN agent as a compiled rule, so that evaluating it needs no torch."""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.agents.archive import Arrays
from aoi_gym.dynamics.age_costs import level_of
from aoi_gym.dynamics.arms import action_of, best_way, idling, is_useful_action
from aoi_gym.dynamics.debts import next_debt, shortfall
from aoi_gym.dynamics.jit import inlined, inlined_early, vectorised
from aoi_gym.dynamics.observation import observe
from aoi_gym.dynamics.state import (
    AOI,
    NO_ROW,
    Network,
    Record,
    Records,
    View,
    is_useful,
    next_constraint,
)
from aoi_gym.policy.base import RulePolicy
from aoi_gym.policy.models.mlp import Singles, dense
from aoi_gym.policy.top_k import PolicyContext, push_top_k, start_top_k
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.estimates.plan import Floats

# Stored beside the weights: multiplier ratios, dual step sizes, fallback thresholds, and
# ceilings on the ratios, which release 0.2.0 did not write.
CALIBRATED = "habits/levels", "habits/speeds", "habits/edges", "habits/ceilings"
OWN_GRAPH = "onnx"  # the bytes of a user's own network, from "observation" to "scores"
# The score of a user past its threshold, unless its channel is below this share of its mean.
URGENT, USUAL_CHANCE = 1e30, 0.9


class Habits(NamedTuple):
    step_sizes: Floats  # (constraints,): of its own debts; empty if it follows the env's
    thresholds: Floats  # (users,): an AoI or a backlog beyond this goes first
    ceilings: Floats  # (constraints,) or empty: a debt beyond this overrules the scores
    may_pass: bool


class _Layers(NamedTuple):
    """Each layer is (inputs + 1, outputs), with the bias in the last row."""

    is_shared: bool
    first: Singles
    context: Singles
    second: Singles
    last: Singles
    habits: Habits


@inlined_early
def followed_debts(habits: Habits, view: View, policy_state: Singles) -> Floats:
    kept = 2 * len(habits.step_sizes)
    return policy_state[:kept].view(np.float64) if kept else view.debts


@inlined
def move_debts(habits: Habits, network: Network, users: Records, debts: Floats) -> None:
    for number in range(len(habits.step_sizes)):
        row = network.constraints[number]
        spec, user = network.specs[row.user], users[row.user]
        level = level_of(network, spec, user)
        step = habits.step_sizes[number] * shortfall(network, row, user, level)
        debts[number] = next_debt(debts[number], step, row.floor)


@inlined
def needs_scores(habits: Habits, network: Network, users: Records, capacity: int) -> bool:
    candidates = 0
    for position in range(len(users)):
        candidates += is_useful(network.specs[position], users[position])
    return candidates > (0 if habits.may_pass else capacity)


@inlined
def _excesses(habits: Habits, network: Network, spec: Record, debts: Floats) -> tuple[float, float]:
    """A user's largest debt over its ceiling: among limits that need service, and budgets."""
    need = spent = 0.0
    number = spec.first_row
    while len(habits.ceilings) and number != NO_ROW:
        row, excess = network.constraints[number], debts[number] / habits.ceilings[number]
        need, spent = (need, excess) if row.per_attempt else (max(need, excess), spent)
        number = next_constraint(network, row)
    return need, spent


@inlined
def pick(
    habits: Habits,
    network: Network,
    view: View,
    context: PolicyContext,
    scores: Singles,
    has_choice: bool,
) -> int:
    """`view` has the debts that the agent follows."""
    threshold = start_top_k(network, context, -np.inf)
    for position in range(len(view.users)):
        spec, user = network.specs[position], view.users[position]
        way = best_way(network.arms, position, user, scores)
        score = float(scores[action_of(network.arms, position, way)]) if has_choice else 0.0
        need, spent = _excesses(habits, network, spec, view.debts)
        urgency = need * (need > 1)
        if (user.age if spec.kind == AOI else user.backlog) > habits.thresholds[position]:
            urgency += (1 + (spec.kind != AOI)) * (1 + 1e-9 * (user.backlog + user.age))
        if urgency and user.success_now >= USUAL_CHANCE * spec.success:
            score = URGENT * urgency
        if is_useful(spec, user) and (score > 0 or not spec.has_budget) and spent <= 1:
            threshold = push_top_k(network, context, threshold, position, score, way)
    return threshold[1]


@inlined
def _highest_scores(layers: _Layers, network: Network, view: View, context: PolicyContext) -> int:
    users, habits, policy_state = view.users, layers.habits, context.policy_state
    debts, kept = followed_debts(habits, view, policy_state), 2 * len(habits.step_sizes)
    move_debts(habits, network, users, debts)
    seen = policy_state[kept : kept + len(network.template)]
    scores = policy_state[-idling(network) :]
    has_choice = needs_scores(habits, network, users, len(context.picks.users))
    own = View(users, debts, view.clock)
    if has_choice:
        observe(network, own, seen)
        work = policy_state[kept + len(seen) :]
        if layers.is_shared:
            _score_shared(layers, network, users, seen, work, scores)
        else:
            _score_flat(layers, seen, work, scores)
    return pick(habits, network, own, context, scores, has_choice)


@vectorised
def _score_shared(
    layers: _Layers, network: Network, users: Records, seen: Singles, work: Singles, scores: Singles
) -> None:
    hidden = layers.first.shape[1]
    mean, context, mixed = work[:hidden], work[hidden : 2 * hidden], work[2 * hidden : 3 * hidden]
    share = np.float32(1 / len(scores))
    for unit in range(hidden):
        mean[unit] = 0
    for position in range(len(scores)):
        own = work[(3 + position) * hidden : (4 + position) * hidden]
        dense(layers.first, layers.first[-1], seen[position * (len(layers.first) - 1) :], own)
        for unit in range(hidden):
            own[unit] = max(own[unit], np.float32(0))
            mean[unit] += share * own[unit]
    dense(layers.context, layers.context[-1], mean, context)
    for position in range(len(scores)):
        if is_useful_action(network, users, position):
            dense(layers.second, context, work[(3 + position) * hidden :], mixed)
            score = layers.last[-1, 0]
            for unit in range(hidden):
                score += max(mixed[unit], np.float32(0)) * layers.last[unit, 0]
            scores[position] = score


@vectorised
def _score_flat(layers: _Layers, seen: Singles, work: Singles, scores: Singles) -> None:
    hidden = layers.first.shape[1]
    inputs = seen
    for layer, start in ((layers.first, 0), (layers.second, hidden)):
        outputs = work[start : start + hidden]
        dense(layer, layer[-1], inputs, outputs)
        for unit in range(hidden):
            outputs[unit] = max(outputs[unit], np.float32(0))
        inputs = outputs
    dense(layers.last, layers.last[-1], inputs, scores)


class Agent(RulePolicy):
    """Serves the useful users with the highest scores, but none with a budget and a score below 0.

    Weights without calibrated multipliers follow the env's debts. A subclass finds the scores.
    """

    default_name = "agent"

    def __init__(self, scenario: Scenario, weights: Arrays) -> None:
        super().__init__(scenario)
        self.weights = weights
        self.curve: list[dict[str, Any]] = []  # of its training, if that was on this scenario
        absent = np.zeros(0), np.zeros(0), np.full(len(scenario.users), np.inf), np.zeros(0)
        stored = map(weights.get, CALIBRATED, absent)
        ratios, step_sizes, thresholds, ceilings = (np.array(array, float) for array in stored)
        self._gains = self.network.constraints["gain"][: len(ratios)]
        self.first_debts = (ratios - 1) / self._gains
        most = (ceilings - 1) / self._gains[: len(ceilings)]
        may_pass = bool(self.network.specs["has_budget"].any())
        self.habits = Habits(step_sizes, thresholds, most, may_pass)

    def _make_room(self, size: int) -> None:
        """The state holds the debts, in double precision, and then room for `size` numbers."""
        room = np.zeros(size + size % 2, np.float32)
        self.initial_state = np.append(self.first_debts.view(np.float32), room)

    def ratios(self, policy_state: Singles) -> Floats:
        """1 + gain × debt, for each of its own debts."""
        return np.asarray(1 + self._gains * policy_state[: 2 * len(self._gains)].view(np.float64))


class TrainedPolicy(Agent):
    """An agent with a built-in network."""

    rule = staticmethod(_highest_scores)

    def __init__(self, scenario: Scenario, weights: Arrays) -> None:
        super().__init__(scenario, weights)
        is_shared, users = "context.weight" in weights, scenario.choices

        def layer(name: str, outputs: int | None = None) -> Singles:
            weight = weights[f"{name}.weight"]
            bias = weights.get(f"{name}.bias", np.zeros(len(weight), np.float32))
            return np.ascontiguousarray(np.vstack([weight.T, bias])[:, :outputs], np.float32)

        self.parameters = _Layers(
            is_shared,
            layer("first"),
            layer("context" if is_shared else "second"),
            layer("second"),
            layer("last", 1 if is_shared else users),
            self.habits,
        )
        sums = (3 + users) * len(weights["first.weight"])
        self._make_room(len(self.network.template) + users + sums)
