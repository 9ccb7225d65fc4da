"""Users and scenarios, valid by construction."""

import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

from aoi_gym.errors import AoIGymWarning, InputError, check_choice, check_number, located, quote
from aoi_gym.scenario import queueing
from aoi_gym.scenario.processes import MIN_PROBABILITY, GilbertElliott, OnOff, Periodic, Trace

MAX_USERS = 10_000
MAX_NAME_LENGTH = 100

Kind = Literal["aoi", "latency", "throughput"]
KINDS = ("aoi", "latency", "throughput")
QUEUE_ORDERS = ("oldest", "newest")


def _check_name(name: object) -> None:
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
        _check_name(self.name)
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


@dataclass(frozen=True)
class Scenario:
    """A network of users. `queue_order` says which of a latency user's packets leaves first."""

    users: Sequence[User]
    name: str = field(default="custom", compare=False)
    queue_order: Literal["oldest", "newest"] = "oldest"

    def __post_init__(self) -> None:
        _check_name(self.name)
        check_choice("queue_order", self.queue_order, QUEUE_ORDERS)
        object.__setattr__(self, "users", _named(self.users))
        self._check_load()
        if problem := self.unreachable_latency():
            warnings.warn(problem, AoIGymWarning, stacklevel=3)

    @property
    def load(self) -> float:
        """The share of slots that latency and throughput users need at their mean success."""
        return sum(user.demand / user.mean_success for user in self.users)

    @property
    def spare_share(self) -> float:
        """The paper's ζ: the share of slots left for AoI users."""
        return 1 - self.load

    @property
    def is_memoryless(self) -> bool:
        """Whether all channels and arrivals are Bernoulli, as the paper assumes."""
        return all(user.is_memoryless for user in self.users)

    def unreachable_latency(self) -> str | None:
        """Say why no policy can meet the latency limits, if that can be shown."""
        limited = [user for user in self.users if user.max_latency is not None]
        for user in limited:
            best = user.best_latency or 1.0
            if (user.max_latency or 0) < best * (1 - 1e-9):
                return (
                    f"user {user.name!r}: max_latency {user.max_latency:g} is unreachable; "
                    f"no policy gets below {best:.4g}"
                )
        queues = [user for user in limited if user.is_memoryless]
        group = queueing.overloaded_group(
            [(user.mean_arrival, user.mean_success, user.max_latency or 0) for user in queues]
        )
        if group:
            names = ", ".join(repr(queues[index].name) for index in group[:5])
            more = f" and {len(group) - 5} more" if len(group) > 5 else ""
            return f"users {names}{more}: their max_latency values are unreachable together"
        return None

    def _check_load(self) -> None:
        # A scheduler that sees a varying channel can wait for its best state.
        best = [getattr(user.success, "peak", user.mean_success) for user in self.users]
        shares = [user.demand / success for user, success in zip(self.users, best, strict=True)]
        if sum(shares) >= 1 - 1e-12:
            largest = sorted(zip(shares, best, self.users, strict=True), key=lambda row: -row[0])
            parts = [
                f"{user.name!r} {user.demand:g}/{success:g} = {share:.3f}"
                for share, success, user in largest[:6]
                if share
            ]
            raise InputError(
                f"the load is {sum(shares):.3f} and must be below 1 (largest shares of the slots: "
                f"{', '.join(parts)}); lower a min_throughput or a latency user's arrival"
            )
        for user in self.users:
            if user.demand >= user.mean_success:
                raise InputError(
                    f"user {user.name!r} needs {user.demand:g} deliveries a slot, but its channel "
                    f"carries {user.mean_success:.4g}; lower its min_throughput or arrival"
                )


def _named(users: Sequence[User]) -> tuple[User, ...]:
    """Give each user a name of its own."""
    if not isinstance(users, list | tuple) or not all(isinstance(user, User) for user in users):
        raise InputError("users must be a list of aoi_gym.User", "users")
    if not 1 <= len(users) <= MAX_USERS:
        remedy = "add at least one" if not users else f"the limit is {MAX_USERS:,}"
        raise InputError(f"the scenario has {len(users) or 'no'} users; {remedy}", "users")
    of_kind: Counter[str] = Counter()
    named: dict[str, User] = {}
    for position, user in enumerate(users, 1):
        of_kind[user.kind] += 1
        name = user.name or f"{user.kind}-{of_kind[user.kind]}"
        with located(f"user {position}"):
            if name in named:
                raise InputError(f"the name {name!r} is used twice; rename one user", "name")
        named[name] = user if user.name else replace(user, name=name)
    return tuple(named.values())
