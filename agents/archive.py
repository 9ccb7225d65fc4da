"""Weights and checkpoints on disk: safetensors arrays with JSON metadata and a checksum."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from aoi_gym.errors import InputError, located
from aoi_gym.storage import FORMAT_VERSION, check_format_version, write_atomically

Arrays = dict[str, NDArray[Any]]

CHECKPOINT_VERSION = 3


class Archive(NamedTuple):
    arrays: Arrays
    note: dict[str, Any]


def checksum(arrays: Mapping[str, NDArray[Any]], note: Mapping[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(note, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def write_archive(path: Path, arrays: Mapping[str, NDArray[Any]], note: Mapping[str, Any]) -> None:
    packed = {name: np.array(array, order="C") for name, array in arrays.items()}
    note = {"format_version": FORMAT_VERSION, **note}
    # One metadata key: safetensors orders several at random, and equal runs give equal files.
    metadata = {"aoi_gym": json.dumps({**note, "sha256": checksum(packed, note)})}
    write_atomically(path, safetensors.numpy.save(packed, metadata))


def read_archive(path: Path, remedy: str = "restore it, or train again") -> Archive:
    with located(str(path)):
        try:
            with safetensors.safe_open(path, "numpy") as file:
                metadata, names = file.metadata() or {}, file.keys()
                arrays = {name: file.get_tensor(name) for name in names}
            if "aoi_gym" not in metadata:
                raise ValueError("it has no note from aoi-gym")
            note = dict(json.loads(metadata["aoi_gym"]))
        except (OSError, ValueError, TypeError, safetensors.SafetensorError) as error:
            raise InputError(f"the file is damaged or cut short ({error}); {remedy}") from None
        check_format_version(note.get("format_version"), CHECKPOINT_VERSION)
        if note.pop("sha256", None) != checksum(arrays, note):
            raise InputError(f"the file is damaged (its checksum does not match); {remedy}")
        return Archive(arrays, note)


def section(arrays: Mapping[str, NDArray[Any]], name: str) -> Arrays:
    """The arrays stored under `name/`."""
    prefix = f"{name}/"
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


def check_complete(name: str, saved: Arrays, like: Mapping[str, Any]) -> None:
    """Refuse a section of a checkpoint unless it holds each array of `like`, in its shape."""
    for key, array in like.items():
        if key not in saved or saved[key].shape != array.shape:
            raise InputError(
                f"the checkpoint lacks {name}/{key} of shape {tuple(array.shape)}, so the run "
                "cannot go on; restore the file, or start again with --overwrite"
            )
