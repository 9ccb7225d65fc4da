"""Tables, and messages for standard error. Users' text is shown as it is."""

import functools
import html
import io
import math
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

# In a notebook, rich would otherwise show its output by itself, and write none to the file.
_console = functools.partial(
    Console, markup=False, emoji=False, highlight=False, force_jupyter=False
)
messages = _console(stderr=True)
_PLAIN = {"─": "-", "≤": "<=", "≥": ">=", "±": "+-", "ζ": "zeta", "θ": "theta", "π": "pi"}


def say(message: str, style: str | None = None) -> None:
    messages.print(message, style=style, soft_wrap=True)


def make_table(headings: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> Table:
    """Cells are plain text, never markup. A column with no value in it is left out."""
    rows = list(rows)
    kept = [index for index in range(len(headings)) if any(row[index] for row in rows)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index in kept:
        justify = "left" if index < left else "right"
        table.add_column(Text(printable(headings[index])), justify=justify, overflow="fold")  # type: ignore[arg-type]
    for row in rows:
        table.add_row(*(Text(printable(row[index])) for index in kept))
    return table


def as_text(parts: Iterable[RenderableType]) -> str:
    text = io.StringIO()
    console = _console(file=text, width=200, force_terminal=False)
    for part in parts:
        console.print(part, soft_wrap=isinstance(part, str))
    return printable("\n".join(line.rstrip() for line in text.getvalue().splitlines()))


def as_html(parts: Iterable[RenderableType]) -> str:
    """The same tables and lines, for a notebook."""

    def row(tag: str, cells: Iterable[RenderableType]) -> str:
        return f"<tr>{''.join(f'<{tag}>{_html_text(cell)}</{tag}>' for cell in cells)}</tr>"

    blocks = []
    for part in parts:
        if isinstance(part, Table):
            head = row("th", (column.header for column in part.columns))
            lines = zip(*(column.cells for column in part.columns), strict=True)
            body = "".join(row("td", cells) for cells in lines)
            blocks.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
        elif part:
            blocks.append(f"<p>{_html_text(part)}</p>")
    return "\n".join(blocks)


def _html_text(part: RenderableType) -> str:
    """A notebook reads text between two dollar signs as maths, unless a tag parts them."""
    return html.escape(str(part)).replace("$", "<span>$</span>")


def printable(text: str) -> str:
    """Spell out the symbols that standard output cannot encode, and escape other such letters."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for symbol, plain in _PLAIN.items():
        if symbol in text and not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, plain)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def number(value: float | None, width: float | None = None, sign: str = "") -> str:
    """Show four significant digits, or five for the sake of a narrow half-width."""
    if value is None:
        return ""
    size = max(abs(value), width or 0, 0.1 if sign else 1e-9)
    places = min(max(3 - math.floor(math.log10(size)), 0), 7) if value or width else 0
    if width and round(width, places) == 0:
        places += 1
    text = f"{value:{sign}.{places}f}"
    return text if width is None else f"{text} ± {width:.{places}f}"
