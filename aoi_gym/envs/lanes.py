"""One user's last slots, as the viewer shows them."""

from collections import deque
from dataclasses import dataclass, field

from aoi_gym.scenario import User

WINDOW = 48  # slots


@dataclass
class Lane:
    """One user's recent slots. A level is its AoI, its backlog or its throughput so far."""

    user: User
    levels: deque[float] = field(default_factory=lambda: deque(maxlen=WINDOW))
    outcomes: deque[bool | None] = field(default_factory=lambda: deque(maxlen=WINDOW))
    deliveries: float = 0
    # Summed in a scenario of the wider model.
    slots: int = 0
    attempts: float = 0
    age_cost: float = 0

    @property
    def top(self) -> float:
        if self.user.kind == "throughput":
            return max(2 * (self.user.min_throughput or 0.1), 1.2 * max(self.levels, default=0))
        return max(8 if self.user.kind == "aoi" else 4, max(self.levels, default=0))

    @property
    def reading(self) -> str:
        level = self.levels[-1] if self.levels else 0
        if self.user.kind == "throughput":
            return f"rate {level:.2f}, target {self.user.min_throughput:g}"
        return f"{'AoI' if self.user.kind == 'aoi' else 'backlog'} {level:.0f}"

    @property
    def details(self) -> str:
        """The wider model's cost and limits, with each mean so far against its limit."""
        user, slots, parts = self.user, self.slots or 1, []
        if user.age_cost != "linear":
            parts.append(user.age_cost if isinstance(user.age_cost, str) else "listed cost")
        for label, total, bound, limit in (
            (
                "mean AoI" if user.age_cost == "linear" else "mean",
                self.age_cost,
                "most",
                user.max_aoi,
            ),
            ("rate", self.deliveries, "least", user.min_throughput if user.kind == "aoi" else None),
            ("attempts", self.attempts, "most", user.max_attempts),
        ):
            if limit is not None:
                parts.append(f"{label} {total / slots:.3g} (at {bound} {limit:.3g})")
        return ", ".join(parts + ["hidden channel"] * user.is_hidden)
