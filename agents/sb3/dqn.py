"""SB3's DQN, with masked duelling Q-values, advantage learning and control variates.

Serving one user or the next differs in value by less than the net's errors. Advantage learning
widens that gap and keeps the best action; see Bellemare et al., "Increasing the Action Gap" (2016).
"""

from typing import Any

import torch
from gymnasium.spaces import Discrete
from stable_baselines3 import DQN
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.dqn.policies import DQNPolicy
from torch import Tensor, nn

from aoi_gym.agents.hyperparameters import DQNSettings
from aoi_gym.agents.sb3.base_class import WEIGHT_DECAY, Learner
from aoi_gym.agents.sb3.control_variates import VARIATES
from aoi_gym.agents.sb3.distributions import MaskedTopK
from aoi_gym.agents.sb3.torch_layers import Shape, make_net
from aoi_gym.agents.sb3.training_env import TrainingEnv

_GAP_SHARE = 0.9  # so gaps grow tenfold
_JITTER = 0.1  # on the scores, so that close choices are both tried


class _Values(nn.Module):
    """For each user: its advantage, its part of the value, and its variates' coefficients."""

    def __init__(self, shape: Shape, top_k: MaskedTopK) -> None:
        super().__init__()
        self.scorer, self._top_k = make_net(shape, 2 + VARIATES), top_k

    def forward(self, observations: Tensor, picks: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Give the value of these picks, or of the best, and the variates' coefficients."""
        outputs, top_k = self.scorer(observations), self._top_k
        if picks is None:
            picks = top_k.best(top_k.masked(outputs[..., 0], observations))
        return top_k.total(outputs[..., 0], picks) + outputs[..., 1].sum(1), outputs[..., 2:]

    def set_training_mode(self, mode: bool) -> None:
        self.train(mode)


class _Policy(DQNPolicy):
    def __init__(self, *arguments: Any, shape: Shape, top_k: MaskedTopK, **options: Any) -> None:
        self._parts = shape, top_k
        options["optimizer_class"] = torch.optim.AdamW
        options["optimizer_kwargs"] = {"fused": True, "weight_decay": WEIGHT_DECAY}
        super().__init__(*arguments, **options)

    def make_q_net(self) -> Any:
        return _Values(*self._parts)


class _Replay(ReplayBuffer):
    """Holds all of a slot's picks, although SB3's DQN takes only envs with one."""

    def __init__(self, size: int, seen: Any, _: Any, *, picks: Any, **options: Any) -> None:
        super().__init__(size, seen, picks, handle_timeout_termination=False, **options)


class SchedulingDQN(Learner, DQN):
    def __init__(self, env: TrainingEnv, settings: DQNSettings) -> None:
        picks, env.action_space = env.action_space, Discrete(env.scenario.choices + 1)
        replay = {"replay_buffer_class": _Replay, "replay_buffer_kwargs": {"picks": picks}}
        super().__init__(_Policy, env, settings, learning_starts=0, **replay)
        self.rollout_steps = settings.train_freq * settings.n_envs

    @property
    def scorer(self) -> nn.Module:
        return self.q_net.get_submodule("scorer")

    @torch.no_grad()
    def explore(self, observations: Tensor) -> Tensor:
        scores = self.scorer(observations)[..., 0]
        explores = torch.rand(len(scores), 1) < self.exploration_rate
        noise = torch.randn_like(scores)
        scores = torch.where(explores, noise, scores + _JITTER * noise)
        return self.top_k.best(self.top_k.masked(scores, observations))

    def _gaps(self, observations: Tensor, picks: Tensor) -> Tensor:
        """How far the target net values these picks below its best."""
        scores, top_k = self.q_net_target.get_submodule("scorer")(observations)[..., 0], self.top_k
        best = top_k.best(top_k.masked(scores, observations))
        return top_k.total(scores, best) - top_k.total(scores, picks)

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        assert self.replay_buffer is not None
        self.policy.set_training_mode(True)
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size)
            with torch.no_grad():
                best, _ = self.q_net_target(batch.next_observations)
                gaps = self._gaps(batch.observations, batch.actions)
                targets = batch.rewards[:, 0] + self.discount * best - _GAP_SHARE * gaps
                variates = self.variates(batch.observations, batch.actions, batch.next_observations)
            values, coefficients = self.q_net(batch.observations, batch.actions)
            errors = values + (coefficients * variates).sum((1, 2)) - targets
            # Centring spares the network from learning the mean reward / (1 - γ).
            loss = errors.var()
            self.policy.optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(self.q_net.parameters(), self.max_grad_norm, foreach=True)
            self.policy.optimizer.step()
        self.logger.record("train/loss", loss.item())
