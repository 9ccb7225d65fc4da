"""Validation of checkpoints, with seeds that neither training nor evaluation uses."""

from typing import Any

import numpy as np

from aoi_gym.agents.hyperparameters import VALIDATION_REPLICAS
from aoi_gym.agents.run_folders import Run
from aoi_gym.dynamics.rng import Purpose
from aoi_gym.policy.base import Policy
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.estimates.plan import Floats
from aoi_gym.simulation.run_length import RunLength, default_warmup
from aoi_gym.simulation.simulator import simulate
from aoi_gym.simulation.statistics import Result, summarise
from aoi_gym.simulation.verdicts import VERDICTS, excess_charge

_LEAST_WARMUP = 20_000
# A verdict lets a slight shortfall pass. At twice its price, it never wins on cost.
_SHORTFALL_MARKUP = 2
_GAIN, _SETBACK = 0.002, 0.01  # shares of the cost that count as no change


def validate(run: Run, policy: Policy) -> Result:
    slots = run.settings.validation_slots // VALIDATION_REPLICAS
    warmup = min(default_warmup(run.scenario), max(slots // 4, _LEAST_WARMUP))
    # All checkpoints get the same start, so their misses still rank them.
    return _measure(run, policy, slots, warmup, excuse_start=False)


def early_evaluation(run: Run, policy: Policy, steps: int) -> dict[str, Any]:
    """A tenth of a validation, before the first checkpoint, where most of the learning happens.

    It is only plotted. It neither steers the training nor competes for the checkpoint that is kept.
    """
    slots = max(run.settings.validation_slots // (10 * VALIDATION_REPLICAS), 2)
    result = _measure(run, policy, slots, slots // 2, excuse_start=True)
    return {"steps": steps, "cost": result.cost, "constraints_met": result.constraints_met}


def _measure(run: Run, policy: Policy, slots: int, warmup: int, excuse_start: bool) -> Result:
    run_length = RunLength(slots, warmup, run.seed, Purpose.VALIDATION, VALIDATION_REPLICAS)
    measurement = simulate(run.scenario, policy, run_length, threads=1)
    return summarise(run.algo, run.scenario, measurement, excuse_start=excuse_start)


def curve_point(scenario: Scenario, steps: int, result: Result, prices: Floats) -> dict[str, Any]:
    """`prices` are the constraints' multipliers."""
    rows = scenario.constraints
    measured = [getattr(result.users[row.user], row.measure) for row in rows]
    charge = excess_charge(rows, measured, prices * [row.unit for row in rows])
    return {
        "steps": steps,
        "cost": result.cost,
        "cost_ci95": result.cost_ci95,
        "constraints_met": result.constraints_met,
        "shortfall_charge": float(_SHORTFALL_MARKUP * charge),
        "stable": result.stable,
    }


def noise_margin(costs: Floats, start: Floats) -> float:
    """Two standard errors of the cost over the start's, on common random numbers.

    A checkpoint must beat the start by that share, so that noise alone cannot replace the start.
    """
    if len(costs) != len(start) or len(costs) < 2:
        return 0.0
    ratios = np.log(np.maximum(costs, 1e-12) / np.maximum(start, 1e-12))
    return float(2 * ratios.std(ddof=1) / np.sqrt(len(ratios)))


def best_point(curve: list[dict[str, Any]]) -> dict[str, Any]:
    """The cheapest checkpoint that meets the constraints, else the nearest; the later on a tie."""

    def rank(point: dict[str, Any]) -> tuple[int, float, float, int]:
        if point["cost"] is None:
            return 3, 0, 0, -point["steps"]
        cost = point["cost"] + point.get("doubt", 0)
        if "networks" in point:  # a family's cost already charges for its constraints
            return 0, 0, cost, -point["steps"]
        standing = list(VERDICTS).index(point["constraints_met"])
        # Near its limit a slow queue is often undecided, and the charge covers that.
        standing *= not (point["constraints_met"] is None and point.get("stable"))
        charge = point["shortfall_charge"]
        return standing, charge * (standing == 2), cost + charge, -point["steps"]

    return min(curve, key=rank)


def has_converged(before: dict[str, Any], point: dict[str, Any], margin: float) -> bool:
    """Whether a round ended within its limits, and no better than the best checkpoint `before` it.

    `margin` is the noise of their difference. A clear setback shows that training still swings.
    """
    pair = before, point
    if any(p["cost"] is None or p["constraints_met"] is False or not p["stable"] for p in pair):
        return False
    old, new = (p["cost"] + p["shortfall_charge"] for p in pair)
    return bool(-max(margin, _SETBACK) * abs(old) <= old - new <= max(margin, _GAIN) * abs(old))
