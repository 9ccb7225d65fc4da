"""The time left leaves out compiling, and a command is never silent for long."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest

from aoi_gym import progress
from aoi_gym.dynamics import jit


@pytest.fixture
def clock(monkeypatch):
    now = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    monkeypatch.setattr(progress, "activity", progress._Activity())
    return now


@pytest.mark.parametrize(("is_steady", "ending"), [(True, ", about 80 s left"), (False, "")])
def test_the_time_left_follows_the_pace_of_the_work_alone(clock, capsys, is_steady, ending):
    with progress.progress_bar("job", 100, is_steady=is_steady) as advance:
        clock.seconds += 5  # setting up
        advance(1)
        progress.activity.count_compiler(1)
        clock.seconds += 1000
        progress.activity.count_compiler(-1)
        advance(1)
        clock.seconds += 19
        advance(20)
    assert capsys.readouterr().err == f"job: 20% done{ending}\n"


def first(array):
    return array[0]


@pytest.mark.skipif(jit.numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_a_command_says_once_that_it_compiles_and_a_program_says_nothing(
    clock, capsys, monkeypatch, tmp_path
):
    monkeypatch.setattr(jit, "_cache_folder", lambda *modules: tmp_path)
    jit.kernel(first)(np.ones(1))
    with progress.narrated():
        jit.kernel(first)(np.ones(1))  # from the cache
        assert not capsys.readouterr().err
        for dtype in (np.int8, np.int16):
            jit.kernel(first)(np.ones(1, dtype))
    assert capsys.readouterr().err.count("compiling") == 1


def test_a_terminal_gets_a_line_in_a_long_silence(clock, monkeypatch):
    lines, said = [], threading.Event()
    monkeypatch.setattr(progress, "_is_terminal", lambda: True)
    monkeypatch.setattr(progress, "say", lambda line, style: lines.append(line) or said.set())
    with progress.narrated():
        clock.seconds += 8
        assert said.wait(30)
    assert lines == ["still working, after 8 s"]
