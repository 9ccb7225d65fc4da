"""`PerUserPolicy`: the built-in agents' shared net, as a policy for SB3's own algorithms."""

import sys
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete, MultiDiscrete, Space
from stable_baselines3.common.distributions import CategoricalDistribution, Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor

from aoi_gym.agents.sb3.distributions import MASKED, MaskedTopK
from aoi_gym.agents.sb3.torch_layers import Shape, make_net, rows_of
from aoi_gym.dynamics.layout import EXTENDED_WIDTH, WIDTH, is_row
from aoi_gym.errors import InputError, check_whole

_OWN_OBSERVATION = (
    "PerUserPolicy reads each user's row, and its mask, from the env's own observation; "
    "leave out wrappers that change it, such as VecNormalize (or set norm_obs=False), "
    "VecFrameStack and ScoreActions"
)


class PerUserPolicy(ActorCriticPolicy):
    """A policy for SB3's `PPO` and `A2C`, and sb3-contrib's `MaskablePPO`, in place of "MlpPolicy".

    One small net scores every user from its own row of the observation and the mean over all users
    (Deep Sets, of Zaheer et al.). The policy picks K different users, and none without a packet.

    Args:
        observation_space: The env's. The algorithm passes it, and the next two.
        action_space: The env's.
        lr_schedule: The learning rate.
        hidden: The units in each of the two layers. Give it in `policy_kwargs`.
        **options: As for SB3's `ActorCriticPolicy`, except those that shape its layers.

    Example:
        >>> from stable_baselines3 import A2C
        >>> env = aoi_gym.make_training_env("paper", 4)
        >>> model = A2C(aoi_gym.PerUserPolicy, env).learn(100)
        >>> model.predict(env.reset())[0].shape
        (4,)
    """

    def __init__(
        self,
        observation_space: Space[Any],
        action_space: Space[Any],
        lr_schedule: Any,
        hidden: int = 32,
        **options: Any,
    ) -> None:
        for name in {"net_arch", "activation_fn", "features_extractor_class"} & set(options):
            raise InputError(f"PerUserPolicy has no {name}; set its size with hidden", name)
        if not isinstance(action_space, Discrete | MultiDiscrete):
            raise InputError(_OWN_OBSERVATION)
        choices = np.ravel(
            action_space.n if isinstance(action_space, Discrete) else action_space.nvec
        )
        users, self._capacity = int(choices[0]) - 1, len(choices)
        length, *more = observation_space.shape or (0,)
        width, rest = divmod(length, users)
        if more or rest or (width != WIDTH and width < EXTENDED_WIDTH):
            raise InputError(_OWN_OBSERVATION)
        self._shape = Shape("shared", check_whole("hidden", hidden, 1, 1024), users, width)
        self._top_k = MaskedTopK(np.arange(users), self._capacity)
        super().__init__(observation_space, action_space, lr_schedule, **options)
        if maskable := sys.modules.get("sb3_contrib.common.maskable.policies"):
            maskable.MaskableActorCriticPolicy.register(PerUserPolicy)  # MaskablePPO insists

    def _build(self, lr_schedule: Any) -> None:
        self.scorer, self.critic = make_net(self._shape, 1), make_net(self._shape, 1)
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        kept = "observation_space", "action_space", "lr_schedule"
        theirs = super()._get_constructor_parameters()
        return {name: theirs[name] for name in kept} | {"hidden": self._shape.hidden}

    def _scores(self, observations: Any, action_masks: Any) -> Tensor:
        scores = self._top_k.masked(self.scorer(observations.float())[..., 0], observations)
        if action_masks is None:
            return scores
        allowed = torch.as_tensor(action_masks, device=scores.device).reshape(len(scores), -1)
        return torch.where(allowed[:, : scores.shape[1]].bool(), scores, MASKED)

    def _actions(self, scores: Tensor, deterministic: bool) -> Tensor:
        picks = self._top_k.best(scores) if deterministic else self._top_k.draw(scores)
        if self._capacity == 1:
            return picks[:, 0]
        spare = self._capacity - self._top_k.count  # more places than users
        return torch.nn.functional.pad(picks, (0, spare), value=self._top_k.nobody)

    def _judge(self, scores: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """The actions' log-probability, and the policy's entropy."""
        picks = actions.long().reshape(len(scores), -1)[:, : self._top_k.count]
        log_chances = self._top_k.log_chances(scores, picks)
        entropy = -(log_chances.exp() * log_chances).sum((1, 2))
        return log_chances.gather(2, picks[..., None]).sum((1, 2)), entropy

    def forward(
        self, obs: Tensor, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        if not is_row(rows_of(obs, self._shape.users)[:1, 0].cpu().numpy()):
            raise InputError(_OWN_OBSERVATION)
        scores = self._scores(obs, action_masks)
        actions = self._actions(scores, deterministic)
        return actions, self.predict_values(obs), self._judge(scores, actions)[0]

    def evaluate_actions(
        self, obs: Any, actions: Tensor, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        return self.predict_values(obs), *self._judge(self._scores(obs, action_masks), actions)

    def predict_values(self, obs: Any) -> Tensor:
        values: Tensor = self.critic(obs.float()).sum(1)
        return values

    def get_distribution(self, obs: Any, action_masks: Any = None) -> Distribution:
        if self._capacity > 1:
            raise InputError("the picks of a slot depend on each other; use evaluate_actions")
        scores = self._scores(obs, action_masks)
        return CategoricalDistribution(scores.shape[1]).proba_distribution(scores)

    def _predict(
        self, observation: Any, deterministic: bool = False, action_masks: Any = None
    ) -> Tensor:
        return self._actions(self._scores(observation, action_masks), deterministic)

    @torch.no_grad()
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """SB3's `predict`, which also takes the masks that MaskablePPO passes."""
        observations, is_batch = self.obs_to_tensor(observation)
        actions = self._predict(observations, deterministic, action_masks).cpu().numpy()
        return actions if is_batch else actions.squeeze(0), state
