"""The torch networks. Each maps observations to a few numbers for every user."""

import torch
from torch import Tensor, nn

from aoi_gym.dynamics.columns import BACKLOG, SUCCESS_NOW, WIDTH

MASKED = -1e9  # in place of a score: finite, so that 0 × it is 0


class SharedNetwork(nn.Module):
    """Scores each user from its own row and the mean over all users, with the same weights."""

    def __init__(self, hidden: int, outputs: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(WIDTH, hidden), nn.Linear(hidden, hidden, bias=False)
        self.context, self.last = nn.Linear(hidden, hidden), nn.Linear(hidden, outputs)

    def forward(self, observations: Tensor) -> Tensor:
        own = self.first(rows_of(observations)).relu_()
        mixed = self.second(own).add_(self.context(own.mean(1, keepdim=True))).relu_()
        outputs: Tensor = self.last(mixed)
        return outputs


class FlatNetwork(nn.Module):
    """A plain MLP over the whole observation."""

    def __init__(self, hidden: int, outputs: int, users: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(users * WIDTH, hidden), nn.Linear(hidden, hidden)
        self.last = nn.Linear(hidden, outputs * users)
        self._outputs = outputs

    def forward(self, observations: Tensor) -> Tensor:
        outputs: Tensor = self.last(self.second(self.first(observations).relu_()).relu_())
        return outputs.view(len(observations), self._outputs, -1).transpose(1, 2)


def make_network(kind: str, hidden: int, outputs: int, users: int) -> SharedNetwork | FlatNetwork:
    network = (
        SharedNetwork(hidden, outputs) if kind == "shared" else FlatNetwork(hidden, outputs, users)
    )
    for layer in (network.first, network.second):
        nn.init.orthogonal_(layer.weight, 2**0.5)
    with torch.no_grad():
        network.last.weight *= 0.1
        network.last.bias.zero_()
    return network


def rows_of(observations: Tensor) -> Tensor:
    return observations.reshape(len(observations), -1, WIDTH)


def masked_scores(scores: Tensor, observations: Tensor) -> Tensor:
    """Add idling, which scores 0, and rule out what the env's `action_masks` rules out."""
    rows = rows_of(observations)
    useful = (rows[..., BACKLOG] > 0) & (rows[..., SUCCESS_NOW] > 0)
    idling = useful.any(1, keepdim=True) * MASKED
    return torch.cat([torch.where(useful, scores, MASKED), idling], 1)
