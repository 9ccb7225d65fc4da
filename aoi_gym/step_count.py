"""Counting the steps that all envs take, in this process and in those that it starts.

An env adds to `count.tally[0]`. In a process that was started during a count, the tally is a file
in that count's folder, mapped into memory, so that no step is lost however the process ends.
"""

import contextlib
import mmap
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, MutableMapping
from pathlib import Path
from types import SimpleNamespace

_FOLDER = "AOI_GYM_STEP_COUNT_FOLDER"

count = SimpleNamespace(tally=[0])
_joined: tuple[int, str | None] = os.getpid(), None  # the process and the count of that tally


def _inherited() -> tuple[MutableMapping[str, str], ...]:
    """What a new process gets from this one. A fork server's environment is out of date."""
    return getattr(multiprocessing.current_process(), "_config", {}), os.environ


def join_count() -> None:
    """Report to the count of the process that started this one, if it has any."""
    global _joined
    folder = next((place[_FOLDER] for place in _inherited() if _FOLDER in place), None)
    if _joined == (os.getpid(), folder):
        return
    count.tally, _joined = [0], (os.getpid(), folder)
    if folder:
        # If the count is over, its folder is gone.
        with (
            contextlib.suppress(OSError),
            os.fdopen(tempfile.mkstemp(dir=folder)[0], "r+b") as file,
        ):
            file.truncate(8)
            count.tally = memoryview(mmap.mmap(file.fileno(), 8)).cast("q")


@contextlib.contextmanager
def counting_steps() -> Iterator[Callable[[], int]]:
    """Yield a function that gives the steps so far. Call it within the block."""
    global _joined
    join_count()
    first, outer = count.tally[0], _joined
    before = [(place, place.get(_FOLDER)) for place in _inherited()]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:

        def elsewhere() -> int:
            parts = (file.read_bytes() for file in Path(folder).iterdir())
            return sum(int.from_bytes(part, sys.byteorder) for part in parts)

        _joined = os.getpid(), folder
        for place, _ in before:
            place[_FOLDER] = folder
        try:
            yield lambda: int(count.tally[0] - first + elsewhere())
        finally:
            count.tally[0] += elsewhere()  # for a count around this one
            _joined = outer
            for place, value in before:
                place.pop(_FOLDER, None)
                place.update({_FOLDER: value} if value else {})
