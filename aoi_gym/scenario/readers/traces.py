"""Link logs: from a file and its keys to a `Trace`, and a trace's stored form."""

import io
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from aoi_gym.errors import InputError, check_choice, check_number, check_whole, located, quote
from aoi_gym.scenario.processes import KNOWLEDGE, MAX_TRACE_SLOTS, Knowledge, Origin, Trace
from aoi_gym.scenario.readers import log_formats, mahimahi
from aoi_gym.scenario.readers.log_columns import Column, choose_column
from aoi_gym.scenario.readers.log_layout import Layout, Warn
from aoi_gym.scenario.readers.log_text import read_column
from aoi_gym.scenario.readers.text import check_file, read_text, warn_about
from aoi_gym.scenario.readers.workbook import only_sheet, read_sheets

MAX_TRACE_BYTES = 100_000_000


def load_trace(
    path: str | Path,
    *,
    trace_format: str | None = None,
    trace_column: int | str | None = None,
    full_rate: float | None = None,
    row_slots: int = 1,
    slot_ms: int = 1,
    trace_from: float = 0.0,
    trace_to: float = 1.0,
    knowledge: Knowledge = "current",
) -> Trace:
    """Read a link log: text, `.gz`, `.xlsx` or `.npy`.

    Args:
        trace_format: "mahimahi", "probabilities", "percent", "losses" or "rates". The first two
            are detected.
        trace_column: A heading, in any letter case, or a column's number from 1.
        full_rate: For rates: success is min(1, rate / full_rate).
        row_slots: The slots that one row lasts.
        slot_ms: For Mahimahi times: the length of a slot in milliseconds.
        trace_from, trace_to: The part to replay, as fractions of the length.
        knowledge: Whether the scheduler sees the "current" slot's value or the "previous" one's.
    """
    check_choice("knowledge", knowledge, KNOWLEDGE)
    full_rate = _check_format(trace_format, full_rate)
    if trace_column is not None and not isinstance(trace_column, str):
        trace_column = check_whole("trace_column", trace_column, 1)
    row_slots = check_whole("row_slots", row_slots, 1, MAX_TRACE_SLOTS)
    slot_ms = check_whole("slot_ms", slot_ms, 1, 1_000_000)
    if check_number("trace_from", trace_from, 0, 1) >= check_number("trace_to", trace_to, 0, 1):
        raise InputError("trace_from must be below trace_to", "trace_from")
    path = Path(path)
    place = f"trace {str(path)!r}"
    doubts: list[str] = []  # held back, so that a refused file gets one message
    with located(place):
        column, trace_format = _read(path, trace_column, trace_format, slot_ms, doubts.append)
        slots = _slots(column, trace_format, full_rate, row_slots, slot_ms, doubts.append)
        del column  # a large log's values would double the memory
        part = slice(round(trace_from * len(slots)), round(trace_to * len(slots)))
        if part.start == part.stop:
            raise InputError(
                f"trace_from and trace_to leave none of its {len(slots):,} slots; widen the part",
                "trace_from",
            )
        if trace_format == "mahimahi":
            mahimahi.doubt_start(slots, part, slot_ms, doubts.append)
        for doubt in doubts:
            warn_about(place, doubt)
        return Trace(slots[part], knowledge, origin=Origin(path.name, trace_format))


def trace_bytes(trace: Trace) -> bytes:
    """Encode a trace as a `.npy` file that `load_trace` reads back exactly."""
    binary = trace.values.astype(np.uint8)
    buffer = io.BytesIO()
    np.save(buffer, binary if np.array_equal(binary, trace.values) else trace.values)
    return buffer.getvalue()


def _check_format(trace_format: str | None, full_rate: float | None) -> float | None:
    if trace_format is not None:
        check_choice("trace_format", trace_format, log_formats.FORMATS)
    if trace_format != "rates":
        if full_rate is not None:
            raise InputError('full_rate needs trace_format = "rates"; add it', "full_rate")
        return None
    if full_rate is None:
        raise InputError(
            "full_rate is missing; give the rate, in the file's unit, at which every slot succeeds",
            "trace_format",
        )
    return check_number("full_rate", full_rate, 1e-12, 1e15)


def _read(
    path: Path, wanted: int | str | None, trace_format: str | None, slot_ms: int, warn: Warn
) -> tuple[Column, str]:
    """Return the chosen column and its format."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        column = _read_array(path, wanted)
    elif suffix == ".xlsx":
        column = read_column(
            only_sheet(read_sheets(path, keep_percent=True)), wanted, trace_format, warn
        )
    else:
        column = read_column(read_text(path, MAX_TRACE_BYTES), wanted, trace_format, warn)
    if column.values.size > MAX_TRACE_SLOTS:
        raise InputError(f"the log has over {MAX_TRACE_SLOTS:,} values; use a part of it")
    is_bad = ~np.isfinite(column.values) | (column.values < 0)
    column.refuse(is_bad, "must be a finite number of at least 0")
    if trace_format is not None:
        log_formats.doubt_format(column, trace_format, warn)
        return column, trace_format
    if suffix == ".npy" and column.width == 1:  # as run folders store a trace
        return column, "probabilities"
    is_named_mahimahi = path.name.lower().removesuffix(".gz").endswith((".up", ".down"))
    return column, log_formats.detect_format(column, slot_ms, is_named_mahimahi, warn)


def _slots(
    column: Column,
    trace_format: str,
    full_rate: float | None,
    row_slots: int,
    slot_ms: int,
    warn: Warn,
) -> NDArray[np.float32]:
    if trace_format == "mahimahi":
        if row_slots != 1:
            raise InputError(
                "row_slots does not apply to Mahimahi times; use slot_ms, or name another "
                "trace_format",
                "row_slots",
            )
        return mahimahi.usable_slots(column, slot_ms, warn)
    success = log_formats.success_of(column, trace_format, full_rate, warn)
    if slot_ms != 1:
        raise InputError(
            f"slot_ms is for Mahimahi traces, and this one holds {trace_format}; remove it, and "
            "give the slots that a row lasts as row_slots",
            "slot_ms",
        )
    if success.size * row_slots > MAX_TRACE_SLOTS:
        raise InputError(
            f"{success.size:,} rows of {row_slots:,} slots pass the limit of "
            f"{MAX_TRACE_SLOTS:,} slots; lower row_slots",
            "row_slots",
        )
    return np.repeat(success, row_slots) if row_slots > 1 else success


def _read_array(path: Path, wanted: int | str | None) -> Column:
    check_file(path, 5 * MAX_TRACE_SLOTS)
    try:
        array = np.atleast_1d(np.lib.format.open_memmap(path, mode="r"))
    except Exception:  # a damaged header fails in many ways
        raise InputError("this is not a whole NumPy array of numbers; restore the file") from None
    if array.dtype.kind not in "biuf" or array.ndim > 2 or not 0 < len(array) <= MAX_TRACE_SLOTS:
        raise InputError(
            f"the array has shape {array.shape} and type {quote(str(array.dtype))}; "
            f"save 1 to {MAX_TRACE_SLOTS:,} rows of plain numbers"
        )
    if not array.size or array[0].size > 1000:
        raise InputError(f"the array has shape {array.shape}; save one row a slot")
    table = array.reshape(len(array), -1)
    sample = [[f"{value:g}" for value in row] for row in table[:3].tolist()]
    width = table.shape[1]
    index = choose_column(Layout("", width, 0, sample, [], False), wanted, lambda _: None)
    values = np.array(table[:, index], np.float64)
    return Column(values, np.zeros(values.size, np.bool_), number=index + 1, width=width)
