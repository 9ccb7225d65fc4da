"""`reproduce`: measuring and saving the five result figures of Saurav and Chavva."""

import contextlib
import warnings
from pathlib import Path

import numpy as np

from aoi_gym.baselines.saurav_chavva import PiVW
from aoi_gym.comparison.evaluation import evaluate
from aoi_gym.comparison.plots.style import save_figure
from aoi_gym.comparison.rows import Row
from aoi_gym.dynamics.rng import Purpose, stream_keys
from aoi_gym.errors import AoIGymWarning
from aoi_gym.experiments.paper.figures import FIGURES
from aoi_gym.progress import progress_bar
from aoi_gym.scenario import load_scenario
from aoi_gym.simulation.replicas import Replicas
from aoi_gym.storage import claimed, new_path, write_csv
from aoi_gym.terminal import say

ALPHAS = tuple(hundredths / 100 for hundredths in range(1, 63))
BETAS = (1.0, 1.2, 1.4, *(quarters / 4 for quarters in range(6, 21)))
WEIGHT_BETAS = (1.0, 1.5, 2.0, 3.0, 5.0)
_UPDATES = 300


def reproduce(out: Path | None, slots: int | None, seed: int, overwrite: bool) -> None:
    with claimed(out, overwrite) if out else contextlib.nullcontext():
        measured = _measure_figures(slots, seed)
        out = out or new_path(Path("figures/paper"))
        for name, rows in measured.items():
            write_csv(out / f"{name}.csv", rows)
            save_figure(FIGURES[name](rows), out / name)
    say(f"saved in {out}, as PNG, PDF and CSV: {', '.join(measured)}")


def _measure_figures(slots: int | None, seed: int) -> dict[str, list[Row]]:
    """Return the rows of each figure, by its file name."""
    plan = [("paper-weighted", "alpha", alpha, ["pi_h"]) for alpha in ALPHAS]
    plan += [("paper", "beta", beta, ["pi_vw", "pi_rd"]) for beta in BETAS]
    rows: list[Row] = []
    with warnings.catch_warnings(), progress_bar("measuring", len(plan)) as advance:
        # The paper runs limits that cannot be reached, on purpose.
        warnings.filterwarnings("ignore", ".*(unreachable|guarantee is lost)", AoIGymWarning)
        for done, point in enumerate(plan, 1):
            rows += _measure(*point, slots, seed)
            advance(done)
        weights = [row for beta in WEIGHT_BETAS for row in _follow_weight(beta, seed)]

    def select(key: str, *prefixes: str) -> list[Row]:
        kept = (key, "policy", *prefixes)
        return [{k: v for k, v in row.items() if k.startswith(kept)} for row in rows if key in row]

    return {
        "throughput-vs-alpha": select("alpha", "throughput"),
        "cost-vs-alpha": select("alpha", "aoi", "latency", "cost", "optimum", "lower", "paper"),
        "weight-vs-updates": weights,
        "aoi-latency-vs-beta": select("beta", "aoi", "latency", "optimum"),
        "throughput-vs-beta": select("beta", "throughput"),
    }


def _measure(
    preset: str, key: str, value: float, policies: list[str], slots: int | None, seed: int
) -> list[Row]:
    scenario = load_scenario(preset, {key: value})
    optimal = [] if scenario.unreachable_latency() else ["optimal"]
    comparison = evaluate(scenario, policies + optimal, slots=slots, seed=seed)
    bounds, rows = comparison.bounds, []
    for result in comparison.results:
        row = {key: value, "policy": result.policy}
        for name, owner in (
            ("aoi", result.users[0]),
            ("latency", result.users[1]),
            ("cost", result),
        ):
            row |= {name: getattr(owner, name), f"{name}_ci95": getattr(owner, f"{name}_ci95")}
        for number, user in enumerate(result.users, 1):
            row[f"throughput_{number}"] = user.throughput
            row[f"throughput_{number}_ci95"] = user.throughput_ci95
        for name in ("optimum", "lower_bound", "paper_bound"):
            row[name] = getattr(bounds, name)
        rows.append(row)
    return rows


def _follow_weight(beta: float, seed: int) -> list[Row]:
    policy = PiVW(load_scenario("paper", {"beta": beta}))
    run = Replicas(policy.scenario, policy, np.atleast_2d(stream_keys(seed, 2, Purpose.EVALUATION)))
    rows = []
    for update in range(_UPDATES + 1):
        weight = float(run.memory.policy_state["weight"][0, 1])
        rows.append({"beta": beta, "update": update, "weight": weight})
        run.play(policy.parameters.update_every)
    return rows
