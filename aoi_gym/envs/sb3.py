"""The native Stable-Baselines3 `VecEnv`."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from aoi_gym.dynamics.batch import Batch
from aoi_gym.dynamics.observation import Observation, useful_actions
from aoi_gym.dynamics.reward import Reward
from aoi_gym.dynamics.stepping import REWARD, Flags, Outcome
from aoi_gym.envs.registration import EPISODE_SLOTS
from aoi_gym.envs.single import make_spaces
from aoi_gym.envs.vector import episode_limit
from aoi_gym.errors import check_whole
from aoi_gym.scenario import ScenarioLike, load_scenario


class AoISchedulingVecEnv(VecEnv):
    """Many `AoISchedulingEnv` in one compiled call; equal to `DummyVecEnv` over them.

    SB3 wants one `info` dict for each env. With `full_info=False` these stay empty until an
    episode ends, which is many times faster.
    """

    render_mode = None

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "paper",
        reward: Reward = "debt",
        max_episode_steps: int | None = EPISODE_SLOTS,
        full_info: bool = True,
    ) -> None:
        self.scenario = load_scenario(scenario)
        self._batch = Batch(self.scenario, check_whole("num_envs", num_envs, 1), reward)
        self._limit = episode_limit(max_episode_steps)
        self._full_info = full_info
        self._actions = np.zeros(0, np.int64)
        super().__init__(self._batch.size, *make_spaces(len(self.scenario.users)))

    def reset(self) -> Observation:
        self._batch.seed(self._seeds)
        self._reset_seeds()
        self._reset_options()
        outcome = self._restart(np.ones(self.num_envs, np.bool_))
        self.reset_infos = [outcome.info_of(index) for index in range(self.num_envs)]
        return outcome.observations

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        if not self._batch.state.clocks[0].slot:
            raise gym.error.ResetNeeded("call reset() before step()")
        outcome = self._play()
        observations = outcome.observations
        ended = self._batch.state.clocks["slot"] > self._limit
        if self._full_info:
            infos = [
                outcome.info_of(index) | {"TimeLimit.truncated": False}
                for index in range(self.num_envs)
            ]
        else:
            infos = [{} for _ in range(self.num_envs)]
        if ended.any():
            fresh = self._restart(ended)
            for index in np.flatnonzero(ended).tolist():
                infos[index]["terminal_observation"] = observations[index]
                infos[index]["TimeLimit.truncated"] = True
                if self._full_info:
                    self.reset_infos[index] = fresh.info_of(index)
            observations = fresh.observations
        return observations, outcome.totals[REWARD].astype(np.float32), ended, infos

    def _play(self) -> Outcome:
        return self._batch.step(self._actions)

    def _restart(self, chosen: Flags) -> Outcome:
        return self._batch.restart(chosen)

    def action_masks(self) -> Flags:
        return useful_actions(self._batch.state.users)

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(list(self._get_indices(indices))) != self.num_envs:
            raise NotImplementedError("the envs of a batch share their attributes; set them all")
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise AttributeError(f"only action_masks can be called on each env, not {method_name}")
        return list(self.action_masks()[list(self._get_indices(indices))])

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
