"""The numbers in the text of a link log."""

import csv
import itertools
import re

import numpy as np
from numpy.typing import NDArray

from aoi_gym.errors import InputError, counted, quote
from aoi_gym.scenario.readers.log_columns import Column, choose_column, heading_of
from aoi_gym.scenario.readers.log_layout import (
    COMMENT,
    CONTENT,
    MAX_LINE,
    Layout,
    Warn,
    find_layout,
    is_number,
    line_at,
    split,
)
from aoi_gym.scenario.readers.log_rows import doubt_rows

_BLOCK = 100_000  # characters parsed at a time; this bounds the memory
_BITS = re.compile(r"[01]{2,}+")
_SPELLINGS = {",": ".", "−": "-", '"': "", "%": "", "true": "1", "false": "0", "_": "?"}


class _BadLine(Exception):
    """Holds the line's text and the cause."""


def read_column(
    text: str, column: int | str | None, trace_format: str | None, warn: Warn
) -> Column:
    first_lines = list(itertools.islice(CONTENT.finditer(text), 3))
    if column in (None, 1) and (bits := _bits(text, first_lines, trace_format, warn)):
        return bits
    is_series = column is None and trace_format is not None and _is_one_row(first_lines)
    if is_series:
        text = _down_a_column(first_lines[0][0])
    layout = find_layout(text, column, trace_format, warn)
    index = choose_column(layout, column, warn)
    if len(layout.sample) == 1 and layout.width > 2 and not layout.headings:
        warn("the file has one row, so one value was read; to read along it, remove trace_column")
    values, is_percent, is_row = _read_rows(text, layout, index)
    doubt_rows(text, layout, index, is_row, warn)
    return Column(
        values,
        is_percent,
        None if is_series else is_row,
        heading_of(layout, index),
        layout.is_commented,
        index + 1,
        layout.width,
        [row[index] for row in layout.sample if index < len(row)],
    )


def _bits(
    text: str, first_lines: list[re.Match[str]], trace_format: str | None, warn: Warn
) -> Column | None:
    """Read 0s and 1s with nothing between them, on one line or wrapped over several."""
    lines = [COMMENT.sub("", match[0]).strip() for match in first_lines]
    has_heading = len(lines) > 1 and lines[0][:1].isalpha()
    lines = lines[has_heading:]
    if not lines or not _BITS.fullmatch(lines[0]) or (len(lines) > 1 and len(lines[0]) < 8):
        return None
    if trace_format not in (None, "probabilities", "losses"):
        return None
    rest = COMMENT.sub("", text[first_lines[has_heading].start() :])
    codes = np.frombuffer(rest.encode().translate(None, b" \t\n"), np.uint8)
    if codes.min() < ord("0") or codes.max() > ord("1"):
        return None
    remedy = 'set trace_format = "losses" if 1 is a lost packet, or "probabilities" if it arrived'
    if trace_format is None:
        if lines[0][0] == "0" or codes.size > 8:
            raise InputError(f"the file is a string of bits; {remedy}", "trace_format")
        warn(f"{lines[0]} was read as one Mahimahi time, but could be bits; if so, {remedy}")
        return None
    return Column((codes - ord("0")).astype(np.float64), np.zeros(codes.size, np.bool_))


def _is_one_row(first_lines: list[re.Match[str]]) -> bool:
    if len(first_lines) != 1:
        return False
    cells = _down_a_column(first_lines[0][0][:200]).split()
    return len(cells) > 2 and all(map(is_number, cells[:3]))


def _down_a_column(line: str) -> str:
    line = COMMENT.sub("", line).strip().strip("[]").strip().replace(" %", "%")
    start = line[:200]
    has_decimal_commas = " " in start and ", " not in start
    separator = next((mark for mark in ";\t|" if mark in start), "")
    separator = separator or ("," if "," in start and not has_decimal_commas else " ")
    if separator != " " and separator * 2 in line.rstrip(separator):
        raise InputError("the row has an empty cell; fill it in or remove it")
    return line.replace(separator, "\n")


