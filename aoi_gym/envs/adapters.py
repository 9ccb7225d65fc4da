"""`ScoreActions`, a continuous action space, and `ObservationReader`, which decodes."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import ArrayLike, NDArray

from aoi_gym.dynamics.layout import Observation, layout_of
from aoi_gym.dynamics.network import build_network
from aoi_gym.dynamics.observation import age_costs_by_user, arms_by_user, debts_by_user, decode
from aoi_gym.dynamics.state import best_ways, new_state
from aoi_gym.errors import InputError
from aoi_gym.scenario import ScenarioLike, load_scenario
from aoi_gym.scenario.estimates.plan import column

_KNOWN = ("age", "packet_age", "backlog", "success_now", "next_arrival", "arrived", "delivered")


class ScoreActions(gym.ActionWrapper[Observation, NDArray[np.float32], Any], RecordConstructorArgs):
    """Take a score in [-1, 1] for each user, and serve the best, or K best, of the useful ones.

    An arm, or a user with an energy budget, is passed while its score is negative. An arm has a
    score for each way of being served.

    Args:
        env: An `AoISchedulingEnv`, wrapped or not.

    Example:
        >>> import gymnasium as gym
        >>> aoi_gym.ScoreActions(gym.make("AoIScheduling-v0")).action_space
        Box(-1.0, 1.0, (3,), float32)
    """

    def __init__(self, env: gym.Env[Observation, Any]) -> None:
        RecordConstructorArgs.__init__(self)  # lets `gym.make` rebuild it from a spec
        super().__init__(env)
        scenario = env.get_wrapper_attr("scenario")
        self._users, self._capacity = scenario.choices, scenario.capacity
        self._owners = scenario.owners
        self._has_budget = column(scenario.users, "may_wait")[self._owners] > 0
        self.action_space = gym.spaces.Box(-1, 1, (self._users,), np.float32)

    def action(self, action: NDArray[np.float32]) -> Any:
        scores = np.asarray(action, dtype=np.float64)
        if scores.shape != (self._users,) or not np.isfinite(scores).all():
            raise InputError(f"the action must be {self._users} finite scores, one for each user")
        useful = self.env.get_wrapper_attr("action_masks")()[: self._users]
        scores = np.where(useful & ~(self._has_budget & (scores < 0)), scores, -np.inf)
        wanted = np.flatnonzero(best_ways(self._owners, scores) > -np.inf)
        ranked = wanted[np.argsort(-scores[wanted], kind="stable")]
        served = np.append(ranked, np.full(self._capacity, self._users))[: self._capacity]
        return served if self._capacity > 1 else int(served[0])


class ObservationReader:
    """Turns observations back into slots and packets, for policies written by hand.

    Args:
        scenario: That of the env.

    Returns:
        When called with an observation, a dict of arrays with one value for each user, and a
        leading axis for a batch. Its keys are aoi (also age), packet_age, backlog, debt,
        success_now, next_arrival, arrived and delivered. The extended observation adds age_cost,
        attempted, aoi_debt, throughput_debt and attempt_debt. Arms add state_FIELD. The names are
        those of `info`.

    Example:
        >>> import gymnasium as gym
        >>> observation, _ = gym.make("AoIScheduling-v0").reset(seed=0)
        >>> aoi_gym.ObservationReader("paper")(observation)["aoi"].tolist()
        [1, 0, 0]
    """

    def __init__(self, scenario: ScenarioLike = "paper") -> None:
        self._scenario = load_scenario(scenario)
        self._network = build_network(self._scenario)

    def __call__(self, observation: ArrayLike) -> dict[str, NDArray[Any]]:
        seen, network = np.ascontiguousarray(observation, dtype=np.float32), self._network
        if seen.shape[-1] != len(network.template):
            raise InputError(
                f"expected observations of length {len(network.template)}, not shape {seen.shape}; "
                "make the reader and the env from the same scenario"
            )
        batch = seen.reshape(-1, seen.shape[-1])
        state = new_state(network, len(batch))
        decode(network, batch, state)
        fields = {name: state.users[name] for name in _KNOWN}
        fields["aoi"] = fields["age"]
        if "age_cost" in layout_of(self._scenario).info_keys:
            fields["age_cost"] = age_costs_by_user(self._scenario, fields["age"])
            fields["attempted"] = state.users["attempted"]
        fields |= debts_by_user(self._scenario, network, state.debts)
        fields |= arms_by_user(self._scenario, network, state.users)
        return {name: field.reshape(*seen.shape[:-1], -1) for name, field in fields.items()}
