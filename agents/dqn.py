"""SB3's DQN, with masked duelling values and with luck taken out of the targets."""

from typing import Any

import torch
from stable_baselines3 import DQN
from stable_baselines3.dqn.policies import DQNPolicy
from torch import Tensor, nn

from aoi_gym.agents.learner import Learner
from aoi_gym.agents.luck import KINDS_OF_LUCK
from aoi_gym.agents.networks import make_network, masked_scores
from aoi_gym.agents.practice import PracticeEnv
from aoi_gym.agents.settings import DQNSettings


class _Values(nn.Module):
    """For each user: the advantage of serving it, its part of the value, and its luck's worth."""

    def __init__(self, kind: str, hidden: int, users: int) -> None:
        super().__init__()
        self.scorer = make_network(kind, hidden, 2 + KINDS_OF_LUCK, users)

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        outputs = self.scorer(observations)
        value = outputs[..., 1].sum(1, keepdim=True)
        return masked_scores(outputs[..., 0], observations) + value, outputs[..., 2:]

    def set_training_mode(self, mode: bool) -> None:
        """No layer depends on the mode."""


class _Policy(DQNPolicy):
    def __init__(self, *arguments: Any, shape: tuple[str, int, int], **options: Any) -> None:
        self._shape = shape
        options["optimizer_kwargs"] = {"fused": True}
        super().__init__(*arguments, **options)

    def make_q_net(self) -> Any:
        return _Values(*self._shape)


class SchedulingDQN(Learner, DQN):
    def __init__(self, env: PracticeEnv, settings: DQNSettings) -> None:
        names = (
            "buffer_size",
            "train_freq",
            "gradient_steps",
            "target_update_interval",
            "exploration_fraction",
            "exploration_initial_eps",
            "exploration_final_eps",
        )
        endless = {"handle_timeout_termination": False}
        super().__init__(
            _Policy, env, settings, names, learning_starts=0, replay_buffer_kwargs=endless
        )
        self.rollout_steps = settings.train_freq * settings.n_envs

    @property
    def scorer(self) -> nn.Module:
        return self.q_net.get_submodule("scorer")

    @torch.no_grad()
    def explore(self, observations: Tensor) -> Tensor:
        values, _ = self.q_net(observations)
        explores = torch.rand(len(values), 1) < self.exploration_rate
        noise = masked_scores(torch.rand_like(values[:, 1:]), observations)
        return torch.where(explores, noise, values).argmax(1)

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        assert self.replay_buffer is not None
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size)
            with torch.no_grad():
                best, _ = self.q_net_target(batch.next_observations)[0].max(1)
                targets = batch.rewards[:, 0] + self.gamma * best
                luck = self.luck(batch.observations, batch.actions, batch.next_observations)
            values, worth = self.q_net(batch.observations)
            errors = values.gather(1, batch.actions)[:, 0] + (worth * luck).sum((1, 2)) - targets
            # Centring spares the network from learning the mean reward / (1 - γ).
            loss = errors.var()
            self.policy.optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(self.q_net.parameters(), self.max_grad_norm, foreach=True)
            self.policy.optimizer.step()
        self.logger.record("train/loss", loss.item())
