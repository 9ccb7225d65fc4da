"""`AoISchedulingEnv`, the Gymnasium env, with its actions, observation and reward described."""

import operator
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from aoi_gym.dynamics.layout import Observation
from aoi_gym.dynamics.reward import Reward
from aoi_gym.envs.common import BatchEnv, make_spaces, warn_of_unused
from aoi_gym.envs.specs import Table
from aoi_gym.errors import check_choice
from aoi_gym.scenario import ScenarioLike

if TYPE_CHECKING:
    from aoi_gym.envs.viewer import Viewer


class AoISchedulingEnv(BatchEnv, gym.Env[Observation, Any]):
    """A base station sends a packet a slot to one, or K, of n users, over unreliable channels.

    **Action.**
    `Discrete(n + 1)`: a user's position, or n to idle. `action_masks()` marks the useful ones.
    With a `capacity` K above 1 it is `MultiDiscrete([n + 1] * K)`, and the mask repeats K times.
    A user that is named twice is served once. An arm with several ways of being served has an
    action, and a row of the observation, for each.

    **Observation.**
    A flat float32 `Box` with 16 values for each user. `aoi_gym.ObservationReader` undoes the
    scaling. T is the user's typical time between deliveries.

    ======  =================================  =====================================================
    Column  Name                               Value
    ======  =================================  =====================================================
    0-2     is_aoi, is_latency, is_throughput  0 or 1
    3, 4    arrival, success                   long-run means
    5       weight                             share of the largest weight; 0 for a constraint
    6       target                             min_throughput, or 1/max_latency
    7       success_now                        this slot's chance of success, as far as it is known
    8       next_arrival                       the chance of an arrival in the next slot
    9-11    age, packet_age, age_gap           sqrt(slots/T): AoI, newest packet's age, difference
    12      backlog                            sqrt(packets waiting)
    13      debt                               x/sqrt(1 + abs(x)), with x = 5 × gain × debt
    14, 15  arrived, delivered                 0 or 1: in this slot, and in the one before
    ======  =================================  =====================================================

    A scenario that uses `capacity`, `age_cost`, `max_aoi`, `max_attempts`, a hidden channel, or
    `min_throughput` on an AoI user, has the extended observation: 12 more values for each user.
    F is its typical f(AoI), and a user with several constraints shows its first in column 13.

    ======  ============================  ==========================================================
    Column  Name                          Value
    ======  ============================  ==========================================================
    16, 17  is_hidden, has_age_limit      0 or 1
    18, 19  min_throughput, max_attempts  0 for none
    20      stake                         log(1 + the user's typical cost / the price of a slot)
    21      age_cost                      log(1 + f(AoI)/F)
    22, 23  saving_now, saving_ahead      likewise: what a delivery saves 1 and 1 + T/2 slots on
    24      attempted                     1 if it transmitted in the slot before
    25, 26  aoi_debt, throughput_debt     as column 13
    27      attempt_debt                  as column 13
    ======  ============================  ==========================================================

    With arms, each row goes on with a debt for each of their kinds of limit, the last slot's
    outcome, log(1 + rank) of each field's value among those that it can take, and a flag for each
    way. An arm's backlog is 1 while that way is allowed, and its target is its planned share.

    **Reward.**
    Minus the slot's weighted f(AoI) and latency, minus price × shortfall for each constraint.
    `info` holds the three terms and the raw quantities of the slot just played. With the extended
    observation each term stops at ±1e15, so that a learner's float32 does not overflow.

    **Episode end.**
    Never terminated. `gym.make` truncates after `max_episode_steps`, 256 by default.

    **Randomness.**
    `reset(seed=...)` starts the env's random stream, and so does setting `np_random`. Without
    either, the first reset takes `np_random_seed`, which therefore replays the run.

    Args:
        scenario: A preset's name, a file's path or a `Scenario`.
        reward: "debt" (prices follow the debts), "fixed" or a `FixedPenalty` (constant prices), or
            a function of `info`.
        render_mode: "ansi", "rgb_array" or "human".

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("AoIScheduling-v0", scenario="paper")
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(0)
        >>> observation.shape, info["aoi"].tolist()
        ((48,), [1.0, 0.0, 0.0])

    **Version history.** v0 came with release 0.1.0. Release 0.2.0 added the extended observation,
    and 0.3.0 arms, for new scenarios only.
    """

    metadata = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 8}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike | Table = "paper",
        reward: Reward | Table = "debt",
        render_mode: str | None = None,
    ) -> None:
        self._make_batch(scenario, 1, reward)
        self.observation_space, self.action_space = make_spaces(self.scenario)
        self.render_mode = render_mode
        self._has_started = False
        self._viewer: Viewer | None = None
        if render_mode is not None:
            from aoi_gym.envs import viewer

            check_choice("render_mode", render_mode, self.metadata["render_modes"])
            self._viewer = viewer.Viewer(self.scenario, render_mode, self.metadata["render_fps"])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        warn_of_unused(options)
        super().reset(seed=seed)
        if seed is None and self._batch.seeds[0] is None:
            seed = self.np_random_seed
        self._batch.seed([seed])
        self._has_started = True
        outcome = self._batch.restart()
        if self._viewer:
            self._viewer.clear()
        return outcome.observations[0], outcome.info_of(0)

    def step(self, action: Any) -> tuple[Observation, Any, bool, bool, dict[str, Any]]:
        if not self._has_started:
            raise gym.error.ResetNeeded("call reset() before step()")
        if self._batch.capacity > 1:
            observation, reward, info = self._batch.step_several(action)
        else:
            try:
                chosen = operator.index(action)
            except TypeError:
                raise self._batch.invalid_action(action) from None
            observation, reward, info = self._batch.step_only(chosen)
        if self._viewer:
            self._viewer.record(np.ravel(action).tolist(), info)
        return observation, reward, False, False, info

    def action_masks(self) -> NDArray[np.bool_]:
        """Mark the users that a transmission could reach, and idling where it can be best."""
        return self._batch.masks(0)

    def render(self) -> Any:
        return self._viewer.render() if self._viewer else None

    def close(self) -> None:
        if self._viewer:
            self._viewer.close()
