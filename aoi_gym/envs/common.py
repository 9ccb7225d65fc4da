"""What the envs share: spaces, episode limits, reset options, `spec` and `np_random`."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from aoi_gym.dynamics.batch import UNKNOWN_SEED, Batch
from aoi_gym.dynamics.layout import observation_bounds
from aoi_gym.dynamics.reward import Reward
from aoi_gym.envs.specs import Table, portable, read_reward, read_scenario
from aoi_gym.errors import AoIGymWarning, check_whole, quote
from aoi_gym.scenario import Scenario, ScenarioLike


class BatchEnv:
    """A mixin for a Gymnasium env, single or vector, that is a view of a `Batch`."""

    _spec: EnvSpec | None = None
    _np_random: np.random.Generator | None
    _np_random_seed: int | None

    def _make_batch(
        self, scenario: ScenarioLike | Table, size: int, reward: Reward | Table
    ) -> None:
        self.scenario = read_scenario(scenario)
        self._batch = Batch(self.scenario, size, read_reward(reward))

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = portable(spec)
        if spec:
            self._adopt(spec)

    def _adopt(self, spec: EnvSpec) -> None:
        """Take from the spec what no wrapper will apply."""

    @property
    def np_random(self) -> np.random.Generator:
        return super().np_random  # type: ignore[misc,no-any-return]

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._batch.seed_from(generator, range(self._batch.size))
        self._np_random, self._np_random_seed = generator, UNKNOWN_SEED


def make_spaces(scenario: Scenario) -> tuple[gym.Space[Any], gym.Space[Any]]:
    observations, choices = gym.spaces.Box(*observation_bounds(scenario)), scenario.choices + 1
    if scenario.capacity == 1:
        return observations, gym.spaces.Discrete(choices)
    return observations, gym.spaces.MultiDiscrete([choices] * scenario.capacity)


def episode_limit(max_episode_steps: int | None) -> int:
    """As in `gym.make`, -1 lifts the limit; so does None."""
    if max_episode_steps in (None, -1):
        return 2**62
    return check_whole("max_episode_steps", max_episode_steps, 1)


def warn_of_unused(options: Mapping[str, Any] | None, known: Collection[str] = ()) -> None:
    if unused := [quote(key) for key in options or () if key not in known]:
        takes = f"only {', '.join(known)}" if known else "no options"
        warnings.warn(
            f"reset ignores the option {', '.join(unused)}: this env takes {takes}. "
            "To change the scenario or the reward, make a new env",
            AoIGymWarning,
            stacklevel=3,
        )
