"""What PPO and DQN share: the practice env, the rate's schedule, and training in stages."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import LinearSchedule

from aoi_gym.agents.luck import Luck
from aoi_gym.agents.practice import PracticeEnv
from aoi_gym.agents.settings import Settings


class Learner(BaseAlgorithm):
    """A mix-in that goes before an SB3 algorithm."""

    rollout_steps: int  # collected between updates

    def __init__(
        self,
        policy: Any,
        env: PracticeEnv,
        settings: Settings,
        names: Sequence[str],
        **options: Any,
    ) -> None:
        self.practice, self.settings, self.luck = env, settings, Luck(env.specs)
        for name in (*names, "batch_size", "gamma", "max_grad_norm"):
            options[name] = getattr(settings, name)
        super().__init__(
            policy,
            env,
            learning_rate=LinearSchedule(settings.learning_rate, 0.0, 1.0),
            policy_kwargs={"shape": (settings.network, settings.hidden, len(env.specs))},
            device="cpu",
            **options,
        )
        self._last_obs, self._last_episode_starts = env.reset(), np.zeros(env.num_envs, np.bool_)

    @property
    def scorer(self) -> torch.nn.Module:
        """The network whose first output for each user picks the action."""
        raise NotImplementedError

    def collect_rollouts(self, *arguments: Any, **options: Any) -> Any:
        self._last_obs = self.practice.refresh()
        return super().collect_rollouts(*arguments, **options)  # type: ignore[misc]

    def _update_current_progress_remaining(self, num_timesteps: int, total_timesteps: int) -> None:
        """Follow the whole run, not the stage that `learn` was called for."""
        done = (num_timesteps - self.rollout_steps) / self.settings.steps
        self._current_progress_remaining = min(max(1 - done, 0.0), 1.0)

    def _update_info_buffer(self, infos: list[dict[str, Any]], dones: Any = None) -> None:
        """No episode ends, so there are no episode statistics to look for."""
