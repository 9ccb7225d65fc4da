"""Models of Stable-Baselines3 (SB3) and sb3-contrib, and their bare policies, as actors."""

import contextlib
import inspect
import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from torch import Tensor

from aoi_gym.errors import InputError, NotApplicableError
from aoi_gym.policy.models.actors import ADAPTER, Actor, Answer, PredictActor, Query
from aoi_gym.policy.models.torch_models import TorchActor, inference
from aoi_gym.scenario import Scenario

# While a policy keeps all of these as they are, its logits are those of its `action_net`.
_ON_THE_WAY = ("_predict", "get_distribution", "_get_action_dist_from_latent")
_CATEGORICAL = "CategoricalDistribution"  # how the names of such classes end


def sb3_actor(model: Any, name: str) -> Actor:
    policy = model.policy if isinstance(model, BaseAlgorithm) else model
    if all(
        is_stock(part.predict, "aoi_gym") and "predict" not in vars(part)
        for part in (model, policy)
    ):
        return Sb3Actor(policy, name, getattr(model, "exploration_rate", 0.0))
    return _OwnPredict(model, name)


def is_stock(code: Any, *others: str) -> bool:
    """Whether a method or class is a library's own."""
    package = str(getattr(code, "__module__", "")).partition(".")[0]
    return package in ("stable_baselines3", "sb3_contrib", *others)


class _OwnPredict(PredictActor):
    """A subclass with its own `predict`, which may do anything."""

    def running(self) -> contextlib.AbstractContextManager[object]:
        return inference(getattr(self.model, "policy", self.model))

    def __call__(self, query: Query) -> Answer:
        if len(shape := self.model.observation_space.shape or ()) > 1:
            query = query._replace(inputs=query.inputs.reshape(-1, *shape))
        return super().__call__(query)


class Sb3Actor(TorchActor):
    """Holds the policy alone, so that no env, buffer or logger travels to a worker."""

    def __init__(self, policy: Any, name: str, exploration_rate: float) -> None:
        if not isinstance(policy.observation_space, spaces.Box):
            raise InputError(f"its observations are not those of the env. {ADAPTER}")
        self.policy = self.module = policy
        self.name, self._exploration_rate = name, exploration_rate
        self._shape = policy.observation_space.shape
        self.width = math.prod(self._shape)
        self.takes_masks = "action_masks" in inspect.signature(policy.predict).parameters
        if memory := getattr(policy, "lstm_hidden_state_shape", None):
            self._layers, _, self._units = memory
            self.state_size = 2 * self._layers * self._units

    def made_for(self, scenario: Scenario) -> Actor:
        users, space = scenario.choices, self.policy.action_space
        fitting = [spaces.MultiDiscrete([users + 1] * scenario.capacity)]
        fitting += [spaces.Discrete(users + 1)] * (scenario.capacity == 1)  # type: ignore[list-item]
        if space not in fitting and space != spaces.Box(-1, 1, (users,), np.float32):
            raise NotApplicableError(
                f"its actions are {space}, but this scenario's are {fitting[-1]}, or {users} "
                f"scores from -1 to 1; evaluate it on its own scenario. {ADAPTER}"
            )
        return super().made_for(scenario)

    def __call__(self, query: Query) -> Answer:
        state, count = query.state, len(query.inputs)
        if self.state_size and state is not None:
            state = tuple(state.reshape(count, 2, self._layers, -1).transpose(1, 2, 0, 3).copy())
        actions, state = self.policy.predict(
            query.inputs.reshape(count, *self._shape),
            state,
            deterministic=not query.sample,
            **({"action_masks": query.masks} if self.takes_masks else {}),
        )
        if query.sample and self._exploration_rate:
            # DQN's own `predict` explores in all rows at once, which would tie replicas together.
            explores = np.random.random(count) < self._exploration_rate
            actions[explores] = np.random.randint(self.policy.action_space.n, size=explores.sum())
        if self.state_size:
            state = np.stack(state).transpose(2, 0, 1, 3).reshape(count, -1)
        return [actions], state

    def graph(self, example: Query) -> bytes:
        if example.sample and not self._gives_logits():
            raise InputError("it draws random numbers")
        return super().graph(example)

    def _gives_logits(self) -> bool:
        law = type(getattr(self.policy, "action_dist", None))
        parts = (getattr(self.policy, name, None) for name in _ON_THE_WAY)
        return law.__name__.endswith(_CATEGORICAL) and all(map(is_stock, (law, *parts)))

    def tensors(self, query: Query) -> tuple[list[Tensor], Any]:
        policy, state = self.policy, query.state
        inputs: Any = query.inputs.reshape(-1, *self._shape)
        more: dict[str, Any] = {"action_masks": query.masks} if self.takes_masks else {}
        if self.state_size:
            parts = state.reshape(-1, 2, self._layers, self._units).permute(1, 2, 0, 3)
            more["lstm_states"] = parts[0].contiguous(), parts[1].contiguous()
            more["episode_starts"] = torch.zeros(inputs.shape[0], device=inputs.device)
        if self._gives_logits():
            output, state = self._logits(inputs, more)
        else:
            output = policy._predict(inputs, deterministic=True, **more)
            output, state = output if self.state_size else (output, None)
        if self.state_size:
            state = torch.stack(state).permute(2, 0, 1, 3).reshape(-1, self.state_size)
        if isinstance(policy.action_space, spaces.Box):
            # `unscale_action` rounds, and so decides which scores tie.
            output = (output + 1) - 1 if policy.squash_output else output.clamp(-1, 1)
        return [output], state

    def _logits(self, inputs: Tensor, more: dict[str, Any]) -> tuple[Tensor, Any]:
        policy, state = self.policy, None
        features = policy.pi_features_extractor(inputs.float())
        if self.state_size:
            features, state = policy.lstm_actor(features[None], more["lstm_states"])
            features = features[0]
        logits: Any = policy.action_net(policy.mlp_extractor.forward_actor(features))
        return logits, state
