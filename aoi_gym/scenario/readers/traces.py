"""Trace files: Mahimahi delivery times, or one success probability a line."""

import io
import itertools
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from aoi_gym.errors import InputError, check_choice, check_number, check_whole, located
from aoi_gym.scenario.processes import MAX_TRACE_SLOTS, Knowledge, Trace
from aoi_gym.scenario.readers.text import check_file, parse_number, read_text

MAX_TRACE_BYTES = 100_000_000
_FORMATS = ("mahimahi", "probabilities")


def load_trace(
    path: str | Path,
    *,
    trace_format: str | None = None,
    slot_ms: int = 1,
    trace_from: float = 0.0,
    trace_to: float = 1.0,
    knowledge: Knowledge = "current",
) -> Trace:
    """Read the part of a trace between two fractions of its length."""
    if trace_format is not None:
        check_choice("trace_format", trace_format, _FORMATS)
    slot_ms = check_whole("slot_ms", slot_ms, 1, 1_000_000)
    if check_number("trace_from", trace_from, 0, 1) >= check_number("trace_to", trace_to, 0, 1):
        raise InputError("trace_from must be below trace_to", "trace_from")
    path = Path(path)
    with located(f"trace {str(path)!r}"):
        slots = _read_array(path) if path.suffix == ".npy" else _read(path, trace_format, slot_ms)
        return Trace(
            slots[round(trace_from * len(slots)) : round(trace_to * len(slots))], knowledge
        )


def trace_bytes(trace: Trace) -> bytes:
    """Encode a trace as a `.npy` file that `load_trace` reads back exactly."""
    binary = trace.values.astype(np.uint8)
    buffer = io.BytesIO()
    np.save(buffer, binary if np.array_equal(binary, trace.values) else trace.values)
    return buffer.getvalue()


def _read_array(path: Path) -> NDArray[np.generic]:
    check_file(path, 5 * MAX_TRACE_SLOTS)
    try:
        return np.atleast_1d(np.load(path, mmap_mode="r", allow_pickle=False))
    except (OSError, ValueError, EOFError):
        raise InputError("this is not a whole NumPy array of numbers; restore the file") from None


def _read(path: Path, trace_format: str | None, slot_ms: int) -> NDArray[np.generic]:
    text = read_text(path, MAX_TRACE_BYTES)
    values = _numbers(text)
    if not values.size:
        raise InputError("the file is empty; give one number a line")

    def refuse(is_bad: NDArray[np.bool_], cause: str) -> None:
        if is_bad.any():
            index = int(is_bad.argmax())
            lines = (n for n, line in enumerate(io.StringIO(text), 1) if _content(line))
            line = next(itertools.islice(lines, index, None))
            raise InputError(f"line {line}: {values[index]:g} {cause}")

    refuse(~np.isfinite(values) | (values < 0), "must be a finite number of at least 0")
    is_fractional = values % 1 != 0
    falls = np.diff(values, prepend=0) < 0
    if trace_format is None:
        could_be_times = not is_fractional.any() and not falls.any()
        if could_be_times and values[0] == 0 and values[-1] == 1:
            raise InputError(
                "line 1 onwards could be times or probabilities; "
                'set trace_format to "mahimahi" or "probabilities"'
            )
        trace_format = "mahimahi" if np.mean(values > 1) >= 0.5 or could_be_times else ""
    if trace_format != "mahimahi":
        refuse(values > 1, "is not a probability; write 0.9 or 90%")
        if slot_ms != 1:
            raise InputError("slot_ms is for Mahimahi traces; remove it", "slot_ms")
        return values
    refuse(is_fractional, "is not a Mahimahi time; give whole milliseconds")
    refuse(falls, "is earlier than the time before it; Mahimahi times never decrease")
    refuse(values >= MAX_TRACE_SLOTS * slot_ms, f"is past the limit of {MAX_TRACE_SLOTS:,} slots")
    # Times count from 1, as in Mahimahi's own loop, unless the file uses time 0.
    slots = (values.astype(np.int64) - int(values[0] > 0)) // slot_ms
    usable = np.zeros(slots[-1] + 1, dtype=np.uint8)
    usable[slots] = 1
    return usable


def _content(line: str) -> str:
    return line.partition("#")[0].strip()


def _numbers(text: str) -> NDArray[np.float64]:
    try:
        with warnings.catch_warnings(action="ignore"):  # the caller reports an empty file
            table = np.loadtxt(io.StringIO(text), ndmin=2)
        if table.shape[1] == 1:
            return table[:, 0]
    except ValueError:
        pass  # the slow reader below takes more spellings, and names the line
    values = []
    for number, line in enumerate(io.StringIO(text), 1):
        if content := _content(line).strip('"'):
            try:
                values.append(parse_number("each line", content, is_fraction=True))
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
    return np.array(values)
