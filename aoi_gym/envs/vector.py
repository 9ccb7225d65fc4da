"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from aoi_gym.dynamics.batch import Batch
from aoi_gym.dynamics.observation import Observation, useful_actions
from aoi_gym.dynamics.reward import Reward
from aoi_gym.dynamics.stepping import PER_USER, REWARD, TOTALS, Flags, Outcome
from aoi_gym.envs.registration import EPISODE_SLOTS
from aoi_gym.envs.single import make_spaces
from aoi_gym.errors import InputError, check_whole
from aoi_gym.scenario import ScenarioLike, load_scenario

_MASK_KEYS = [f"_{key}" for key in PER_USER + TOTALS]


def episode_limit(max_episode_steps: int | None) -> int:
    """As in `gym.make`, -1 lifts the limit; so does None."""
    if max_episode_steps in (None, -1):
        return 2**62
    return check_whole("max_episode_steps", max_episode_steps, 1)


class AoISchedulingVectorEnv(VectorEnv[Observation, Any, Any]):
    """Many `AoISchedulingEnv` in one compiled call; equal to `SyncVectorEnv` over them."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "paper",
        reward: Reward = "debt",
        max_episode_steps: int | None = EPISODE_SLOTS,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError('the native vector env does not render; use vectorization_mode="sync"')
        self.num_envs = check_whole("num_envs", num_envs, 1)
        self.scenario = load_scenario(scenario)
        self.single_observation_space, self.single_action_space = make_spaces(
            len(self.scenario.users)
        )
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._batch = Batch(self.scenario, self.num_envs, reward)
        self._limit = episode_limit(max_episode_steps)
        self._everyone = np.ones(self.num_envs, np.bool_)
        self._ended: Flags | None = None
        self._steps_to_next_end = 0

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observation, dict[str, Any]]:
        """Reset all envs, or those in `options["reset_mask"]`. Env i gets seed + i."""
        chosen = self._everyone.copy()
        if options and "reset_mask" in options and self._ended is not None:
            chosen &= np.asarray(options["reset_mask"], np.bool_)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        if seed is not None:
            if len(seed) != self.num_envs:
                raise InputError(f"seed must be one number, or a list of {self.num_envs}")
            self._batch.seed([s if on else None for s, on in zip(seed, chosen, strict=True)])
        outcome = self._batch.restart(chosen)
        self._find_ends()
        return outcome.observations, _masked_info(outcome, chosen)

    def step(
        self, actions: ArrayLike
    ) -> tuple[Observation, NDArray[np.float64], Flags, Flags, dict[str, Any]]:
        if self._ended is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        self._steps_to_next_end -= 1
        outcome = self._batch.step(actions, self._ended)
        if self._steps_to_next_end <= 0:
            self._find_ends()
        terminated = np.zeros(self.num_envs, np.bool_)
        info = _masked_info(outcome, self._everyone.copy())
        return outcome.observations, outcome.totals[REWARD], terminated, self._ended.copy(), info

    def _find_ends(self) -> None:
        """Read the clocks, which is too slow to do on every step."""
        slots = self._batch.state.clocks["slot"]
        self._ended = slots > self._limit
        self._steps_to_next_end = self._limit + 1 - int(slots.max())

    def action_masks(self) -> Flags:
        return useful_actions(self._batch.state.users)


def _masked_info(outcome: Outcome, present: Flags) -> dict[str, Any]:
    info = outcome.info()
    info.update(dict.fromkeys(_MASK_KEYS, present))
    return info
