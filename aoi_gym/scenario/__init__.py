"""Scenarios: who the users are, how they are read from files, and what follows from them."""

from aoi_gym.scenario.loading import PRESETS, ScenarioLike, load_scenario
from aoi_gym.scenario.model import Scenario
from aoi_gym.scenario.processes import GilbertElliott, OnOff, Periodic, Trace
from aoi_gym.scenario.user import User

__all__ = [
    "PRESETS",
    "GilbertElliott",
    "OnOff",
    "Periodic",
    "Scenario",
    "ScenarioLike",
    "Trace",
    "User",
    "load_scenario",
]
