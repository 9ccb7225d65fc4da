"""Signs of life on standard error: progress bars, the time left, and a note on compiling."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from aoi_gym.terminal import messages, say

_FIRST_LINE, _BETWEEN_LINES = 10.0, 30.0  # seconds, for progress without a terminal
_LEAST_SAMPLE = 2.0  # seconds of work, before the time left is estimated
_SILENCE = 7.0  # seconds


class _Activity:
    """What this process is doing. The compiler reports here, from any thread."""

    def __init__(self) -> None:
        self.listeners = self.bars = self._compilers = 0
        self._compiled, self._since, self._has_said = 0.0, 0.0, False
        self._lock = threading.Lock()

    def work_time(self) -> float:
        """A clock that stands still while anything compiles."""
        with self._lock:
            return (self._since if self._compilers else time.monotonic()) - self._compiled

    def count_compiler(self, change: int) -> None:
        with self._lock:
            now = time.monotonic()
            self._compiled += (now - self._since) * bool(self._compilers)
            self._since, self._compilers = now, self._compilers + change

    def note_cold_cache(self) -> None:
        if self.listeners and not self._has_said:
            self._has_said = True
            say("compiling; later runs reuse the result")

    @contextmanager
    def listened_to(self, bars: int = 0) -> Iterator[None]:
        self.listeners, self.bars = self.listeners + 1, self.bars + bars
        try:
            yield
        finally:
            self.listeners, self.bars = self.listeners - 1, self.bars - bars


activity = _Activity()


def _is_terminal() -> bool:
    """A notebook claims to be one, but cannot erase a line."""
    return messages.is_terminal and "ipykernel" not in sys.modules


@contextmanager
def narrated() -> Iterator[None]:
    """Run a command. On a terminal, a line now and then fills any long wait that has no bar."""
    start, done = time.monotonic(), threading.Event()

    def watch() -> None:
        last = start
        while not done.wait(0.25):
            now = time.monotonic()
            if not activity.bars and now - last >= _SILENCE:
                say(f"still working, after {_duration(now - start)}", "dim")
            last = now if activity.bars or now - last >= _SILENCE else last

    if _is_terminal():
        threading.Thread(target=watch, daemon=True).start()
    try:
        with activity.listened_to():
            yield
    finally:
        done.set()


@contextmanager
def progress_bar(
    label: str, total: int, show: bool = True, *, is_steady: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount done so far.

    A terminal gets a bar. Anything else gets a plain line now and then, if the work is long. Only
    work that `is_steady` gets an estimate of the time left.
    """
    left = _time_left(total) if is_steady else lambda done: ""
    if not show:
        yield lambda done: None
    elif not _is_terminal():
        with activity.listened_to():
            yield _plain_progress(label, total, left)
    else:
        texts = [TextColumn(f"{{task.{x}}}", markup=False) for x in ("description", "fields[left]")]
        columns = texts[0], BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), texts[1]
        bar = Progress(*columns, console=messages, transient=True, redirect_stdout=False)
        with activity.listened_to(bars=1), bar:
            task = bar.add_task(label, total=total, left="")
            yield lambda done: bar.update(task, completed=done, left=left(done))


def _time_left(total: int) -> Callable[[int], str]:
    """The pace counts from the first report, so that it leaves out any setting up."""
    first: tuple[float, int] | None = None

    def left(done: int) -> str:
        nonlocal first
        now = activity.work_time()
        first = first or ((now, done) if done else None)
        if not first or now - first[0] < _LEAST_SAMPLE or not first[1] < done < total:
            return ""
        return f"about {_duration((now - first[0]) * (total - done) / (done - first[1]))} left"

    return left


def _duration(seconds: float) -> str:
    return f"{math.ceil(seconds)} s" if seconds < 100 else f"{seconds / 60:.0f} min"


def _plain_progress(label: str, total: int, left: Callable[[int], str]) -> Callable[[int], None]:
    start, due = activity.work_time(), _FIRST_LINE

    def advance(done: int) -> None:
        nonlocal due
        elapsed, wait = activity.work_time() - start, left(done)
        if elapsed >= due and 0 < done < total:
            due = elapsed + max(_BETWEEN_LINES, elapsed / 10)
            say(f"{label}: {100 * done // total}% done{wait and ', '}{wait}")

    return advance
