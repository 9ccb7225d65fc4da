"""A trained network as a compiled rule, so that evaluating it needs no torch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.columns import WIDTH
from aoi_gym.dynamics.jit import inlined, vectorised
from aoi_gym.dynamics.observation import observe
from aoi_gym.dynamics.state import Network, Record, Records, View
from aoi_gym.scenario import Scenario
from aoi_gym.simulation.picking import Desk
from aoi_gym.simulation.rules import RulePolicy

Singles = NDArray[np.float32]
Weights = Mapping[str, Singles]


class _Layers(NamedTuple):
    """Each layer is (inputs + 1, outputs), with the bias in the last row."""

    is_shared: bool
    first: Singles
    context: Singles
    second: Singles
    last: Singles


@inlined
def _highest_score(layers: _Layers, network: Network, view: View, desk: Desk) -> int:
    users, scratch = view.users, desk.notes
    action, candidates = len(users), 0
    for position in range(len(users)):
        if _is_useful(users[position]):
            action, candidates = position, candidates + 1
    if candidates < 2:
        return action
    seen, scores = scratch[: len(users) * WIDTH], scratch[len(scratch) - len(users) :]
    observe(network, view, seen)
    if layers.is_shared:
        _score_shared(layers, users, seen, scratch[len(seen) :], scores)
    else:
        _score_flat(layers, seen, scratch[len(seen) :], scores)
    for position in range(len(users) - 1, -1, -1):
        if _is_useful(users[position]) and scores[position] >= scores[action]:
            action = position
    return action


@inlined
def _is_useful(user: Record) -> bool:
    return bool((user.backlog > 0) & (user.success_now > 0))


@vectorised
def _score_shared(
    layers: _Layers, users: Records, seen: Singles, work: Singles, scores: Singles
) -> None:
    hidden = layers.first.shape[1]
    mean, context, mixed = work[:hidden], work[hidden : 2 * hidden], work[2 * hidden : 3 * hidden]
    share = np.float32(1 / len(users))
    for unit in range(hidden):
        mean[unit] = 0
    for position in range(len(users)):
        own = work[(3 + position) * hidden : (4 + position) * hidden]
        _apply(layers.first, layers.first[-1], seen[position * WIDTH :], own)
        for unit in range(hidden):
            own[unit] = max(own[unit], np.float32(0))
            mean[unit] += share * own[unit]
    _apply(layers.context, layers.context[-1], mean, context)
    for position in range(len(users)):
        if _is_useful(users[position]):
            _apply(layers.second, context, work[(3 + position) * hidden :], mixed)
            score = np.float32(0)
            for unit in range(hidden):
                score += max(mixed[unit], np.float32(0)) * layers.last[unit, 0]
            scores[position] = score


@vectorised
def _score_flat(layers: _Layers, seen: Singles, work: Singles, scores: Singles) -> None:
    hidden = layers.first.shape[1]
    inputs = seen
    for layer, start in ((layers.first, 0), (layers.second, hidden)):
        outputs = work[start : start + hidden]
        _apply(layer, layer[-1], inputs, outputs)
        for unit in range(hidden):
            outputs[unit] = max(outputs[unit], np.float32(0))
        inputs = outputs
    _apply(layers.last, layers.last[-1], inputs, scores)


@vectorised
def _apply(layer: Singles, bias: Singles, inputs: Singles, outputs: Singles) -> None:
    """Multiply by a layer, four inputs a pass, so that the inner loop is worth its SIMD set-up."""
    count, width = layer.shape[0] - 1, layer.shape[1]
    for unit in range(width):
        outputs[unit] = bias[unit]
    for row in range(0, count - 3, 4):
        a, b, c, d = inputs[row], inputs[row + 1], inputs[row + 2], inputs[row + 3]
        by_a, by_b, by_c, by_d = layer[row], layer[row + 1], layer[row + 2], layer[row + 3]
        for unit in range(width):
            outputs[unit] += a * by_a[unit] + b * by_b[unit] + c * by_c[unit] + d * by_d[unit]
    for row in range(count - count % 4, count):
        for unit in range(width):
            outputs[unit] += inputs[row] * layer[row, unit]


class TrainedPolicy(RulePolicy):
    """Serves the useful user with the highest score."""

    default_name, rule = "agent", staticmethod(_highest_score)

    def __init__(self, scenario: Scenario, weights: Weights) -> None:
        super().__init__(scenario)
        self.curve: list[dict[str, Any]] = []  # of its training, if that was on this scenario
        is_shared, users = "context.weight" in weights, len(scenario.users)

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
        )
        hidden = len(weights["first.weight"])
        self.first_notes = np.zeros(users * (WIDTH + 1) + (3 + users) * hidden, np.float32)
