"""SB3's PPO, with masked scores for a policy and with luck taken out of the advantages."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.distributions import CategoricalDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import RolloutBufferSamples, Schedule
from torch import Tensor

from aoi_gym.agents.learner import Learner
from aoi_gym.agents.luck import KINDS_OF_LUCK
from aoi_gym.agents.networks import make_network, masked_scores
from aoi_gym.agents.practice import PracticeEnv
from aoi_gym.agents.settings import PPOSettings


class _Policy(ActorCriticPolicy):
    """The critic gives each user's part of the value, and the worth of each kind of its luck."""

    def __init__(self, *arguments: Any, shape: tuple[str, int, int], **options: Any) -> None:
        self._shape = shape
        super().__init__(*arguments, **options)

    def _build(self, lr_schedule: Schedule) -> None:
        kind, hidden, users = self._shape
        self.scorer = make_network(kind, hidden, 1, users)
        self.critic = make_network(kind, hidden, 1 + KINDS_OF_LUCK, users)
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), fused=True)

    def _log_chances(self, observations: Tensor) -> Tensor:
        return masked_scores(self.scorer(observations)[..., 0], observations).log_softmax(1)

    def get_distribution(self, obs: Any) -> CategoricalDistribution:
        assert isinstance(self.action_dist, CategoricalDistribution)
        return self.action_dist.proba_distribution(self._log_chances(obs))

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Act during a rollout. Values are left at 0: `_Rollouts` finds them all in one batch."""
        log_chances = self._log_chances(obs)
        gumbel = -torch.rand_like(log_chances).clamp_(min=1e-30).log_().neg_().log_()
        actions = (log_chances if deterministic else log_chances + gumbel).argmax(1, keepdim=True)
        return actions[:, 0], torch.zeros(len(obs), 1), log_chances.gather(1, actions)[:, 0]

    def predict_values(self, obs: Any) -> Tensor:
        values: Tensor = self.critic(obs)[..., 0].sum(1, keepdim=True)
        return values

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Judge a minibatch of `_Rollouts`; the value includes the worth of the step's luck."""
        observations, factors = obs
        log_chances = self._log_chances(observations)
        entropy = -(log_chances.exp() * log_chances).sum(1)
        values = (self.critic(observations) * factors).sum((1, 2))
        return values, log_chances.gather(1, actions.view(-1, 1))[:, 0], entropy


class _Rollouts(RolloutBuffer):
    """Hands out each observation with the factors, 1 and luck, of the critic's outputs."""

    def compute_returns_and_advantage(self, last_values: Tensor, dones: Any) -> None:
        """Wait for `estimate`, which also needs the last observations."""

    @torch.no_grad()
    def estimate(self, model: "SchedulingPPO", last_observations: Tensor) -> None:
        shape = self.buffer_size, self.n_envs
        seen = torch.cat([torch.from_numpy(self.observations).flatten(0, 1), last_observations])
        before, after = seen[: -self.n_envs], seen[self.n_envs :]
        luck = model.luck(before, torch.from_numpy(self.actions), after)
        outputs = torch.cat(
            [model.policy.critic(part) for part in torch.split(seen, model.batch_size)]
        )
        values = outputs[..., 0].sum(1).view(-1, self.n_envs).numpy()
        worth = (outputs[: -self.n_envs, :, 1:] * luck).sum((1, 2)).view(shape).numpy()

        # Centring spares the critic from learning the mean reward / (1 - γ).
        self.values[:] = values[:-1]
        self.rewards -= worth
        self.rewards -= np.mean(self.rewards + self.gamma * values[1:] - values[:-1])
        self.episode_starts.fill(0)
        super().compute_returns_and_advantage(torch.from_numpy(values[-1]), np.zeros(self.n_envs))
        self.returns += worth
        self.values += worth
        factors = torch.cat([torch.ones_like(luck[..., :1]), luck], 2)
        self._factors = torch.unflatten(factors, 0, shape).transpose(0, 1).flatten(0, 1)

    def _get_samples(self, batch_inds: Any, env: Any = None) -> RolloutBufferSamples:
        samples = super()._get_samples(batch_inds, env)
        with_factors: Any = samples.observations, self._factors[torch.from_numpy(batch_inds)]
        return samples._replace(observations=with_factors)


class SchedulingPPO(Learner, PPO):
    policy: _Policy
    rollout_buffer: _Rollouts

    def __init__(self, env: PracticeEnv, settings: PPOSettings) -> None:
        names = ("n_steps", "n_epochs", "gae_lambda", "clip_range", "ent_coef", "vf_coef")
        super().__init__(_Policy, env, settings, names, rollout_buffer_class=_Rollouts)
        self.rollout_steps = settings.n_steps * settings.n_envs

    @property
    def scorer(self) -> torch.nn.Module:
        return self.policy.scorer

    def train(self) -> None:
        self.rollout_buffer.estimate(self, torch.as_tensor(self._last_obs))
        super().train()
