"""The finished cells in a sweep's folder, and which of them can be reused."""

import functools
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aoi_gym.errors import InputError, counted
from aoi_gym.experiments import first_release
from aoi_gym.experiments.cells import Cell, Outcome
from aoi_gym.experiments.inputs import digest_of
from aoi_gym.experiments.provenance import what_changed
from aoi_gym.storage import read_json, refuse_existing, unused_path, write_atomically, write_json
from aoi_gym.terminal import say

Records = dict[str, dict[str, Any]]


def reusable_records(
    folder: Path, cells: Mapping[str, Cell], overwrite: bool, recompute: bool
) -> Records:
    """Return the stored results that still hold, and say why the others must run again."""
    refuse_existing(folder, overwrite or (folder / "cells").is_dir())
    files = {path.stem: path for path in folder.glob("cells/*.json")}
    if not overwrite:
        _refuse_other_cells(folder, [files[key] for key in files.keys() - cells.keys()], cells)
    (folder / "cells").mkdir(parents=True, exist_ok=True)
    stored = {key: files[key] for key in cells if key in files}
    if recompute:
        for key in stored:  # now, so that an interrupted sweep does not fall back on them
            _set_aside(folder, key)
        return {}

    records: Records = {}
    stale: Counter[tuple[str, str]] = Counter()
    digests = functools.cache(digest_of)
    for key, file in stored.items():
        record, cell = read_json(file), cells[key]
        try:
            if not {"steps", "bounds", "result", "warnings"} <= record.keys():
                raise KeyError
            if "computed_by" in record:
                reason = what_changed(record["computed_by"], cell.digest, cell.folder, digests)
            else:
                reason = first_release.why_outdated(record)
        except (KeyError, TypeError, AttributeError):
            raise InputError(f"{file} is damaged; delete it, and its cell runs again") from None
        if reason:
            stale[cell.policy, reason] += 1
        else:
            records[key] = record
    for (policy, reason), count in stale.items():
        say(f"recomputing {counted(count, 'cell')} of {policy}: {reason}")
    return records


def report_reuse(records: Records) -> None:
    kinds = Counter((r["result"]["policy"], "computed_by" in r) for r in records.values())
    for (policy, is_checked), count in kinds.items():
        reusing = f"reusing {counted(count, 'cell')} of {policy}"
        if is_checked:
            say(f"{reusing}: unchanged")
        else:
            say(
                f"{reusing} from an earlier release, aoi-gym 0.1.0, whose training, intervals and "
                "verdicts may differ from today's; --recompute gives fresh numbers",
                "yellow",
            )


def save_outcome(folder: Path, key: str, outcome: Outcome) -> None:
    _set_aside(folder, key)
    for name, content in outcome.run_files.items():
        write_atomically(folder / "runs" / key / name, content)
    write_json(folder / "cells" / f"{key}.json", outcome.record)


def _set_aside(folder: Path, key: str) -> None:
    """Drop a cell's record. A trained agent may be beyond repeating, so it moves to replaced/."""
    record, run = folder / "cells" / f"{key}.json", folder / "runs" / key
    if run.exists():
        place = unused_path(folder / "replaced" / key)
        place.parent.mkdir(exist_ok=True)
        if record.exists():
            record.replace(run / "cell.json")
        run.rename(place)
        say(f"the earlier run of cell {key} is now in {place}")
    record.unlink(missing_ok=True)


def _refuse_other_cells(folder: Path, others: list[Path], cells: Mapping[str, Cell]) -> None:
    loaded = [cell.policy for cell in cells.values() if cell.pickled_policy]
    count = sum(not _is_superseded(file, loaded) for file in others)
    if count:
        raise InputError(
            f"{folder} holds {counted(count, 'cell')} outside this grid; "
            "choose another --out, or pass --overwrite to leave them out of results.csv"
        )
    if others:
        say(
            f"leaving out {counted(len(others), 'cell')} that aoi-gym 0.1.0 stored for policies "
            "that may have changed since"
        )


def _is_superseded(file: Path, loaded: list[str]) -> bool:
    """Release 0.1.0 named a loaded policy's cells after its content, which may be gone."""
    try:
        record = read_json(file)
        return "computed_by" not in record and record["result"]["policy"] in loaded
    except (InputError, KeyError, TypeError):
        return False
