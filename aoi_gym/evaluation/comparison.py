"""Where release 0.1.0 defined `evaluate`."""

from aoi_gym.comparison.evaluation import evaluate, with_gap

__all__ = ["evaluate", "with_gap"]