def _read_rows(
    text: str, layout: Layout, index: int
) -> tuple[NDArray[np.float64], NDArray[np.bool_], NDArray[np.bool_]]:
    is_row = np.zeros(text.count("\n") + 1, np.bool_)
    values, is_percent = np.empty(is_row.size), np.zeros(is_row.size, np.bool_)
    start, line, count = layout.start, line_at(text, layout.start) - 1, 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK)
        end = len(text) if end < 0 else end
        if end - start > _BLOCK + MAX_LINE:
            line = line_at(text, end)
            raise InputError(f"line {line} has over {MAX_LINE:,} characters; give one row a line")
        block = text[start:end]
        lines = block.split("\n")
        # Short lines are many but repeat, so each is parsed once.
        distinct = list(dict.fromkeys(lines))
        if "#" in block or '"' in block or layout.separator:
            rows = list(filter(CONTENT.match, distinct))
        else:
            rows = list(filter(str.strip, distinct))
        try:
            numbers, marks = _parse(rows, layout, index)
        except _BadLine as error:
            content, cause = error.args
            raise InputError(f"line {line + lines.index(content) + 1}: {cause}") from None
        places = np.arange(len(rows))
        if len(rows) < len(lines):
            place_of = dict(zip(rows, itertools.count()))
            places = np.fromiter(map(place_of.get, lines, itertools.repeat(-1)), int, len(lines))
        is_row[line : line + len(lines)] = places >= 0
        places = places[places >= 0]
        values[count : count + places.size] = numbers[places]
        is_percent[count : count + places.size] = marks[places]
        start, line, count = end + 1, line + len(lines), count + places.size
    return values[:count], is_percent[:count], is_row


def _parse(
    lines: list[str], layout: Layout, index: int
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Parse all lines at once, and if that fails find the first one at fault."""
    try:
        return _numbers(_cells(lines, layout, index) if lines else [])
    except (ValueError, csv.Error) as error:
        if len(lines) > 1:
            for line in lines:
                _parse([line], layout, index)
        line = next((line for line in lines if line.count('"') % 2), lines[0])
        raise _BadLine(line, str(error)) from None


def _cells(lines: list[str], layout: Layout, index: int) -> list[str]:
    separator, width = layout.separator, layout.width
    block = "\n".join(lines)
    if not separator:
        block = COMMENT.sub("", block)
        if width == 1:
            return block.split("\n")
        if '"' in block:
            block = re.sub(r'"[^"\n]*"', lambda cell: "".join(cell[0].split()), block)
        lines = block.replace(" %", "%").split("\n")

    def from_ragged(line: str, row: list[str]) -> str:
        if len(row) > width and "#" in line:
            row = next(split([COMMENT.sub("", line)], separator))
        # Under headings, a short row has only left out its last cells.
        least = index + 1 if separator and layout.headings else width
        if len(row) < least or "".join(row[width:]).strip():
            raise ValueError(
                f"the row has {counted(len(row), 'cell')}, not {width}; "
                "mend it, or start it with # to skip it"
            )
        return row[index]

    cells = [
        row[index] if len(row) == width else from_ragged(line, row)
        for line, row in zip(lines, split(lines, separator), strict=False)
    ]
    if len(cells) < len(lines):
        raise ValueError("a quote is not closed; keep each row on one line")
    return [COMMENT.sub("", cell) for cell in cells] if "#" in block else cells


def _numbers(cells: list[str]) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    block = "\n".join(cells).lower()
    is_percent = np.zeros(len(cells), np.bool_)
    if "%" in block:
        is_percent[:] = [cell.rstrip('" \t').endswith("%") for cell in cells]
    is_well_marked = block.count("%") == is_percent.sum()
    for written, plain in _SPELLINGS.items():
        block = block.replace(written, plain)
    try:
        values = np.fromiter(map(float, block.split("\n")), np.float64, len(cells))
    except ValueError:
        is_well_marked = False
    if not is_well_marked:
        cell = cells[0].strip()
        raise ValueError(
            f"{quote(cell) if cell else 'an empty cell'} is not a number such as 0.5; "
            "write the value, or start the line with # to skip it"
        )
    return np.where(is_percent, values / 100, values), is_percent
