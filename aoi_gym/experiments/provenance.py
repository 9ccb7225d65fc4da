"""What computed a cell, and whether the same would compute it today."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any

from aoi_gym.agents.generalist.shipped import WEIGHTS
from aoi_gym.experiments import own_code
from aoi_gym.experiments.inputs import Inputs
from aoi_gym.version import VERSION

_WITHOUT_EFFECT = {"cli", "plots"}  # folders whose code cannot change a result


def describe_computation(policy_digest: str | None, folder: str, inputs: Inputs) -> dict[str, Any]:
    """A cell's `computed_by`. The worker fills it in, since its software is what counts."""
    return {
        "release": VERSION,
        "source": source_digest(),
        "libraries": library_versions(),
        "policy": policy_digest,
        "files": inputs.files,
        "found_from": _places(folder) if inputs.files else None,
        "unseen": sorted(inputs.unseen),
    }


def what_changed(
    computed_by: Mapping[str, Any],
    policy_digest: str | None,
    folder: str,
    digest_of: Callable[[str], str | None],
) -> str | None:
    """Why a cell must run again, or None if nothing that it depends on has changed."""
    if computed_by["source"] != source_digest():
        return "aoi-gym has changed"
    for name, version in library_versions().items():
        if computed_by["libraries"].get(name, version) != version:
            return f"the version of {name} has changed"
    for path, digest in computed_by["files"].items():
        if digest_of(path) != digest:
            return f"{path} has changed"
    if computed_by["unseen"]:
        return f"it uses {', '.join(computed_by['unseen'])}, so a change could go unseen"
    if computed_by["policy"] != policy_digest:
        return "its code, values or settings have changed"
    if computed_by["files"] and computed_by["found_from"] != _places(folder):
        return "it reads files, and the working folder or PYTHONPATH has changed"
    return None


def _places(folder: str) -> list[str]:
    """From elsewhere, the same names may lead to other files."""
    return [folder, *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]


@functools.cache
def source_digest() -> str:
    """Of aoi-gym's code and `generalist`: the version stays the same when a checkout is edited."""
    files = {
        file
        for folder in own_code.PACKAGE_FOLDERS
        for file in folder.rglob("*.py")
        if _WITHOUT_EFFECT.isdisjoint(file.relative_to(folder).parts)
    }
    files.add(WEIGHTS)
    digests = (hashlib.sha256(file.read_bytes().replace(b"\r", b"")).digest() for file in files)
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()[:16]


@functools.cache
def library_versions() -> dict[str, str]:
    versions = {"python": f"{sys.version_info.major}.{sys.version_info.minor}"}
    for name in own_code.KNOWN_LIBRARIES.values():
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name).partition("+")[0]
    return versions
