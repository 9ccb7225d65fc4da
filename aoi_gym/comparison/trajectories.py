"""`trajectory`: one run of one policy, recorded slot by slot."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from aoi_gym.comparison.evaluation import label_policies
from aoi_gym.comparison.registry import PolicyLike, build_policy, scenario_for
from aoi_gym.errors import check_whole
from aoi_gym.scenario import ScenarioLike
from aoi_gym.simulation.recording import Recording, record_run
from aoi_gym.simulation.simulator import check_made_for

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MAX_ROWS = 20_000_000  # of a few hundred bytes each


class Trajectory(Recording):
    """`run.aoi` or `run["aoi"]` has a row for each slot and a column for each user.

    Ages, backlogs and debts are as the policy saw them. `served`, `attempted` and `delivered` say
    what then happened in that slot, and `objective` is each user's part of the slot's cost.

    Attributes:
        scenario: The network.
        policy: The policy's label.
        slot: The number of each slot, from 1, with the warm-up counted.
        fields: Every array by its name: those above, `aoi`, `packet_age`, `backlog`, `debt`,
            `success_now`, `arrived` and `age_cost`, and any debts of single kinds of limit.
            Arms add `action`, `state_FIELD` and `measure_NAME`.
    """

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.fields[name]

    def __getattr__(self, name: str) -> NDArray[Any]:
        if name not in (fields := vars(self).get("fields", {})):
            raise AttributeError(f"a trajectory has no {name!r}; it has {', '.join(fields)}")
        return self[name]

    def __len__(self) -> int:
        return len(self.slot)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each slot and user."""
        import pandas as pd

        users = self.scenario.users
        return pd.DataFrame(
            {
                "slot": self.slot.repeat(len(users)),
                "user": [user.name for user in users] * len(self),
                "kind": [user.kind for user in users] * len(self),
                **{name: np.ravel(values) for name, values in self.fields.items()},
            }
        )

    def plot(self, users: str | Iterable[str] | None = None) -> "Figure":
        """Draw the AoI sawtooth, backlog or debt of the named users; by default of up to six."""
        from aoi_gym.comparison.plots.decisions import plot_sawtooth

        return plot_sawtooth(self, [users] if isinstance(users, str) else users)


def trajectory(
    scenario: ScenarioLike | None = None,
    policy: PolicyLike = "whittle",
    *,
    slots: int = 100,
    seed: int = 0,
    warmup: int = 0,
    transfer: bool = False,
) -> Trajectory:
    """Record one run of a policy, to look at.

    Args:
        scenario: By default a run folder's own, or `paper`.
        policy: Whatever `make_policy` takes.
        slots: How many to record.
        seed: With one seed, all policies meet the same arrivals and channels: those of the first
            replica of `evaluate`, unless that stratifies the phases of periodic sources.
        warmup: The slots to play before those.
        transfer: As for `evaluate`.

    Returns:
        A `Trajectory`, with an array for each thing that was recorded.

    Example:
        >>> sensor = aoi_gym.User("aoi", arrival=1, success=1)
        >>> run = aoi_gym.trajectory(aoi_gym.Scenario([sensor] * 3), "round_robin", slots=7)
        >>> run.aoi[:, 0].tolist()
        [1, 1, 2, 3, 1, 2, 3]
    """
    scenario = scenario_for(scenario, policy)
    slots = check_whole("slots", slots, 1, _MAX_ROWS // len(scenario.users))
    warmup, seed = check_whole("warmup", warmup, 0), check_whole("seed", seed, 0)
    built, (label,) = build_policy(policy, scenario, transfer), label_policies([policy])
    check_made_for(scenario, built)
    fields = record_run(scenario, built, slots, warmup, seed)
    return Trajectory(scenario, label, warmup + np.arange(1, slots + 1), fields)
