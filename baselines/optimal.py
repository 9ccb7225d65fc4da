"""The solution of the exact LP, as a policy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.bounds.optimum import solve_optimum
from aoi_gym.bounds.product import PASS
from aoi_gym.dynamics.debts import next_debt, shortfall
from aoi_gym.dynamics.jit import inlined
from aoi_gym.dynamics.state import AOI, THROUGHPUT, Network, Records, View, record_type
from aoi_gym.dynamics.streams import draw_pair
from aoi_gym.scenario import ScenarioLike
from aoi_gym.simulation.picking import Desk
from aoi_gym.simulation.rules import RulePolicy

_CHAIN = record_type(position="i8", states="i8", oldest_packet="i8", last="i8")


class _Table(NamedTuple):
    chains: Records
    actions: NDArray[np.int8]  # (policies, states)
    thresholds: NDArray[np.float32]  # (policies, states): cumulative chances of the policies


@inlined
def _look_up(table: _Table, network: Network, view: View, desk: Desk) -> int:
    specs, users, notes, turn = network.specs, view.users, desk.notes, desk.turn
    state, overflowing, furthest = 0, len(users), 1.0
    for index in range(len(table.chains)):
        chain = table.chains[index]
        user = users[chain.position]
        count = user.age - user.packet_age if specs[chain.position].kind == AOI else user.backlog
        row = min(user.packet_age, chain.oldest_packet)
        state = state * chain.states + row * (chain.last + 1) + min(count, chain.last)
        if count > furthest * chain.last:
            overflowing, furthest = chain.position, count / chain.last

    owed, owed_slots = len(users), -np.inf
    for position in range(len(users)):
        if specs[position].kind == THROUGHPUT:
            behind = shortfall(
                network,
                network.constraints[specs[position].first_row],
                users[position],
                users[position].backlog,
            )
            behind /= specs[position].success
            notes[position].debt = next_debt(notes[position].debt, behind, -np.inf)
            if notes[position].debt > owed_slots:
                owed, owed_slots = position, notes[position].debt

    luck, _ = draw_pair(turn)
    policy = 0
    while policy + 1 < len(table.actions) and luck >= table.thresholds[policy, state]:
        policy += 1
    choice = table.actions[policy, state]
    # Past a cut the table's edge applies; far past it, that user is served so that it returns.
    if overflowing < len(users) and (choice == PASS or furthest > 1.5):
        return overflowing
    return owed if choice == PASS else int(table.chains[choice].position)


class Optimal(RulePolicy):
    """Follows the LP's randomised policy; slots that it passes go to the largest debt."""

    default_name, rule = "optimal", staticmethod(_look_up)

    def __init__(self, scenario: ScenarioLike = "paper", *, seed: int = 0) -> None:
        super().__init__(scenario, seed=seed)
        optimum, specs = solve_optimum(self.scenario), self.network.specs
        cuts = optimum.cuts.items()
        chains = [(n, (oldest + 1) * (last + 1), oldest, last) for n, (oldest, last) in cuts]
        # In a state that the LP never visits, its most used policy is still greedy.
        cumulative = np.cumsum(optimum.occupancy, axis=0) + 1e-200
        thresholds = (cumulative / cumulative[-1]).astype(np.float32)
        self.parameters = _Table(np.array(chains, _CHAIN), optimum.actions, thresholds)
        self.first_notes = np.zeros(len(specs), record_type(debt="f8"))
