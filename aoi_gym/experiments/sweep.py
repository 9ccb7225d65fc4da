"""A sweep's folder: finished cells on disk, and one table and plot over them."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from aoi_gym.comparison.plots.style import save_figure
from aoi_gym.errors import counted
from aoi_gym.experiments.cells import Cell, Outcome
from aoi_gym.experiments.grid import Entry, Grid
from aoi_gym.experiments.store import report_reuse, reusable_records, save_outcome
from aoi_gym.experiments.sweep_plot import plot_sweep
from aoi_gym.storage import write_csv
from aoi_gym.terminal import progress_bar, say

Workers = Callable[[Sequence[Cell]], Iterator[tuple[Cell, Outcome]]]

_RESULT_COLUMNS = ("cost", "cost_ci95", "constraints_met", "stable", "gap", "gap_to", "slots")


def run_sweep(
    grid: Grid, folder: Path, workers: Workers, overwrite: bool, recompute: bool = False
) -> list[dict[str, Any]]:
    """Run the missing and stale cells, write results.csv and results.png, and return the rows."""
    entries = grid.entries()
    cells = {entry.cell.key: entry.cell for entry in entries if entry.cell}
    records = reusable_records(folder, cells, overwrite, recompute)
    report_reuse(records)
    missing = [cell for key, cell in cells.items() if key not in records]
    say(f"{counted(len(cells), 'cell')}: {len(records)} already finished, {len(missing)} to run")

    errors: dict[str, str] = {}
    with progress_bar("sweep", len(missing)) as advance:
        for done, (cell, outcome) in enumerate(workers(missing) if missing else (), 1):
            advance(done)
            if outcome.error:
                errors[cell.key] = outcome.error
                continue
            save_outcome(folder, cell.key, outcome)
            records[cell.key] = outcome.record

    rows = [_row(entry, records, errors) for entry in entries]
    write_csv(folder / "results.csv", rows)
    save_figure(plot_sweep(rows, list(grid.parameters), grid.scenario.name), folder / "results.png")
    for note in dict.fromkeys(note for record in records.values() for note in record["warnings"]):
        say(f"warning: {note}", "yellow")
    return rows


def _row(
    entry: Entry, records: dict[str, dict[str, Any]], errors: dict[str, str]
) -> dict[str, Any]:
    key = entry.cell.key if entry.cell else ""
    row = {**entry.values, "policy": entry.policy, "seed": entry.seed}
    row |= {"error": entry.error or errors.get(key), **dict.fromkeys(_RESULT_COLUMNS)}
    if record := records.get(key):
        result = record["result"]
        row |= {name: result[name] for name in _RESULT_COLUMNS}
        row |= {name: record["bounds"][name] for name in ("optimum", "lower_bound")}
        row |= {"steps": record["steps"], "cell": key}
        row |= {f"{user['kind']}[{user['name']}]": user[user["kind"]] for user in result["users"]}
    return row
