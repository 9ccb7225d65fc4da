"""CSV or a workbook with one user a row, as spreadsheets and pandas save them."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from aoi_gym.errors import InputError
from aoi_gym.scenario.model import MAX_USERS
from aoi_gym.scenario.readers.documents import Table
from aoi_gym.scenario.readers.text import normalise, warn_about
from aoi_gym.scenario.readers.workbook import only_sheet, read_sheets
from aoi_gym.scenario.user import KINDS

_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 100
_BLANKS = ("", "-", "\u2013", "\u2014", "n/a")
_INDEX_HEADING = re.compile(r"|Unnamed: \d+(\.\d+)?|index")
_CAPACITY_LINE = re.compile(r"\W*capacity\W+\d+(\.0)?\W*", re.IGNORECASE)
_KIND_HEADING = re.compile(r"(^|\t)(kind|type)\t", re.IGNORECASE | re.MULTILINE)


def read_xlsx(path: Path) -> list[Table]:
    sheets = read_sheets(path)
    with_users = {title: text for title, text in sheets.items() if _KIND_HEADING.search(text)}
    return read_csv(only_sheet(with_users) or next(iter(sheets.values()), ""))


def read_csv(text: str) -> list[Table]:
    lines = io.StringIO(text).readlines()
    start, delimiter = _find_header(lines)
    for number, title in enumerate(lines[:start], 1):
        if _CAPACITY_LINE.fullmatch(title):
            warn_about(f"line {number}", "a title is ignored; give capacity in a column of its own")
    rows = _rows(lines, start, delimiter)
    _, header = next(rows)
    # pandas writes its row numbers first, under no heading or one of its own.
    index_columns = len(list(itertools.takewhile(_INDEX_HEADING.fullmatch, header)))
    users = []
    for line, cells in rows:
        if cells == header or (cells[0].startswith("#") and not _names_a_kind(cells[1:])):
            continue
        if any(cells[len(header) :]):
            raise InputError(
                f"line {line} has {len(cells)} cells, but the header has {len(header)}; "
                "quote decimal commas, or separate the cells with semicolons"
            )
        user = Table()
        for position, (key, cell) in enumerate(zip(header, cells, strict=False), 1):
            if position <= index_columns and cell.removesuffix(".0").isdecimal():
                continue
            if cell and not key:
                raise InputError(f"line {line}: column {position} has no heading; add one")
            if cell and (cell.lower() not in _BLANKS or normalise(key) == "name"):
                user.add(key, cell, line)
        users += [user] if user else []
        if len(users) > MAX_USERS:
            raise InputError(f"line {line}: too many users; the limit is {MAX_USERS:,}")
    return users


def _names_a_kind(cells: list[str]) -> bool:
    return any(normalise(cell) in KINDS for cell in cells)


def _find_header(lines: list[str]) -> tuple[int, str]:
    for index, line in enumerate(lines[:_MAX_TITLE_LINES]):
        if line.lstrip().startswith("#"):
            continue
        for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
            cells = [cell.strip().strip('"') for cell in line.split(delimiter)]
            if len(cells) > 1 and {"kind", "type"} & set(map(normalise, cells)):
                return index, delimiter
            if _names_a_kind(cells) and any(re.fullmatch(r"[\d.,%]+", cell) for cell in cells):
                raise InputError(
                    f"line {index + 1} is a user, but no header with a 'kind' column stands "
                    "above it; add one such as kind,arrival,success"
                )
    raise InputError("no header with a 'kind' column; add one such as kind,arrival,success")


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield start + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {start + reader.line_num}: {error}; check the quotes") from None
