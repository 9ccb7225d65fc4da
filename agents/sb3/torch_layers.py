"""PPO's and DQN's torch nets, which map an observation to a few numbers for every user."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from aoi_gym.agents.hyperparameters import OwnNetwork
from aoi_gym.agents.own_network import OwnNet
from aoi_gym.dynamics.layout import BACKLOG
from aoi_gym.scenario.estimates.plan import Floats


class Shape(NamedTuple):
    kind: str  # "shared", "flat" or an `OwnNetwork`
    hidden: int
    users: int
    width: int  # of a user's row of the observation
    inputs: Floats | None = None  # the shared network's, as in `Scales`


class SharedNet(nn.Module):
    """Scores each user from its own row and the mean over all users, with the same weights."""

    def __init__(self, shape: Shape, outputs: int) -> None:
        super().__init__()
        _, hidden, _, width, inputs = shape
        self._inputs = None if inputs is None else torch.tensor(inputs, dtype=torch.float32)
        self.first, self.second = nn.Linear(width, hidden), nn.Linear(hidden, hidden, bias=False)
        self.context, self.last = nn.Linear(hidden, hidden), nn.Linear(hidden, outputs)

    def first_layer(self) -> tuple[Tensor, Tensor]:
        """Its weight and bias with the inputs' scales folded in, so that they read raw rows."""
        if self._inputs is None:
            return self.first.weight, self.first.bias
        weight = self.first.weight * self._inputs[1]
        return weight, self.first.bias - weight @ self._inputs[0]

    @torch.no_grad()
    def unfold(self) -> None:
        """Undo `first_layer`, after loading a layer that reads raw rows."""
        if self._inputs is not None:
            self.first.bias.add_(self.first.weight @ self._inputs[0])
            self.first.weight.div_(self._inputs[1])

    def forward(self, observations: Tensor) -> Tensor:
        rows = observations.reshape(len(observations), -1, self.first.in_features)
        own = nn.functional.linear(rows, *self.first_layer()).relu_()
        mixed = self.second(own).add_(self.context(own.mean(1, keepdim=True))).relu_()
        outputs: Tensor = self.last(mixed)
        return outputs


class FlatNet(nn.Module):
    """A plain MLP over the whole observation."""

    def __init__(self, shape: Shape, outputs: int) -> None:
        super().__init__()
        _, hidden, users, width, _ = shape
        self.first, self.second = nn.Linear(users * width, hidden), nn.Linear(hidden, hidden)
        self.last = nn.Linear(hidden, outputs * users)
        self._outputs = outputs

    def forward(self, observations: Tensor) -> Tensor:
        outputs: Tensor = self.last(self.second(self.first(observations).relu_()).relu_())
        return outputs.view(len(observations), self._outputs, -1).transpose(1, 2)


def make_net(shape: Shape, outputs: int) -> nn.Module:
    if isinstance(shape.kind, OwnNetwork):
        assert shape.kind.build, "a run that goes on is given its network again"
        return OwnNet(shape.kind.build, shape.users, shape.width, outputs)
    net = (SharedNet if shape.kind == "shared" else FlatNet)(shape, outputs)
    for layer in (net.first, net.second):
        nn.init.orthogonal_(layer.weight, 2**0.5)
    with torch.no_grad():
        net.last.weight *= 0.1
        net.last.bias.zero_()
    return net


def rows_of(observations: Tensor, users: int) -> Tensor:
    return observations.reshape(len(observations), users, -1)


def rows_with_packets(rows: Tensor) -> Tensor:
    """`has_packet`, for the users' rows of observations."""
    return rows[..., BACKLOG] > 0
