"""What one network's forks teach: where the margin between each two bids should be."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.agents.generalist.bidding import LearnedBids
from aoi_gym.agents.generalist.forks import Forks
from aoi_gym.agents.generalist.rule import Bidders
from aoi_gym.agents.inference import Singles

_LEAST_FORKS = 30
_TRUSTED_FORKS = 4000  # fewer give a shorter step


class Lesson(NamedTuple):
    context: Singles  # (users, context)
    users: NDArray[np.int64]  # (forks, 2)
    inputs: Singles  # (forks, 2, inputs)
    tolls: Singles  # (forks, 2)
    targets: Singles  # (forks,)


def from_regrets(policy: LearnedBids, forks: Forks, step: float) -> Lesson | None:
    """Move each margin by about `step` for each spread of regret that it did not foretell."""
    margins, regrets, luck = (forks.outcomes[field] for field in ("margin", "regret", "luck"))
    if len(margins) < _LEAST_FORKS:
        return None
    # Taking out the channels' luck leaves the mean as it is, and about halves the noise.
    regrets = regrets - _slope(luck, regrets) * luck
    slope = max(_slope(margins, regrets), 0.0)
    surprises = regrets - slope * margins
    spread = float(np.sqrt(np.mean(surprises**2)))
    if not 1e-6 * np.abs(regrets).max() < spread < np.inf:
        return None
    step *= min(len(margins) / _TRUSTED_FORKS, 1) ** 0.5
    # However long the step, a margin stops where it would foretell its regret.
    targets = margins + surprises / (slope + spread / step)
    tolls = forks.notes["toll"] * Bidders(*policy.parameters).per_unit
    return Lesson(
        policy.context,
        forks.outcomes["users"].copy(),
        forks.notes["inputs"].copy(),
        tolls.astype(np.float32),
        targets.astype(np.float32),
    )


def _slope(cause: NDArray[Any], effect: NDArray[Any]) -> float:
    return float(cause @ effect / (cause @ cause or 1))
