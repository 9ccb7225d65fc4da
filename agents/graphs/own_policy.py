"""A trained agent with a user's own network, whose stored graph runs in ONNX Runtime."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoi_gym.agents.archive import Arrays
from aoi_gym.agents.compiled_policy import (
    OWN_GRAPH,
    Agent,
    Habits,
    TrainedPolicy,
    followed_debts,
    move_debts,
    needs_scores,
    pick,
)
from aoi_gym.dynamics.jit import kernel
from aoi_gym.dynamics.layout import Observation
from aoi_gym.dynamics.observation import observe
from aoi_gym.dynamics.state import Network, State, View, view_of
from aoi_gym.errors import InputError
from aoi_gym.policy.base import Memory
from aoi_gym.policy.models.mlp import Singles
from aoi_gym.policy.top_k import Picks, PolicyContext, new_picks
from aoi_gym.scenario import Scenario


@functools.lru_cache(maxsize=8)  # a policy that held its session would not pickle
def _session(graph: bytes) -> Any:
    from aoi_gym.policy.models import onnx_files  # the built-in networks need no ONNX

    return onnx_files.open_session(graph)


@kernel
def _observe_all(
    habits: Habits, network: Network, state: State, memory: Memory, seen: Observation
) -> None:
    for row in range(len(seen)):
        view = view_of(state, row)
        debts = followed_debts(habits, view, memory.policy_state[row])
        move_debts(habits, network, view.users, debts)
        observe(network, View(view.users, debts, view.clock), seen[row])


@kernel
def _pick_all(
    habits: Habits,
    network: Network,
    state: State,
    memory: Memory,
    picks: Picks,
    scores: Singles,
    actions: NDArray[np.int64],
) -> None:
    for row in range(len(actions)):
        view = view_of(state, row)
        own = View(view.users, followed_debts(habits, view, memory.policy_state[row]), view.clock)
        context = PolicyContext(memory.policy_state[row], memory.turns[row], picks)
        has_choice = needs_scores(habits, network, own.users, len(picks.users))
        actions[row, 0] = pick(habits, network, own, context, scores[row], has_choice)
        for place in range(1, actions.shape[1]):
            actions[row, place] = picks.users[place]


class OwnNetworkPolicy(Agent):
    compiled = False

    def __init__(self, scenario: Scenario, weights: Arrays) -> None:
        super().__init__(scenario, weights)
        self._graph = weights[OWN_GRAPH].tobytes()
        self._make_room(2)
        _session(self._graph)

    def choose_all(self, state: State, memory: Memory, actions: NDArray[np.int64]) -> None:
        habits, network = self.habits, self.network
        seen = np.empty((len(actions), len(network.template)), np.float32)
        _observe_all(habits, network, state, memory, seen)
        (scores,) = _session(self._graph).run(None, {"observation": seen})
        if scores.shape != (len(actions), self.scenario.choices):
            raise InputError(f"{self.name}'s network gives no score for each user; train again")
        _pick_all(habits, network, state, memory, new_picks(actions.shape[1]), scores, actions)


def make_agent(scenario: Scenario, weights: Arrays) -> Agent:
    return (OwnNetworkPolicy if OWN_GRAPH in weights else TrainedPolicy)(scenario, weights)
