"""An import path of release 0.1.0. The code is in `comparison/`."""

from aoi_gym.comparison.policies import BASELINES, NAMES, make_policy, own_scenario, trained_path

__all__ = ["BASELINES", "NAMES", "make_policy", "own_scenario", "trained_path"]
