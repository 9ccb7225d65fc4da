"""A network of users, valid by construction."""

import functools
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from aoi_gym.errors import AoIGymWarning, InputError, check_choice, located
from aoi_gym.scenario import queueing
from aoi_gym.scenario.constraints import Constraint, list_constraints
from aoi_gym.scenario.planning import Plan, make_plan
from aoi_gym.scenario.user import User, check_name

MAX_USERS = 10_000
QUEUE_ORDERS = ("oldest", "newest")


@dataclass(frozen=True)
class Scenario:
    """A network of users. `queue_order` says which of a latency user's packets leaves first."""

    users: Sequence[User]
    name: str = field(default="custom", compare=False)
    queue_order: Literal["oldest", "newest"] = "oldest"

    def __post_init__(self) -> None:
        check_name(self.name)
        check_choice("queue_order", self.queue_order, QUEUE_ORDERS)
        object.__setattr__(self, "users", _named(self.users))
        self._check_load()
        if problem := self.unreachable_latency():
            warnings.warn(problem, AoIGymWarning, stacklevel=3)

    @functools.cached_property
    def plan(self) -> Plan:
        return make_plan(self.users)

    @functools.cached_property
    def constraints(self) -> tuple[Constraint, ...]:
        """The table of constraints, in the order of the users."""
        return list_constraints(self.users, self.plan)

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
