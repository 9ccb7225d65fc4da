"""The env as the agents train on it: endless, with debts redrawn around their equilibrium.

Left alone, debts wind up while the policy is still poor, and later stay so close to equilibrium
that the policy never learns to answer them. Here each constraint has a centre that moves slowly
by dual ascent, and each env's debts are redrawn around it from time to time.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoi_gym.agents.records import from_version_1, named_fields
from aoi_gym.agents.settings import Settings
from aoi_gym.dynamics.columns import Observation
from aoi_gym.dynamics.debts import MAX_PRESSURE
from aoi_gym.dynamics.state import AOI, LATENCY, THROUGHPUT
from aoi_gym.dynamics.stepping import REWARD, Outcome
from aoi_gym.dynamics.streams import Purpose, stream_keys
from aoi_gym.envs.sb3 import AoISchedulingVecEnv
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.planning import column

_LEAST_CENTRE = 0.05
_SEEN_AHEAD = 25  # slots
_RUNAWAY_BACKLOG = 20  # packets beyond what the latency limit allows
_RUNAWAY_CYCLES = 10  # of AoI, in typical intervals


class PracticeEnv(AoISchedulingVecEnv):
    def __init__(self, scenario: Scenario, settings: Settings, seed: int) -> None:
        super().__init__(settings.n_envs, scenario, max_episode_steps=None, full_info=False)
        self._settings, self.network = settings, self._batch.network
        self.specs, self._owners = self.network.specs, self.network.constraints["user"]
        self._batch.state.clocks["stream"] = stream_keys(seed, self.num_envs, Purpose.TRAINING)
        self.rng = np.random.default_rng(0)  # the trainer seeds it for each stage

        plan, users = scenario.plan, scenario.users
        self._is_latency = self.specs["kind"] == LATENCY
        self._pace = np.maximum([row.pace for row in scenario.constraints], 1e-9)
        # A queued packet needs its slots sooner or later. Paying for them on delivery adds a
        # constant to any stable policy's reward, and stops the discount from rewarding delay.
        self._work_price = self._is_latency * plan.slot_price / plan.success
        # A delivery's gain in AoI is spread over the whole next interval, too far for a young
        # critic to see. This potential pays the far part at once, and moves no policy's rank.
        far = np.maximum(plan.interval - _SEEN_AHEAD, 0)
        self._age_potential = self.specs["unit_cost"] * far / 2
        allowed = column(users, "max_latency") * self.specs["arrival"]
        self._longest_queue = _RUNAWAY_BACKLOG + 3 * allowed
        self._oldest_age = np.ceil(_RUNAWAY_CYCLES * plan.interval)

        self._centre = np.ones(len(self._owners))  # of 1 + gain × debt
        self._shortfall = np.zeros((self.num_envs, len(self._owners)))
        self._slots = 0  # since the last refresh

    def _play(self) -> Outcome:
        outcome = super()._play()
        info, rewards = outcome.info(), outcome.totals[REWARD]
        rewards += info["delivered"] @ self._work_price
        if self._age_potential.any():
            following = self._settings.gamma * self._batch.state.users["age"]
            rewards += (info["aoi"] - following) @ self._age_potential
        rewards /= self._settings.reward_scale
        self._shortfall += info["constraint_costs"][:, self._owners]
        self._slots += 1
        return outcome

    def refresh(self) -> Observation:
        """Between rollouts: move the centres, give some envs new debts, and observe all anew."""
        episodes = self._slots / self._settings.episode_slots if self._slots else 1.0
        behind = self._shortfall.mean(axis=0) / (self._pace * max(self._slots, 1))
        self._centre *= np.exp(self._settings.price_step * episodes * np.clip(behind, -1, 1))
        self._centre = np.clip(self._centre, _LEAST_CENTRE, MAX_PRESSURE)
        self._shortfall.fill(0)
        self._slots = 0

        chosen = self.rng.random(self.num_envs) < episodes
        self._batch.state.debts[chosen] = self._draw_debts(int(chosen.sum()))
        self._cut_runaways()
        return self._batch.restart(np.zeros(self.num_envs, np.bool_)).observations

    def _draw_debts(self, count: int) -> NDArray[np.float64]:
        own = self.rng.laplace(size=(count, len(self.specs)))
        # Throughput users trade slots among themselves, so their prices move mostly together.
        common = self.rng.laplace(size=(count, 1))
        noise = np.where(self.specs["kind"] == THROUGHPUT, common + own / 3, own)[:, self._owners]
        level = self._centre + self._settings.price_spread * np.maximum(self._centre, 0.5) * noise
        return np.asarray((1 - np.maximum(level, 0)) * self.network.constraints["floor"])

    def _cut_runaways(self) -> None:
        users = self._batch.state.users
        users["backlog"][self._is_latency & (users["backlog"] > self._longest_queue)] = 1
        is_stale = (self.specs["kind"] == AOI) & (users["age"] > self._oldest_age)
        users["age"][is_stale] = (users["packet_age"] + users["backlog"])[is_stale]
        highest = (1 - 3 * np.maximum(self._centre, 0.5)) * self.network.constraints["floor"]
        np.minimum(self._batch.state.debts, highest, out=self._batch.state.debts)

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The state to checkpoint, between rollouts."""
        prices = {"centre": self._centre, "shortfall": self._shortfall}
        return {**named_fields(self._batch.state), **prices, "slots": np.array([self._slots])}

    def restore(self, saved: dict[str, NDArray[Any]], version: int) -> None:
        """A field that is newer than the checkpoint keeps its value from the start."""
        saved = from_version_1(saved, self.network) if version == 1 else saved
        for name, array in self.arrays().items():
            array[:] = saved.get(name, array)
        self._slots = int(saved["slots"][0])
