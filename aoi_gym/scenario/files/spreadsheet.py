"""Reading a table with one user a row from CSV or a workbook, as spreadsheets save it."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from aoi_gym.errors import InputError, quote
from aoi_gym.scenario.files.documents import Table
from aoi_gym.scenario.files.text import normalise, warn_about
from aoi_gym.scenario.files.workbook import check_calculated, only_sheet, read_sheets
from aoi_gym.scenario.model import MAX_USERS
from aoi_gym.scenario.user import ALL_KINDS

_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 100
_BLANKS = ("", "-", "\u2013", "\u2014", "n/a")
_INDEX_HEADING = re.compile(r"|Unnamed: \d+(\.\d+)?|index")
# The keys of the whole network, as a label and then a value, and where each belongs.
_SETTINGS = {
    re.compile(r"(?<![a-z])capacity\W*(\(.{1,40}\)\W*|k\W+)?(?<!\w)\d+([.,]0)?(?![\w.])", re.I): (
        "give capacity in a column of the users' table, with its value in a user's row"
    ),
    re.compile(r"queue.?order\W+newest", re.I): "give queue_order in a TOML, YAML or JSON file",
}
_KIND_HEADING = re.compile(r"(^|\t)(kind|type)\t", re.IGNORECASE | re.MULTILINE)


def read_xlsx(path: Path) -> list[Table]:
    sheets = read_sheets(path)
    with_users = {title: text for title, text in sheets.items() if _KIND_HEADING.search(text)}
    chosen = only_sheet(with_users) or next(iter(sheets.values()), "")
    check_calculated(chosen)
    users = read_csv(chosen)
    for title, text in sheets.items():
        if text is not chosen:
            rows = [[title], *(line.split("\t") for line in text.split("\n"))]
            for _, remedy in itertools.islice(_stray_settings(rows, users), 1):
                warn_about(f"sheet {quote(title)}", f"only the users' sheet is read; {remedy}")
    return users


def read_csv(text: str) -> list[Table]:
    lines = io.StringIO(text).readlines()
    start, delimiter = _find_header(lines)
    limit = csv.field_size_limit(max(len(text), csv.field_size_limit()))  # for a long list of costs
    try:
        users = _read_users(lines, start, delimiter)
    finally:
        csv.field_size_limit(limit)
    titles = [line.split(delimiter) for line in lines[: start + 1]]
    for index, remedy in _stray_settings(titles, users):
        warn_about(f"line {index + 1}", f"what stands outside the table is ignored; {remedy}")
    return users


def _stray_settings(rows: list[list[str]], users: list[Table]) -> Iterator[tuple[int, str]]:
    """Find the rows that set a key of the network, with its value in, beside or below a cell."""
    has_capacity = any(normalise(key) == "capacity" for user in users for key in user)
    for index, (row, below) in enumerate(itertools.pairwise([*rows, []])):
        pairs = [" ".join(row), *map(" ".join, zip(row, below, strict=False))]
        for setting, remedy in _SETTINGS.items():
            if any(map(setting.search, pairs)) and not (has_capacity and "capacity" in remedy):
                yield index, remedy


def _read_users(lines: list[str], start: int, delimiter: str) -> list[Table]:
    rows = _rows(lines, start, delimiter)
    _, header = next(rows)
    # pandas writes its row numbers first, under no heading or one of its own.
    index_columns = len(list(itertools.takewhile(_INDEX_HEADING.fullmatch, header)))
    users = []
    for line, cells in rows:
        if cells == header or (cells[0].startswith("#") and not _names_a_kind(cells[1:])):
            continue
        outside = [cell for key, cell in itertools.zip_longest(header, cells) if cell and not key]
        for _, remedy in _stray_settings([outside if _names_a_kind(cells) else cells], []):
            raise InputError(f"line {line}: {remedy}")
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
    return any(normalise(cell) in ALL_KINDS for cell in cells)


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
    first = start
    try:
        for row in reader:
            cells, last = [cell.strip() for cell in row], start + reader.line_num
            is_open = last == len(lines) and "".join(lines[first:last]).count('"') % 2
            if is_open and "\n" in "".join(cells):
                raise InputError(f"line {first + 1}: a quote is not closed; check the quotes")
            if any(cells):
                yield last, cells
            first = last
    except csv.Error as error:
        raise InputError(f"line {start + reader.line_num}: {error}; check the quotes") from None
