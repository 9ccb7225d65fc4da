"""Age-of-information scheduling for Gymnasium: the env, baselines, bounds and agents."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aoi_gym import arms, released_paths
from aoi_gym.arms.model import Arm, arm
from aoi_gym.envs.registration import register_envs
from aoi_gym.errors import AoIGymWarning, InputError, NotApplicableError
from aoi_gym.scenario import (
    PRESETS,
    GilbertElliott,
    OnOff,
    Periodic,
    Scenario,
    Trace,
    User,
    load_scenario,
)
from aoi_gym.scenario.generator import generate_scenario
from aoi_gym.scenario.link_logs.traces import load_trace
from aoi_gym.version import VERSION

if TYPE_CHECKING:
    from aoi_gym.agents.export import export
    from aoi_gym.agents.sb3.per_user_policy import PerUserPolicy
    from aoi_gym.agents.sb3.training_env import make_training_env
    from aoi_gym.agents.training.train import train
    from aoi_gym.bounds.summary import compute_bounds
    from aoi_gym.comparison.evaluation import evaluate
    from aoi_gym.comparison.registry import make_policy
    from aoi_gym.comparison.state_tables import index_table, policy_table
    from aoi_gym.comparison.trajectories import trajectory
    from aoi_gym.dynamics.reward import FixedPenalty
    from aoi_gym.envs.adapters import ObservationReader, ScoreActions
    from aoi_gym.envs.sb3 import AoISchedulingVecEnv
    from aoi_gym.experiments.suite.running import suite
    from aoi_gym.experiments.sweep.running import sweep
    from aoi_gym.lagrangian.calibrated_rule import index_policy
    from aoi_gym.policy.models.adapter import as_policy

__version__ = VERSION
__all__ = [
    "PRESETS",
    "AoIGymWarning",
    "AoISchedulingVecEnv",
    "Arm",
    "FixedPenalty",
    "GilbertElliott",
    "InputError",
    "NotApplicableError",
    "ObservationReader",
    "OnOff",
    "PerUserPolicy",
    "Periodic",
    "Scenario",
    "ScoreActions",
    "Trace",
    "User",
    "arm",
    "arms",
    "as_policy",
    "compute_bounds",
    "evaluate",
    "export",
    "generate_scenario",
    "index_policy",
    "index_table",
    "load_scenario",
    "load_trace",
    "make_policy",
    "make_training_env",
    "policy_table",
    "suite",
    "sweep",
    "train",
    "trajectory",
]

# Imported on first use, so that `import aoi_gym` needs neither numba, torch nor cvxpy.
_LAZY = {
    "AoISchedulingVecEnv": "envs.sb3",
    "FixedPenalty": "dynamics.reward",
    "ObservationReader": "envs.adapters",
    "PerUserPolicy": "agents.sb3.per_user_policy",
    "ScoreActions": "envs.adapters",
    "as_policy": "policy.models.adapter",
    "compute_bounds": "bounds.summary",
    "evaluate": "comparison.evaluation",
    "export": "agents.export",
    "index_policy": "lagrangian.calibrated_rule",
    "index_table": "comparison.state_tables",
    "make_policy": "comparison.registry",
    "make_training_env": "agents.sb3.training_env",
    "policy_table": "comparison.state_tables",
    "suite": "experiments.suite.running",
    "sweep": "experiments.sweep.running",
    "train": "agents.training.train",
    "trajectory": "comparison.trajectories",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'aoi_gym' has no attribute {name!r}")
    return getattr(importlib.import_module(f"aoi_gym.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})


# In a checkout, agents/ and baselines/ lie beside this package; a wheel has them inside it.
if not (Path(__file__).parent / "agents").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

released_paths.install()
register_envs()
