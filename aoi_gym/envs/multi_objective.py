"""`MOAoISchedulingEnv`, the multi-objective env for MO-Gymnasium, with a vector reward."""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.dynamics.layout import Observation
from aoi_gym.dynamics.reward import as_single
from aoi_gym.dynamics.state import AOI, ARM, LATENCY, THROUGHPUT
from aoi_gym.envs.single import AoISchedulingEnv
from aoi_gym.envs.specs import Table
from aoi_gym.scenario import ScenarioLike


class MOAoISchedulingEnv(AoISchedulingEnv):
    """`AoISchedulingEnv` with one unweighted reward for each user.

    The rewards are -f(AoI), -backlog/arrival and delivered packets, by the user's kind. Their
    long-run means are minus the mean f(AoI), minus the mean latency, and the throughput. An arm's
    is minus its cost.

    Args:
        scenario: As for `AoISchedulingEnv`.
        render_mode: As for `AoISchedulingEnv`.

    Example:
        >>> import gymnasium as gym
        >>> gym.make("MOAoIScheduling-v0").unwrapped.reward_space.shape
        (3,)

    **Version history.** v0 came with release 0.1.0, and follows `AoISchedulingEnv`.
    """

    def __init__(
        self, scenario: ScenarioLike | Table = "paper", render_mode: str | None = None
    ) -> None:
        super().__init__(scenario, render_mode=render_mode)
        specs = self._batch.network.specs
        self._kind, self._arrival = specs["kind"], specs["arrival"]
        is_throughput = self._kind == THROUGHPUT
        low = np.where(is_throughput, 0, -np.inf).astype(np.float32)
        high = np.where(self._kind == ARM, np.inf, is_throughput).astype(np.float32)
        self.reward_space = gym.spaces.Box(low, high)
        self.reward_dim = len(specs)

    def step(self, action: Any) -> tuple[Observation, Any, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = super().step(action)
        rewards = np.select(
            [self._kind == AOI, self._kind == LATENCY],
            [-info.get("age_cost", info["aoi"]), -info["backlog"] / self._arrival],
            info["delivered"] - info.get("measure_cost", 0),
        )
        return observation, as_single(rewards), terminated, truncated, info
