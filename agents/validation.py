"""Judging a checkpoint, on luck that neither training nor evaluation uses."""

from typing import Any

from aoi_gym.agents.inference import TrainedPolicy, Weights
from aoi_gym.agents.runs import Run
from aoi_gym.agents.settings import VALIDATION_REPLICAS
from aoi_gym.dynamics.streams import Purpose
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.planning import Floats
from aoi_gym.simulation.schedule import Schedule, default_warmup
from aoi_gym.simulation.simulator import simulate
from aoi_gym.simulation.statistics import Result, summarise
from aoi_gym.simulation.verdicts import VERDICTS

_MAX_WARMUP = 4_000_000  # user-slots
# A verdict lets a slight shortfall pass. At twice its price, it never wins on cost.
_SHORTFALL_MARKUP = 2


def validate(run: Run, weights: Weights) -> Result:
    scenario = run.scenario
    warmup = min(default_warmup(scenario), _MAX_WARMUP // len(scenario.users))
    slots = run.settings.validation_slots // VALIDATION_REPLICAS
    schedule = Schedule(slots, warmup, run.seed, Purpose.VALIDATION, VALIDATION_REPLICAS)
    measurement = simulate(scenario, TrainedPolicy(scenario, weights), schedule, threads=1)
    # All checkpoints get the same start, so their misses still rank them.
    return summarise(run.algo, scenario, measurement, excuse_start=False)


def curve_point(scenario: Scenario, steps: int, result: Result, levels: Floats) -> dict[str, Any]:
    charge = 0.0
    for row, level in zip(scenario.constraints, levels, strict=True):
        if (seen := vars(result.users[row.user])[row.measure]) is not None:
            price = row.base_price * max(level, 1) ** row.power
            charge += price * row.unit * max(row.direction * (seen - row.limit), 0)
    return {
        "steps": steps,
        "cost": result.cost,
        "cost_ci95": result.cost_ci95,
        "constraints_met": result.constraints_met,
        "shortfall_charge": float(_SHORTFALL_MARKUP * charge),
        "stable": result.stable,
    }


def best_point(curve: list[dict[str, Any]]) -> dict[str, Any]:
    """The cheapest checkpoint that meets the constraints, else the nearest; the later on a tie."""

    def rank(point: dict[str, Any]) -> tuple[int, float, float, int]:
        if point["cost"] is None:
            return 3, 0, 0, -point["steps"]
        standing = list(VERDICTS).index(point["constraints_met"])
        # Near its limit a slow queue is often undecided, and the charge covers that.
        standing *= not (point["constraints_met"] is None and point.get("stable"))
        charge = point["shortfall_charge"]
        return standing, charge * (standing == 2), point["cost"] + charge, -point["steps"]

    return min(curve, key=rank)
