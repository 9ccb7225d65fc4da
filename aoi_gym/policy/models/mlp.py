"""A multilayer perceptron in compiled code, and the rule that chooses by its outputs."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.arms import action_of, best_way, idling, is_useful_action
from aoi_gym.dynamics.jit import inlined, vectorised
from aoi_gym.dynamics.jit.intrinsics import affine_block
from aoi_gym.dynamics.observation import observe
from aoi_gym.dynamics.rng import draw_pair
from aoi_gym.dynamics.state import Network, Record, Records, View, is_useful, record_type
from aoi_gym.policy.top_k import PolicyContext, push_top_k, start_top_k

Singles = NDArray[np.float32]

DENSE, AFFINE, CLIP, LEAKY_RELU, TANH, EXACT_TANH, STACK, REPEATING_STACK = range(8)
# `start` is a place in the weights, or for AFFINE in the shifts and scales.
LAYER = record_type(kind="i8", start="i8", inputs="i8", outputs="i8", low="f4", high="f4")
_EARLY, _STRIDE = 16, 1021  # the first slots are logged, and then one in a prime number


class Perceptron(NamedTuple):
    preprocessing: Records  # layers
    layers: Records
    weights: Singles
    affine: NDArray[np.float64]  # (2, numbers): shifts, and scales
    room: int  # for the widest layer
    choices: int  # the logits of each of a slot's picks, or 0 for scores
    applies_masks: bool
    samples: bool
    has_budgets: bool


class Log(NamedTuple):
    """A ring of slots for the check against the model itself."""

    inputs: Singles  # (rows, width)
    masks: NDArray[np.bool_]  # (rows, users + 1)
    actions: NDArray[np.int64]  # (rows, capacity): the most likely ones
    written: NDArray[np.int64]  # (1,)
    largest: Singles  # (1,): sum of squares of an input; each new record is logged


@vectorised
def dense(layer: Singles, bias: Singles, inputs: Singles, outputs: Singles) -> None:
    """Multiply by a layer: 32 outputs at a time, then 8, and then the rest."""
    width = layer.shape[1]
    for start in range(0, width - 31, 32):
        affine_block(layer, bias, inputs, outputs, start, 32)
    for start in range(width - width % 32, width - 7, 8):
        affine_block(layer, bias, inputs, outputs, start, 8)
    for start in range(width - width % 8, width):
        affine_block(layer, bias, inputs, outputs, start, 1)


@vectorised
def _tanh(values: Singles) -> None:
    """The [9/8] Padé approximant of tanh(x/2), doubled. Unlike libm's, it runs in SIMD."""
    f = np.float32
    for unit in range(len(values)):
        x = min(max(values[unit], f(-9)), f(9)) * f(0.5)
        z = x * x
        above = x * (f(34459425) + z * (f(4729725) + z * (f(135135) + z * (f(990) + z))))
        below = f(34459425) + z * (f(16216200) + z * (f(945945) + z * (f(13860) + z * f(45))))
        values[unit] = f(2) * above * below / (above * above + below * below)


@vectorised
def _apply(
    layers: Records, net: Perceptron, values: Singles, spare: Singles, stack: Singles, slot: int
) -> None:
    """Replace `values` by what the layers make of them."""
    for number in range(len(layers)):
        layer = layers[number]
        kind, start, inputs, outputs = layer.kind, layer.start, layer.inputs, layer.outputs
        low, high = layer.low, layer.high
        if kind == DENSE:
            matrix = net.weights[start : start + (inputs + 1) * outputs].reshape(-1, outputs)
            dense(matrix, matrix[-1], values, spare)
            for unit in range(outputs):
                values[unit] = spare[unit]
        elif kind == AFFINE:
            shifts, scales = net.affine[0][start:], net.affine[1][start:]
            for unit in range(outputs):
                values[unit] = (values[unit] + shifts[unit]) * scales[unit]
        elif kind == CLIP:
            for unit in range(outputs):
                values[unit] = min(max(values[unit], low), high)
        elif kind == LEAKY_RELU:
            for unit in range(outputs):
                values[unit] *= low if values[unit] < 0 else np.float32(1)
        elif kind == TANH:
            _tanh(values[:outputs])
        elif kind == EXACT_TANH:
            for unit in range(outputs):
                values[unit] = math.tanh(np.float64(values[unit]))
        else:
            older, newest = stack[inputs:], stack[outputs - inputs :]
            is_padding = kind == REPEATING_STACK and slot == 1
            for unit in range(outputs - inputs):
                stack[unit] = values[unit % inputs] if is_padding else older[unit]
            for unit in range(inputs):
                newest[unit] = values[unit]
            for unit in range(outputs):
                values[unit] = stack[unit]


