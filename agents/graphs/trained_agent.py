"""A trained PPO or DQN agent as a graph, which chooses as its compiled rule does."""

import functools

import numpy as np
import onnx
from numpy.typing import NDArray

from aoi_gym.agents.archive import Arrays
from aoi_gym.agents.compiled_policy import OWN_GRAPH, URGENT, USUAL_CHANCE, Agent
from aoi_gym.agents.graphs import formulas
from aoi_gym.agents.graphs.builder import Graph, Value, join, where
from aoi_gym.dynamics.state import AOI, Network, best_ways
from aoi_gym.policy.models.onnx_files import read_graph

_NOBODY = -1e300  # below any score, and above that of a user who is not to be served


def agent_graph(agent: Agent) -> onnx.ModelProto:
    """Its state is how far its debts have moved from their calibrated start."""
    graph, network, habits = Graph(), formulas.by_action(agent.network), agent.habits
    observation = graph.input("observation", np.float32, len(network.template))
    width = max(len(habits.step_sizes), 1)  # every file has a state, so one loop runs them all
    state = graph.input("state", float, width)
    users, excess = formulas.decode(network, observation), None
    if len(habits.step_sizes):
        of_state, of_service = formulas.shortfall_terms(network, users, observation)
        debts = state + agent.first_debts + habits.step_sizes * (of_state + of_service)
        debts = debts.at_least(network.constraints["floor"])
        observation = formulas.with_debts(network, observation, debts)
        state = debts - agent.first_debts
        excess = debts / habits.ceilings if len(habits.ceilings) else None
    scores = _scores(agent.weights, observation, len(network.specs)).astype(float)
    picks, capacity = _picks(agent, users, scores, excess), agent.scenario.capacity
    shape = [capacity] if capacity > 1 else []
    graph.output("action", picks.reshape(*shape), *shape)
    graph.output("next_state", state, width)
    return graph.finished()


def _scores(weights: Arrays, observation: Value, users: int) -> Value:
    def layer(name: str, inputs: Value, outputs: int | None = None) -> Value:
        sums: Value = inputs @ weights[f"{name}.weight"][:outputs].T
        return sums + weights[f"{name}.bias"][:outputs] if f"{name}.bias" in weights else sums

    if OWN_GRAPH in weights:
        own = read_graph(weights[OWN_GRAPH].tobytes())
        return observation.graph.call(own, {"observation": observation})["scores"]
    if "context.weight" in weights:
        rows = layer("first", observation.reshape(users, -1)).apply("Relu")
        mixed = layer("second", rows) + layer("context", rows.row_sums() / users)
        return layer("last", mixed.apply("Relu"), 1).reshape(users)
    hidden = layer("second", layer("first", observation).apply("Relu")).apply("Relu")
    return layer("last", hidden, users)


def _picks(agent: Agent, users: formulas.Users, scores: Value, excess: Value | None) -> Value:
    """`excess` has each debt over its ceiling."""
    network, owners = formulas.by_action(agent.network), agent.scenario.owners
    specs, capacity = network.specs, agent.scenario.capacity
    is_aoi, is_useful = specs["kind"] == AOI, formulas.useful(network, users)
    has_choice = is_useful.astype(float).row_sums() > (0 if agent.habits.may_pass else capacity)
    is_past = where(is_aoi, users.age, users.backlog) > agent.habits.thresholds[owners]
    urgency = where(is_past, (1 + ~is_aoi) * (1 + 1e-9 * (users.backlog + users.age)), 0)
    if excess is not None:
        is_budget = network.constraints["per_attempt"] > 0
        need, spent = (_largest(network, excess, chosen) for chosen in (~is_budget, is_budget))
        urgency += where(need > 1, need, 0)
        is_useful &= 1 - spent >= 0
    is_urgent = (urgency > 0) & (users.success_now >= USUAL_CHANCE * specs["success"])
    scores = where(is_urgent, URGENT * urgency, where(has_choice, scores, 0))
    is_wanted = is_useful & ((scores > 0) | ~specs["has_budget"])
    idling = users.age.beside([_NOBODY] * capacity)
    scores = best_ways(owners, where(is_wanted, scores, -np.inf), where, Value.columns)
    best = scores.graph.top_k(join([scores, idling]), capacity)
    weakest_first: Value = best.columns(np.arange(capacity)[::-1]).at_most(len(specs))
    return weakest_first


def _largest(network: Network, by_row: Value, chosen: NDArray[np.bool_]) -> Value:
    """For each user, the largest value of its chosen constraints, or 0."""
    padded, rows = join([by_row, by_row.beside([0.0])]), np.flatnonzero(chosen)
    owners = network.constraints["user"][rows]
    ranks = np.arange(len(rows)) - np.searchsorted(owners, owners)
    places = np.full((ranks.max(initial=0) + 1, len(network.specs)), len(chosen))
    places[ranks, owners] = rows
    return functools.reduce(lambda a, b: where(a > b, a, b), map(padded.columns, places))
