"""Tables, and messages and progress bars for standard error. Users' text is shown as it is."""

import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

_messages = Console(stderr=True, markup=False, emoji=False, highlight=False)


def say(message: str, style: str | None = None) -> None:
    _messages.print(message, style=style, soft_wrap=True)


def make_table(headings: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> Table:
    """Cells are plain text, never markup. A column with no value in it is left out."""
    rows = list(rows)
    kept = [index for index in range(len(headings)) if any(row[index] for row in rows)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index in kept:
        justify = "left" if index < left else "right"
        table.add_column(Text(headings[index]), justify=justify, overflow="fold")  # type: ignore[arg-type]
    for row in rows:
        table.add_row(*(Text(row[index]) for index in kept))
    return table


def as_text(parts: Iterable[RenderableType]) -> str:
    text = io.StringIO()
    console = Console(file=text, width=200, markup=False, emoji=False, highlight=False)
    for part in parts:
        console.print(part, soft_wrap=isinstance(part, str))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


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


@contextmanager
def progress_bar(label: str, total: int, show: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount done so far. Only a terminal gets the bar."""
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=_messages,
        transient=True,
        redirect_stdout=False,
        disable=not (show and _messages.is_terminal),
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)
