"""One user, valid by construction."""

import unicodedata
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from aoi_gym.errors import InputError, check_choice, check_number, quote
from aoi_gym.scenario.processes import MIN_PROBABILITY, GilbertElliott, OnOff, Periodic, Trace

MAX_NAME_LENGTH = 100

Kind = Literal["aoi", "latency", "throughput"]
KINDS = ("aoi", "latency", "throughput")


def check_name(name: object) -> None:
    if (
        not isinstance(name, str)
        or len(name) > MAX_NAME_LENGTH
        or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name)
    ):
        raise InputError(
            f"name must be one line of text, up to {MAX_NAME_LENGTH} characters, not {quote(name)}",
            "name",
        )


@dataclass(frozen=True)
class User:
    """One receiver of the base station.

    Attributes:
        kind: What the user cares about: "aoi", "latency" or "throughput".
        success: The chance that a transmission gets through, or a channel with memory.
        arrival: The chance of a new packet in a slot, or a source with memory. A throughput
            user always has a packet.
        weight: The user's factor in the cost.
        max_latency: Makes a latency user's mean latency a constraint instead of a cost.
        min_throughput: The deliveries a slot that a throughput user must get.
    """

    kind: Kind
    _: KW_ONLY
    success: float | GilbertElliott | Trace | None = None
    arrival: float | Periodic | OnOff | None = None
    weight: float = 1.0
    max_latency: float | None = None
    min_throughput: float | None = None
    name: str = ""

    def __post_init__(self) -> None:
        check_name(self.name)
        check_choice("kind", self.kind, KINDS)
        self._check_presence()
        limits = {
            "success": (MIN_PROBABILITY, 1),
            "arrival": (MIN_PROBABILITY, 1),
            "weight": (1e-6 if self.kind == "aoi" else 0, 1e6),
            "max_latency": (1e-3, 1e6),
            "min_throughput": (0, 1),
        }
        processes = {"success": (GilbertElliott, Trace), "arrival": (Periodic, OnOff)}
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            is_absent = value is None and name != "weight"
            if not is_absent and not isinstance(value, processes.get(name, ())):
                object.__setattr__(self, name, check_number(name, value, low, high))

    def _check_presence(self) -> None:
        for name in ("success", "min_throughput" if self.kind == "throughput" else "arrival"):
            if getattr(self, name) is None:
                raise InputError(f"{name} is missing; every {self.kind} user needs it", name)
        for name, kind in (("max_latency", "latency"), ("min_throughput", "throughput")):
            if getattr(self, name) is not None and self.kind != kind:
                raise InputError(f"{name} is for {kind} users; remove it or change the kind", name)
        if self.kind == "throughput":
            if self.arrival not in (None, 1):
                raise InputError(
                    "a throughput user always has a packet; remove its arrival", "arrival"
                )
            object.__setattr__(self, "arrival", None)

    @property
    def mean_arrival(self) -> float:
        if isinstance(self.arrival, Periodic | OnOff):
            return self.arrival.mean
        return self.arrival or 1.0

    @property
    def mean_success(self) -> float:
        if isinstance(self.success, GilbertElliott | Trace):
            return self.success.mean
        assert self.success is not None
        return self.success

    @property
    def demand(self) -> float:
        """The deliveries a slot that every feasible policy owes this user."""
        return self.mean_arrival if self.kind == "latency" else self.min_throughput or 0.0

    @property
    def cost_weight(self) -> float:
        """The weight, or 0 for a user that is a constraint."""
        return 0.0 if self.is_constraint else self.weight

    @property
    def is_constraint(self) -> bool:
        return self.kind == "throughput" or self.max_latency is not None

    @property
    def is_memoryless(self) -> bool:
        return isinstance(self.success, float) and not isinstance(self.arrival, Periodic | OnOff)

    @property
    def best_latency(self) -> float | None:
        """The mean latency of this user when always served first, if there is a closed form."""
        if self.kind != "latency" or not self.is_memoryless:
            return None
        return (1 - self.mean_arrival) / (self.mean_success - self.mean_arrival)
