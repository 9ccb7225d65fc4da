"""Whether a run met its constraints. Every kind of constraint is judged in the same way."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from scipy.special import stdtrit

TOLERANCE = 0.002  # of the limit, on top of the half-width
WIDEST_DECISIVE = 0.02  # half-width, as a share of the limit
VERDICTS = {True: "met", None: "undecided", False: "broken"}  # from best to worst
_LARGEST_EXCUSED = 0.5  # miss, for a debt that has not settled


class Reading(NamedTuple):
    """What a run says about one constraint."""

    user: int
    estimate: float
    width: float  # half of its 95% interval
    limit: float
    direction: int  # 1 for at most the limit, -1 for at least
    grain: float = 0.0  # an error that all replicas can share, such as one packet in a count
    measure: str = ""

    @property
    def excess(self) -> float:
        return self.direction * (self.estimate - self.limit)

    @property
    def miss(self) -> float:
        """The excess as a share, from 0 to 1."""
        return self.excess / max(self.estimate, self.limit) if self.excess > 0 else 0.0


def verdict(excess: float, width: float, target: float, doubt: float = 0.0) -> bool | None:
    """Judge an estimate that lies `excess` on the wrong side of `target`.

    As the excess grows, the verdict only gets worse. `doubt` widens the band that is undecided.
    """
    allowed = width + TOLERANCE * target
    if excess > allowed + doubt:
        return False
    is_decisive = width <= WIDEST_DECISIVE * target or not target
    return True if excess <= (allowed if is_decisive else -width) else None


def judge(
    readings: Sequence[Reading], replicas: int, unsettled: Sequence[float]
) -> list[bool | None]:
    """Give each reading its verdict, such that luck alone breaks any in at most 1 run of 40.

    `unsettled` is, for each user, the share of the run that passed before its debt had settled.
    """
    count = max(sum(reading.limit > 0 for reading in readings), 1)
    widening = float(stdtrit(replicas - 1, 1 - 0.025 / count) / stdtrit(replicas - 1, 0.975))
    verdicts = []
    for reading in readings:
        start = min(unsettled[reading.user], _LARGEST_EXCUSED)
        doubt = (widening - 1) * reading.width + reading.grain
        doubt += start * max(reading.estimate, reading.limit)
        verdicts.append(verdict(reading.excess, reading.width, reading.limit, doubt))
    return verdicts


def all_met(verdicts: Iterable[bool | None]) -> bool | None:
    seen = set(verdicts)
    return False if False in seen else None if None in seen else True
