"""A scheduler of your own that sees all users at once, against the baselines.

The same from a shell: aoi-gym evaluate --policy examples/own_policy.py:DebtOrFreshness
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import aoi_gym


class DebtOrFreshness:
    """AoI users bid the age that a delivery would remove; the others bid their debts."""

    def __init__(self, scenario: aoi_gym.Scenario) -> None:
        self.read = aoi_gym.ObservationReader(scenario)
        self.is_aoi = np.array([user.kind == "aoi" for user in scenario.users])

    def predict(
        self,
        observation: NDArray[np.float32],
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[NDArray[np.int64], None]:
        seen = self.read(observation)  # one row for each replica, one column for each user
        bids = np.where(
            self.is_aoi, seen["aoi"] - seen["packet_age"], seen["backlog"] * seen["debt"] / 20
        )
        return np.where(seen["backlog"] > 0, bids, -np.inf).argmax(axis=-1), None


if __name__ == "__main__":
    policies = {"mine": DebtOrFreshness, "pi_rd": "pi_rd", "whittle": "whittle"}
    print(aoi_gym.evaluate("paper", policies, slots=800_000, baseline="whittle"))
