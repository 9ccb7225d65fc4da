"""A sweep's folder: finished cells on disk, and one table and plot over them."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from aoi_gym.comparison.plots.style import save_figure
from aoi_gym.errors import InputError, counted
from aoi_gym.experiments.cells import Cell, Outcome
from aoi_gym.experiments.grid import Entry, Grid
from aoi_gym.experiments.sweep_plot import plot_sweep
from aoi_gym.storage import read_json, refuse_existing, write_atomically, write_csv, write_json
from aoi_gym.terminal import progress_bar, say

Workers = Callable[[Sequence[Cell]], Iterator[tuple[Cell, Outcome]]]

_RESULT_COLUMNS = ("cost", "cost_ci95", "constraints_met", "stable", "gap", "gap_to", "slots")


def run_sweep(grid: Grid, folder: Path, workers: Workers, overwrite: bool) -> list[dict[str, Any]]:
    """Run the cells that `folder` lacks, write results.csv and results.png, and return the rows."""
    entries = grid.entries()
    cells = {entry.cell.key: entry.cell for entry in entries if entry.cell}
    records = _finished(folder, set(cells), overwrite)
    missing = [cell for key, cell in cells.items() if key not in records]
    say(f"{counted(len(cells), 'cell')}: {len(records)} already finished, {len(missing)} to run")

    errors: dict[str, str] = {}
    with progress_bar("sweep", len(missing)) as advance:
        for done, (cell, outcome) in enumerate(workers(missing) if missing else (), 1):
            advance(done)
            if outcome.error:
                errors[cell.key] = outcome.error
                continue
            for name, content in outcome.run_files.items():
                write_atomically(folder / "runs" / cell.key / name, content)
            write_json(folder / "cells" / f"{cell.key}.json", outcome.record)
            records[cell.key] = outcome.record

    rows = [_row(entry, records, errors) for entry in entries]
    write_csv(folder / "results.csv", rows)
    save_figure(plot_sweep(rows, list(grid.parameters), grid.scenario.name), folder / "results.png")
    for note in dict.fromkeys(note for record in records.values() for note in record["warnings"]):
        say(f"warning: {note}", "yellow")
    return rows


def _finished(folder: Path, keys: set[str], overwrite: bool) -> dict[str, dict[str, Any]]:
    refuse_existing(folder, overwrite or (folder / "cells").is_dir())
    files = {path.stem: path for path in folder.glob("cells/*.json")}
    if files.keys() - keys and not overwrite:
        raise InputError(
            f"{folder} holds {counted(len(files.keys() - keys), 'cell')} outside this grid; "
            "choose another --out, or pass --overwrite to leave them out of results.csv"
        )
    (folder / "cells").mkdir(parents=True, exist_ok=True)
    records = {key: read_json(files[key]) for key in files.keys() & keys}
    for key, record in records.items():
        if not {"steps", "bounds", "result", "warnings"} <= record.keys():
            raise InputError(f"{files[key]} is damaged; delete it, and its cell runs again")
    return records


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
