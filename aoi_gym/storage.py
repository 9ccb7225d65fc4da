"""Writing files: atomically, with a format version, and with users' text kept as text."""

import contextlib
import csv
import io
import itertools
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aoi_gym.errors import InputError, quote

FORMAT_VERSION = 1


def check_format_version(version: object, newest: int = FORMAT_VERSION) -> None:
    if version not in range(1, newest + 1) or isinstance(version, bool):
        raise InputError(
            f"format_version is {quote(version)}, but this release reads up to {newest}; "
            "upgrade aoi-gym",
            "format_version",
        )


def write_atomically(path: Path, content: bytes) -> None:
    """Leave either the old file or the whole new one, whatever interrupts the write."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:  # it names no file, or the partial one
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def to_json(document: Mapping[str, Any]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **document}, indent=2, allow_nan=False)


def write_json(path: Path, document: Mapping[str, Any]) -> None:
    write_atomically(path, (to_json(document) + "\n").encode())


def read_json(path: Path) -> dict[str, Any]:
    """Read back what `write_json` wrote."""
    try:
        document = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is missing or damaged ({error}); restore it") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} is damaged (it is not a JSON object); restore it")
    check_format_version(document.get("format_version"))
    return document


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    columns = [*dict.fromkeys(key for row in rows for key in row), "format_version"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    for row in rows:
        stamped = {**row, "format_version": FORMAT_VERSION}
        writer.writerow(_cell(stamped.get(column)) for column in columns)
    write_atomically(path, text.getvalue().encode())


def _cell(value: object) -> object:
    """Keep a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value


def safe_name(text: str) -> str:
    """Turn a user's text into one harmless path component."""
    kept = "".join(letter if letter.isalnum() or letter in "-_" else "_" for letter in text)
    return kept[:50].lstrip("-") or "scenario"


def unused_path(path: Path) -> Path:
    """Return `path`, or the first of path-2, path-3, ... that does not exist."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(option for option in itertools.chain([path], numbered) if not option.exists())


def refuse_existing(folder: Path, overwrite: bool, flags: str = "--overwrite") -> None:
    """Stop before any work is done if `folder` already holds something, or cannot be made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} is not a writable folder; choose another --out", "out")
    if not overwrite and nearest == folder and any(folder.iterdir()):
        raise InputError(f"{folder} already exists; choose another --out, or pass {flags}", "out")
