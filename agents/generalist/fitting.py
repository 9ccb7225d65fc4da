"""Fitting the margins between bids to their targets."""

from collections.abc import Sequence

import numpy as np
import torch

from aoi_gym.agents.archive import Arrays
from aoi_gym.agents.generalist.lessons import Lesson
from aoi_gym.agents.generalist.network import log_bids

_BATCH = 2048
_LARGEST_LOG = 60  # float32 can hold its exponential


def fit(
    weights: Arrays,
    lessons: Sequence[Lesson],
    learning_rate: float,
    updates: int,
    rng: np.random.Generator,
) -> Arrays:
    if not lessons:
        return weights
    contexts, users, inputs, tolls, targets = map(np.concatenate, zip(*lessons, strict=True))
    counts = np.array([len(lesson.users) for lesson in lessons])
    sizes = np.array([len(lesson.context) for lesson in lessons])
    is_user = users < np.repeat(sizes, counts)[:, None]
    rows = is_user * users + np.repeat(np.cumsum(sizes) - sizes, counts)[:, None]

    tensors = {name: torch.tensor(array, requires_grad=True) for name, array in weights.items()}
    optimiser = torch.optim.Adam(tensors.values(), learning_rate)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, updates)
    for _ in range(updates):
        # Every network counts alike, although small ones give far more forks.
        drawn = rng.integers(len(lessons), size=_BATCH)
        batch = (np.cumsum(counts) - counts)[drawn] + rng.integers(counts[drawn])
        context, seen = torch.from_numpy(contexts[rows[batch]]), torch.from_numpy(inputs[batch])
        scores = log_bids(tensors, context.flatten(0, 1), seen.flatten(0, 1)).view(-1, 2)
        bids = scores.clamp(-_LARGEST_LOG, _LARGEST_LOG).exp() * torch.from_numpy(is_user[batch])
        sides = (bids + torch.from_numpy(tolls[batch]).flip(1)).log()
        optimiser.zero_grad()
        (sides[:, 0] - sides[:, 1] - torch.from_numpy(targets[batch])).square().mean().backward()
        torch.nn.utils.clip_grad_norm_(tensors.values(), 1.0)
        optimiser.step()
        schedule.step()
    return {name: tensor.detach().numpy() for name, tensor in tensors.items()}
