"""Running cells on Ray: on a cluster, or on a private instance that stays on this machine."""

import contextlib
import importlib.util
import io
import logging
import os
import pickle
import site
import socket
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from aoi_gym.errors import InputError, quote
from aoi_gym.experiments.cells import Cell, Outcome, describe_error, run_cell
from aoi_gym.experiments.workers import RETRIES, WORKER_DIED
from aoi_gym.scenario import Trace

# With statistics off, `ray start` still reports that they are off, unless it has no URL.
_NO_REPORTS = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_USAGE_STATS_REPORT_URL": ""}
# Otherwise Ray listens on every interface, and finds its address by a route to a public host.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def private_environment(home: Path) -> dict[str, str]:
    """The variables under which a Ray head contacts no other host.

    Even with usage statistics off, it asks cloud metadata servers where it runs, unless it finds
    a cluster file in the home folder. So it gets a home of its own, with an empty such file.
    """
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    kept = {
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
    }
    return {**_NO_REPORTS, **_LOOPBACK, **kept, "HOME": str(home), "USERPROFILE": str(home)}


@contextlib.contextmanager
def connected(address: str | None, workers: int) -> Iterator[Any]:
    """Yield the `ray` module, joined to the cluster at `address` or to a private instance."""
    if importlib.util.find_spec("ray") is None:
        raise InputError("Ray is not installed; in the checkout, run pip install '.[ray]'")
    with tempfile.TemporaryDirectory() as home, contextlib.ExitStack() as stack:
        if address is None:
            variables = private_environment(Path(home))
            options = {"address": "local", "num_cpus": workers, "include_dashboard": False}
        else:
            is_loopback = _reach(address) in ("127.0.0.1", "localhost", "::1")
            variables, options = (
                _NO_REPORTS | (_LOOPBACK if is_loopback else {}),
                {"address": address},
            )
        with _environment(variables):
            import ray

            stack.enter_context(_loopback_setting_reread())
            try:
                ray.init(**options, logging_level=logging.ERROR, log_to_driver=False)
            except (ConnectionError, RuntimeError, ValueError) as error:
                raise InputError(f"cannot use Ray: {error}", "ray-address") from None
        try:
            yield ray
        finally:
            ray.shutdown()


def run_on_ray(
    cells: Sequence[Cell], workers: int, address: str | None
) -> Iterator[tuple[Cell, Outcome]]:
    with connected(address, workers) as ray:
        # Unless max_retries is 0, Ray retries a task that it killed for memory without limit.
        task = ray.remote(num_cpus=1, max_retries=0)(_run_packed)
        shared: dict[object, Any] = {}
        running: dict[Any, tuple[Cell, int]] = {}

        def submit(cell: Cell, deaths: int) -> None:
            packed, parts = _pack(cell)
            for part in parts:
                if part not in shared:
                    shared[part] = ray.put(pickle.dumps(part))
            running[task.remote(packed, *(shared[part] for part in parts))] = cell, deaths

        for cell in cells:
            submit(cell, 0)
        lost = ray.exceptions
        while running:
            (finished,), _ = ray.wait(list(running))
            cell, deaths = running.pop(finished)
            try:
                outcome = ray.get(finished)
            except (
                lost.WorkerCrashedError,
                lost.OutOfMemoryError,
                lost.NodeDiedError,
                lost.LocalRayletDiedError,
                lost.ObjectLostError,
            ):
                if deaths < RETRIES:
                    submit(cell, deaths + 1)
                    continue
                outcome = WORKER_DIED
            except lost.RayError as error:
                outcome = Outcome(error=describe_error(error))
            yield cell, outcome


def _pack(cell: Cell) -> tuple[bytes, list[object]]:
    """Pickle a cell without its traces and its policy, which many cells share."""
    places: dict[object, int] = {}

    class Packer(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            is_shared = isinstance(value, Trace | bytes)
            return places.setdefault(value, len(places)) if is_shared else None

    packed = io.BytesIO()
    Packer(packed).dump(cell)
    return packed.getvalue(), list(places)


def _run_packed(packed: bytes, *parts: bytes) -> Outcome:
    loaded = [pickle.loads(part) for part in parts]

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return loaded[place]

    return run_cell(Unpacker(io.BytesIO(packed)).load())


@contextlib.contextmanager
def _loopback_setting_reread() -> Iterator[None]:
    """Ray reads `_LOOPBACK` only on import, and the user's code may have imported it already.

    Ray has no public way to change the setting after that.
    """
    from ray._private import ray_constants as constants

    try:
        before = constants.ENABLE_RAY_CLUSTER
        constants.ENABLE_RAY_CLUSTER = constants.env_bool(
            constants.ENABLE_RAY_CLUSTERS_ENV_VAR, not constants.IS_WINDOWS_OR_OSX
        )
    except AttributeError:
        raise InputError(
            "this release of Ray cannot be kept on loopback; install an earlier one", "ray"
        ) from None
    try:
        yield
    finally:
        constants.ENABLE_RAY_CLUSTER = before


def _reach(address: str) -> str:
    """Return the address's host once it answers; Ray itself would retry for minutes."""
    if address == "auto":
        return address
    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except (OSError, ValueError, OverflowError):
        raise InputError(
            f"no Ray answers at {quote(address)}; give the HOST:PORT that ray start printed",
            "ray-address",
        ) from None
    return host.strip("[]")


@contextlib.contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(before)
