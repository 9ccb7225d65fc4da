"""The compiled slot of a researcher's rule: score each user, pick the best, and log samples."""

import math
from typing import NamedTuple

import numpy as np

from aoi_gym.dynamics.arms import (
    action_of,
    idling,
    is_allowed,
    is_useful_action,
    user_and_way,
    ways_of,
)
from aoi_gym.dynamics.jit import inlined, kernel
from aoi_gym.dynamics.jit.user_rules import score_at
from aoi_gym.dynamics.state import Network, Records, State, View, is_useful, view_of
from aoi_gym.policy.spot_checks import (
    Samples,
    is_due,
    is_watched,
    is_within_records,
    keep,
    next_row,
)
from aoi_gym.policy.top_k import PolicyContext, push_top_k, start_top_k
from aoi_gym.policy.user_view import Needs, describe


class Parameters(NamedTuple):
    address: int
    constants: Records
    needs: Needs
    samples: Samples


@inlined
def highest_value(
    parameters: Parameters, network: Network, view: View, context: PolicyContext
) -> int:
    return highest_value_at(parameters, network, view, context, None)


@inlined
def highest_value_at(
    parameters: Parameters,
    network: Network,
    view: View,
    context: PolicyContext,
    multipliers: Records | None,
) -> int:
    """After a NaN, which the check will raise as an error, the network idles."""
    samples, turn = parameters.samples, context.turn
    if turn.cursor < 0:
        return start_top_k(network, context, -np.inf)[1]
    is_whole = is_due(samples, turn)
    # With constants for its flags, the usual slot compiles to a loop without the closer look.
    if is_whole or is_watched(turn):
        best, count = _score_all(parameters, network, view, context, multipliers, True, is_whole)
    else:
        best, count = _score_all(parameters, network, view, context, multipliers, False, False)
    has_failed = count > 0 and _keep_marked(
        parameters, network, view, context, multipliers, count, is_whole
    )
    turn.cursor = -1 if has_failed else best + 1
    return best


@inlined
def _score_all(
    parameters: Parameters,
    network: Network,
    view: View,
    context: PolicyContext,
    multipliers: Records | None,
    watched: bool,
    is_whole: bool,
) -> tuple[int, int]:
    """Return a user to serve, and how many users are marked for the log."""
    threshold, now, count = start_top_k(network, context, -np.inf), context.policy_state[0], 0
    for position in range(len(view.users)):
        if is_useful(network.specs[position], view.users[position]):
            best, chosen = -np.inf, 1
            for way in range(1, ways_of(network.arms, position) + 1):
                if not is_allowed(network.arms, view.users[position], way):
                    continue
                describe(
                    network, view, context.turn, position, way, parameters.needs, multipliers, now
                )
                value = score_at(parameters.address, now, parameters.constants[position])
                action = action_of(network.arms, position, way)
                if is_whole or not is_within_records(
                    parameters.samples, action, now, value, watched
                ):
                    marked, count = parameters.samples.marked[count], count + 1
                    marked.position, marked.value, marked.luck = action, value, now.luck
                if way == 1 or value > best:
                    best, chosen = value, way
            threshold = push_top_k(network, context, threshold, position, best, chosen)
    return threshold[1], count


@inlined
def _keep_marked(
    parameters: Parameters,
    network: Network,
    view: View,
    context: PolicyContext,
    multipliers: Records | None,
    count: int,
    is_whole: bool,
) -> bool:
    """Log these users, outside the loop over all of them. Return whether one's value is NaN."""
    samples, now, has_failed = parameters.samples, context.policy_state[1], False
    row = next_row(samples) if is_whole else -1
    for place in range(count):
        marked = samples.marked[place]
        now.luck = marked.luck
        # All fields: the function may read one in a way that its code does not show.
        needs = Needs(True, True, True, True, not parameters.needs.luck)
        position, way = user_and_way(network.arms, marked.position)
        describe(network, view, context.turn, position, way, needs, multipliers, now)
        keep(samples, row, marked.position, now, marked.value)
        has_failed |= math.isnan(marked.value)
    return has_failed


@kernel
def describe_all(
    network: Network,
    state: State,
    turns: Records,
    needs: Needs,
    multipliers: Records | None,
    out: Records,
) -> None:
    """Leave the records of actions that are not useful as they are."""
    for row in range(len(turns)):
        view = view_of(state, row)
        turns[row].slot += 1
        for action in range(idling(network)):
            if is_useful_action(network, view.users, action):
                (position, way), turn, now = (
                    user_and_way(network.arms, action),
                    turns[row],
                    out[row, action],
                )
                if multipliers is None:
                    describe(network, view, turn, position, way, needs, None, now)
                else:
                    describe(network, view, turn, position, way, needs, multipliers[row], now)
