"""Other ways to act on the env and to read what it shows."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import ArrayLike, NDArray

from aoi_gym.dynamics.network import build_network
from aoi_gym.dynamics.observation import WIDTH, Observation, decode
from aoi_gym.dynamics.state import new_state
from aoi_gym.errors import InputError
from aoi_gym.scenario import ScenarioLike, load_scenario

_KNOWN = (
    "age",
    "packet_age",
    "backlog",
    "success_now",
    "next_arrival",
    "arrived",
    "delivered",
)


class ScoreActions(gym.ActionWrapper[Observation, NDArray[np.float32], int], RecordConstructorArgs):
    """Take a score in [-1, 1] for each user, and serve the best among those worth serving."""

    def __init__(self, env: gym.Env[Observation, Any]) -> None:
        RecordConstructorArgs.__init__(self)  # lets `gym.make` rebuild it from a spec
        super().__init__(env)
        self._users = len(env.get_wrapper_attr("scenario").users)
        self.action_space = gym.spaces.Box(-1, 1, (self._users,), np.float32)

    def action(self, action: NDArray[np.float32]) -> int:
        scores = np.asarray(action, dtype=np.float64)
        if scores.shape != (self._users,) or not np.isfinite(scores).all():
            raise InputError(f"the action must be {self._users} finite scores, one for each user")
        useful = self.env.get_wrapper_attr("action_masks")()
        return int(np.argmax(np.where(useful, np.append(scores, 0), -np.inf)))


class ObservationReader:
    """Turns observations back into slots and packets, for policies written by hand.

    Calling it gives arrays with one value for each user (and a leading axis for a batch) under
    age, packet_age, backlog, debt, success_now, next_arrival, arrived and delivered.
    """

    def __init__(self, scenario: ScenarioLike = "paper") -> None:
        self._network = build_network(load_scenario(scenario))

    def __call__(self, observation: ArrayLike) -> dict[str, NDArray[Any]]:
        seen, count = np.ascontiguousarray(observation, dtype=np.float32), len(self._network.specs)
        if seen.shape[-1] != count * WIDTH:
            raise InputError(
                f"expected observations of length {count * WIDTH}, not shape {seen.shape}; "
                "make the reader and the env from the same scenario"
            )
        batch = seen.reshape(-1, count * WIDTH)
        state, debts = new_state(self._network, len(batch)), np.zeros((len(batch), count))
        decode(self._network, batch, state)
        debts[:, self._network.constraints["user"]] = state.debts
        fields = {name: state.users[name] for name in _KNOWN} | {"debt": debts}
        return {name: field.reshape(*seen.shape[:-1], count) for name, field in fields.items()}
