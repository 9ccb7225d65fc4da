"""What a sweep asks of Ray. No Ray starts here: its entry points are replaced."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest

from aoi_gym import Scenario, Trace
from aoi_gym.experiments import ray_workers
from aoi_gym.experiments.cells import Cell, Outcome
from helpers import aoi


@pytest.fixture
def ray(monkeypatch):
    ray = pytest.importorskip("ray")
    monkeypatch.setattr(ray, "init", lambda **_: None)
    monkeypatch.setattr(ray, "shutdown", lambda: None)
    return ray


@pytest.fixture
def calls(ray, monkeypatch):
    """Run tasks in this process, and note their options and all that is sent."""
    calls = SimpleNamespace(options={}, sent=[], stored=[], tasks=[])

    def put(value):
        calls.stored.append(value)
        return len(calls.stored) - 1

    def remote(**options):
        calls.options = options
        return lambda function: SimpleNamespace(remote=lambda *given: submit(function, given))

    def submit(function, given):
        calls.sent.append(given)
        values = [calls.stored[part] if isinstance(part, int) else part for part in given]
        calls.tasks.append(lambda: function(*values))
        return calls.tasks[-1]

    monkeypatch.setattr(ray, "put", put)
    monkeypatch.setattr(ray, "remote", remote)
    monkeypatch.setattr(ray, "wait", lambda tasks: (tasks[:1], tasks[1:]))
    monkeypatch.setattr(ray, "get", lambda task: task())
    return calls


def test_a_ray_that_was_imported_earlier_stays_on_loopback(ray, monkeypatch):
    services, constants = ray._private.services, ray._private.ray_constants
    monkeypatch.setattr(constants, "ENABLE_RAY_CLUSTER", True)  # as a plain import leaves it
    monkeypatch.setattr(services, "node_ip_address_from_perspective", lambda *_: "routed")
    addresses = []
    monkeypatch.setattr(ray, "init", lambda **_: addresses.append(services.get_node_ip_address()))
    with ray_workers.connected(None, 1):
        assert addresses in (["127.0.0.1"], ["::1"])
    assert constants.ENABLE_RAY_CLUSTER


def test_a_cell_that_is_killed_for_memory_is_tried_three_times(ray, calls, monkeypatch):
    def killed(_):
        raise ray.exceptions.OutOfMemoryError("killed")

    monkeypatch.setattr(ray_workers, "run_cell", killed)
    cell = Cell(Scenario([aoi(1, 1)]), "random", 0, 320)
    ((_, outcome),) = ray_workers.run_on_ray([cell], 1, None)
    assert (calls.options["max_retries"], len(calls.tasks)) == (0, 3)
    assert "died 3 times" in outcome.error


def test_a_trace_is_sent_once_for_all_cells(calls, monkeypatch):
    values = np.random.default_rng(0).uniform(0.5, 1, 100_000).astype(np.float32)
    cells = [Cell(Scenario([aoi(q, Trace(values))]), "random", 0, 320) for q in (0.2, 0.4, 0.6)]
    monkeypatch.setattr(ray_workers, "run_cell", lambda cell: Outcome({"arrived": cell}))
    for cell, outcome in ray_workers.run_on_ray(cells, 1, None):
        assert outcome.record["arrived"] == cell
        assert np.array_equal(outcome.record["arrived"].scenario.users[0].success.values, values)
    assert values.nbytes < len(pickle.dumps([calls.sent, calls.stored])) < 1.5 * values.nbytes
