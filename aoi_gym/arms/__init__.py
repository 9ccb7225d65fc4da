"""The ready-made arms. Use one as it is, or call it with options.

Example:
    >>> aoi_gym.arms.battery(size=2, max_age=10)
    <arm battery:size=2,max_age=10: 30 states, 2 actions>
"""

from aoi_gym.arms.model import READY_MADE, StepFunction, find_ready_made

__all__ = list(READY_MADE)


def __getattr__(name: str) -> StepFunction:
    if name not in READY_MADE:
        raise AttributeError(f"no ready-made arm {name!r}; there are {', '.join(READY_MADE)}")
    return find_ready_made(name)


def __dir__() -> list[str]:
    return __all__
