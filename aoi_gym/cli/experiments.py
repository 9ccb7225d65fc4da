"""`reproduce` and `sweep`."""

import functools
from pathlib import Path
from typing import Annotated, Any

import typer

from aoi_gym.cli import options
from aoi_gym.errors import InputError
from aoi_gym.scenario.readers.schema import USER_KEYS, canonical_key, read_value
from aoi_gym.storage import refuse_existing, safe_name, unused_path, write_csv
from aoi_gym.terminal import as_text, make_table, number, progress_bar, say

_SHOWN_ROWS = 60


def reproduce(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="[default: a new folder under figures/]")
    ] = None,
    slots: options.Slots = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Draw the paper's five figures, as PNG, PDF and CSV."""
    out = out or unused_path(Path("figures/paper"))
    refuse_existing(out, overwrite)
    from aoi_gym.comparison.plots.style import save_figure
    from aoi_gym.experiments.paper_plots import FIGURES
    from aoi_gym.experiments.reproduce import POINTS, measure_figures

    with progress_bar("measuring", POINTS) as advance:
        measured = measure_figures(slots, seed, advance)
    for name, rows in measured.items():
        write_csv(out / f"{name}.csv", rows)
        figure = FIGURES[name](rows)
        for suffix in ("png", "pdf"):
            save_figure(figure, out / f"{name}.{suffix}")
    say(f"saved in {out}, as PNG, PDF and CSV: {', '.join(measured)}")


def sweep(
    source: options.Source = None,
    parameters: Annotated[
        list[str] | None,
        typer.Option("--param", metavar="KEY=A,B,...", help="An axis, with keys as for --set."),
    ] = None,
    policies: options.Policies = None,
    algos: Annotated[
        list[str] | None, typer.Option("--algo", metavar="ppo|dqn", help="Train in each cell.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, max=10_000, metavar="N", help="From --seed.")] = 1,
    seed: options.Seed = 0,
    slots: options.Slots = None,
    steps: options.Steps = None,
    changes: options.Changes = None,
    hyper: options.Hyper = None,
    config: options.Config = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="[default: sweeps/SCENARIO]")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Use an --out that holds other files or cells.")
    ] = False,
    recompute: Annotated[
        bool, typer.Option("--recompute", help="Run every cell again, even if it is unchanged.")
    ] = False,
    workers: Annotated[
        int | None, typer.Option(min=1, max=1024, metavar="N", help="[default: all cores]")
    ] = None,
    ray: Annotated[bool, typer.Option("--ray", help="Use a private Ray on this machine.")] = False,
    ray_address: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Use this Ray cluster.")
    ] = None,
) -> None:
    """Run a grid of parameters × policies × seeds. A rerun reuses unchanged cells."""
    scenario = options.scenario_from(source, changes)
    axes = {key: _axis(key, text) for key, text in options.pairs("--param", parameters).items()}
    overrides = options.hyperparameters(hyper, config, steps)
    if not policies and not algos:
        raise InputError("a sweep needs at least one --policy or --algo", "policy")
    if overrides and not algos:
        raise InputError("--steps, --hyper and --config are for training; add an --algo", "algo")
    from aoi_gym.experiments.grid import Grid
    from aoi_gym.experiments.ray_workers import run_on_ray
    from aoi_gym.experiments.sweep import run_sweep
    from aoi_gym.experiments.workers import run_locally
    from aoi_gym.simulation.simulator import available_cores

    names = [list(dict.fromkeys(given or [])) for given in (policies, algos)]
    grid = Grid(scenario, axes, names[0], names[1], range(seed, seed + seeds), slots, overrides)
    count = workers or available_cores()
    runner = functools.partial(run_locally, workers=count)
    if ray or ray_address:
        runner = functools.partial(run_on_ray, workers=count, address=ray_address)
    out = out or Path("sweeps") / safe_name(scenario.name)
    rows = run_sweep(grid, out, runner, overwrite, recompute)
    _summarise(rows, [*axes, "policy", "seed"])
    say(f"\nsaved in {out}: results.csv, results.png")
    if any(row["error"] for row in rows):
        raise typer.Exit(1)


def _axis(target: str, text: str) -> list[Any]:
    key = canonical_key(target.rpartition(".")[2], USER_KEYS)
    return list(dict.fromkeys(read_value(key, value) for value in text.split(",")))


def _cost(row: dict[str, Any]) -> str:
    cost = number(row["cost"], row["cost_ci95"])
    if row["stable"] is None:
        return f"{cost} (stability undecided)" if cost else "stability undecided"
    return cost if row["stable"] else "unstable"


def _summarise(rows: list[dict[str, Any]], keys: list[str]) -> None:
    from aoi_gym.simulation.statistics import VERDICTS

    lines = [
        [
            *(str(row[key]) for key in keys),
            _cost(row),
            "" if row["gap"] is None else f"{row['gap']:+.2%} to {row['gap_to']}",
            VERDICTS[row["constraints_met"]],
        ]
        for row in rows
        if not row["error"]
    ]
    if 0 < len(lines) <= _SHOWN_ROWS:
        print(as_text([make_table([*keys, "cost", "gap", "constraints"], lines, len(keys))]))
    for row in rows:
        if row["error"]:
            say(f"failed: {', '.join(f'{key} {row[key]}' for key in keys)}: {row['error']}", "red")
