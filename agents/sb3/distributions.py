"""The masked top-K action distribution, which never enumerates the sets of users.

A slot's picks are made one after another, among the users and idling. Once idling is picked, all
later picks idle too.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from aoi_gym.agents.sb3.torch_layers import rows_of, rows_with_packets
from aoi_gym.dynamics.layout import IS_HIDDEN, MAX_ATTEMPTS, SUCCESS_NOW
from aoi_gym.dynamics.state import best_ways
from aoi_gym.policy.models.torch_models import torch_where

MASKED = -1e9  # in place of a score: finite, so that 0 × it is 0


class MaskedTopK:
    def __init__(self, owners: NDArray[np.int64], capacity: int) -> None:
        """`owners` has the user of each row. Of one user's rows, a slot picks one at most."""
        self.nobody, self.count = len(owners), min(capacity, int(owners[-1]) + 1)
        self._owners = np.append(owners, owners[-1] + 1)

    def masked(self, scores: Tensor, observations: Tensor) -> Tensor:
        """Add idling as a last column, and rule out what the env's `action_masks` rules out."""
        rows = rows_of(observations, self.nobody)
        # Without a budget, idling is worse than any useful user, and better than any other.
        may_succeed, idling = rows[..., SUCCESS_NOW] > 0, torch.full_like(scores[:, :1], MASKED / 2)
        if rows.shape[2] > MAX_ATTEMPTS:
            may_succeed = may_succeed | (rows[..., IS_HIDDEN] > 0)
            idling = torch.where(rows[..., MAX_ATTEMPTS].sum(1, keepdim=True) > 0, 0.0, idling)
        useful = rows_with_packets(rows) & may_succeed
        return torch.cat([torch.where(useful, scores, MASKED), idling], 1)

    def best(self, masked: Tensor) -> Tensor:
        """Return the picks with the highest scores, as (rows, picks)."""
        if self.count == 1:
            return masked.argmax(1, keepdim=True)
        picks: Tensor = best_ways(self._owners, masked, torch_where).topk(self.count).indices
        return picks.masked_fill_((picks == self.nobody).long().cumsum(1) > 0, self.nobody)

    def draw(self, masked: Tensor) -> Tensor:
        """Draw each pick from the softmax over those that are left, by adding Gumbel noise."""
        return self.best(masked - torch.rand_like(masked).clamp_(min=1e-30).log_().neg_().log_())

    def log_chances(self, masked: Tensor, picks: Tensor) -> Tensor:
        """Give the law of each pick, given those before it, as (rows, picks, users + 1)."""
        if self.count == 1:
            return masked.log_softmax(1)[:, None]
        owners = torch.tensor(self._owners, device=picks.device)
        picked = owners[picks][..., None] == owners
        gone = picked.cumsum(1) > picked
        gone = gone | gone[..., -1:]
        gone[..., -1] = False
        return torch.where(gone, MASKED, masked[:, None]).log_softmax(2)

    @staticmethod
    def total(scores: Tensor, picks: Tensor) -> Tensor:
        """Sum the scores of the picked users."""
        return torch.nn.functional.pad(scores, (0, 1)).gather(1, picks).sum(1)