@vectorised
def _squares(values: Singles) -> np.float32:
    total = np.float32(0)
    for unit in range(len(values)):
        total += values[unit] * values[unit]
    return total


@inlined
def _is_allowed(net: Perceptron, network: Network, view: View, action: int, picks: int) -> bool:
    """One entry of `useful_actions`."""
    if action < idling(network):
        return is_useful_action(network, view.users, action)
    useful = 0
    for position in range(len(view.users)):
        useful += is_useful(network.specs[position], view.users[position])
    return net.has_budgets or useful < picks


@inlined
def _gumbel(turn: Record) -> float:
    return -math.log(-math.log(draw_pair(turn)[0] + 2.0**-33))


@vectorised
def _pick(
    net: Perceptron,
    network: Network,
    view: View,
    context: PolicyContext,
    outputs: Singles,
    samples: bool,
) -> None:
    """Write the slot's actions into the context's picks, as `Head.choose` would."""
    picks = context.picks.users
    if not net.choices:
        threshold = start_top_k(network, context, -np.inf)
        for position in range(len(view.users)):
            way = best_way(network.arms, position, view.users[position], outputs)
            spec, score = (
                network.specs[position],
                np.float64(outputs[action_of(network.arms, position, way)]),
            )
            if is_useful(spec, view.users[position]) and not (spec.has_budget and score < 0):
                threshold = push_top_k(network, context, threshold, position, score, way)
        picks[0] = threshold[1]
        return
    for place in range(len(picks)):
        best, picks[place] = -np.inf, 0
        for action in range(net.choices):
            value = outputs[place * net.choices + action] + (
                _gumbel(context.turn) if samples else 0
            )
            if value > best and (
                not net.applies_masks or _is_allowed(net, network, view, action, len(picks))
            ):
                best, picks[place] = value, action


@inlined
def by_perceptron(
    parameters: tuple[Perceptron, Log], network: Network, view: View, context: PolicyContext
) -> int:
    """The policy state has room for a layer's inputs and outputs, and then for stacked frames."""
    (net, log), work, slot = parameters, context.policy_state, context.turn.slot
    values, spare, stack = work[: net.room], work[net.room : 2 * net.room], work[2 * net.room :]
    observe(network, view, values)
    _apply(net.preprocessing, net, values, spare, stack, slot)
    size, row = _squares(values[: log.inputs.shape[1]]), -1
    if slot <= _EARLY or slot % _STRIDE == 0 or size > log.largest[0]:
        row, log.largest[0] = log.written[0] % len(log.inputs), max(size, log.largest[0])
        log.written[0] += 1
        for unit in range(log.inputs.shape[1]):
            log.inputs[row, unit] = values[unit]
    _apply(net.layers, net, values, spare, stack, slot)
    picks = context.picks.users
    if row >= 0:
        _pick(net, network, view, context, values, row < 0)
        for place in range(len(picks)):
            log.actions[row, place] = picks[place]
        for action in range(log.masks.shape[1]):
            log.masks[row, action] = _is_allowed(net, network, view, action, len(picks))
    _pick(net, network, view, context, values, net.samples)
    return int(picks[0])
