"""The hierarchical index policies πH, πVW and πRD of Saurav and Chavva."""

import warnings
from typing import NamedTuple

import numpy as np

from aoi_gym.baselines.targets import counter_thresholds, service_shares
from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.rng import draw_pair
from aoi_gym.dynamics.state import (
    AOI,
    LATENCY,
    THROUGHPUT,
    Network,
    Record,
    Records,
    View,
    has_packet,
    record_type,
)
from aoi_gym.errors import AoIGymWarning, NotApplicableError, check_number, check_whole
from aoi_gym.policy.base import RulePolicy
from aoi_gym.policy.top_k import PolicyContext
from aoi_gym.scenario import ScenarioLike
from aoi_gym.scenario.estimates.plan import column, of_kind

_CONSTANTS = record_type(
    threshold="i8", index_per_weight="f8", slot_share="f8", theta="f8", limit="f8"
)
_POLICY_STATE = record_type(
    weight="f8",  # ρ
    index="f8",  # W, of an AoI user
    last_increment="i8",  # a
    credit="i8",  # b minus the deliveries
    attempts="i8",
    waited="f8",  # summed backlog
    arrivals="i8",
)
# πVW's weights follow the mean latency since slot 1, so they swing and never come to rest.
_UPDATES_PER_SWING = 200


class _Parameters(NamedTuple):
    constants: Records
    update_every: int  # 0: weights stay fixed
    step_size: float
    randomises: bool


@inlined
def _choose(parameters: _Parameters, network: Network, view: View, context: PolicyContext) -> int:
    specs, users, policy_state, turn = network.specs, view.users, context.policy_state, context.turn
    if parameters.update_every:
        _update_weights(parameters, users, policy_state, turn)
    idle = len(users)
    urgent, urgent_index = idle, -1.0  # a waiting packet of weight 0 still counts
    owed, owed_slots = idle, -np.inf
    for position in range(len(users)):
        spec, user, own = specs[position], users[position], policy_state[position]
        constants = parameters.constants[position]
        if spec.kind == THROUGHPUT:
            shortfall = constants.slot_share * turn.slot - own.attempts
            if shortfall > owed_slots:
                owed, owed_slots = position, shortfall
            continue
        if spec.kind == AOI:
            _admit(constants, user, own, turn.slot)
            index, is_waiting = own.index, (own.index > 0) & has_packet(user)
        else:
            index = own.weight * constants.index_per_weight
            is_waiting = has_packet(user) & (not parameters.randomises)
        if is_waiting & (index > urgent_index):
            urgent, urgent_index = position, index
    action = urgent if urgent != idle else owed
    if parameters.randomises:
        action = _draw_latency_user(parameters.constants, users, turn, action)
    if action != idle:
        policy_state[action].attempts += 1
    return action


@inlined
def _admit(constants: Record, user: Record, own: Record, slot: int) -> None:
    """Decide whether an AoI user's new packet joins the high-priority set."""
    own.credit -= user.delivered
    own.index *= 1 - user.delivered
    increments = user.arrived & (slot - own.last_increment > constants.threshold)
    own.credit += increments
    own.last_increment += increments * (slot - own.last_increment)
    admitted = own.weight * constants.index_per_weight * user.age
    own.index = admitted if user.arrived & (own.credit > 0) else own.index


@inlined
def _update_weights(
    parameters: _Parameters, users: Records, policy_state: Records, turn: Record
) -> None:
    turn.cursor = turn.cursor + 1 if turn.cursor + 1 < parameters.update_every else 0
    for position in range(len(users)):
        limit, own = parameters.constants[position].limit, policy_state[position]
        if limit:
            own.waited += users[position].backlog
            own.arrivals += users[position].arrived
            if turn.cursor == 0 and own.arrivals:
                slack = limit - own.waited / own.arrivals
                own.weight = max(0.0, own.weight - parameters.step_size * slack)


@inlined
def _draw_latency_user(constants: Records, users: Records, turn: Record, otherwise: int) -> int:
    uniform, _ = draw_pair(turn)
    for position in range(len(users)):
        uniform -= constants[position].theta * has_packet(users[position])
        if uniform < 0:
            return position
    return otherwise


class PiH(RulePolicy):
    """πH: rationed AoI packets and all latency packets first, by index; then throughput debt."""

    default_name, rule = "pi_h", staticmethod(_choose)
    no_arms = "the paper defines it for its three kinds of user"
    parameters: _Parameters

    def __init__(self, scenario: ScenarioLike = "paper", *, seed: int = 0) -> None:
        super().__init__(scenario, seed=seed)
        specs = self.network.specs
        constants = np.zeros(len(specs), _CONSTANTS)
        constants["threshold"][specs["kind"] == AOI] = counter_thresholds(self.scenario)
        per_packet = np.where(specs["kind"] == LATENCY, specs["arrival"], 1)
        constants["index_per_weight"] = specs["success"] / per_packet
        constants["slot_share"] = column(self.scenario.users, "demand") / specs["success"]
        constants["limit"] = column(self.scenario.users, "max_latency")
        self.parameters = _Parameters(constants, 0, 0.0, False)
        self.initial_state = np.zeros(len(specs), _POLICY_STATE)
        self.initial_state["weight"] = column(self.scenario.users, "weight")


class PiVW(PiH):
    """πVW: πH, with each limited latency user's weight moved by `eta` every `f` slots."""

    default_name = "pi_vw"

    def __init__(
        self, scenario: ScenarioLike = "paper", *, f: int = 10_000, eta: float = 0.1, seed: int = 0
    ) -> None:
        super().__init__(scenario, seed=seed)
        self.parameters = self.parameters._replace(
            update_every=check_whole("f", f, 1), step_size=check_number("eta", eta, 0, 1e6)
        )
        is_limited = column(self.scenario.users, "max_latency") > 0
        self.initial_state["weight"][is_limited] = 1
        self.slowest_cycle = _UPDATES_PER_SWING * int(f) if is_limited.any() else 0


class PiRD(PiH):
    """πRD: each waiting latency user gets the slot with probability θ; otherwise as πH."""

    default_name = "pi_rd"

    def __init__(self, scenario: ScenarioLike = "paper", *, seed: int = 0) -> None:
        super().__init__(scenario, seed=seed)
        for user in of_kind(self.scenario.users, "latency"):
            if user.max_latency is None:
                raise NotApplicableError(
                    f"pi_rd sets each latency user's share from its max_latency, and "
                    f"{user.name!r} has none; give it one, or use pi_h"
                )
        theta = service_shares(self.scenario)
        if theta.sum() > 1 + 1e-12:
            warnings.warn(
                f"pi_rd: θ sums to {theta.sum():.3f}, so it is scaled to 1 and the latency "
                "guarantee is lost",
                AoIGymWarning,
                stacklevel=2,
            )
        self.parameters.constants["theta"] = theta / max(theta.sum(), 1)
        self.parameters = self.parameters._replace(randomises=True)
