"""Resuming the stored runs, as they are or with one part of the checkpoint altered."""

import hashlib
import json
import shutil
import warnings

import numpy as np
import safetensors.numpy

import aoi_gym

from . import STORED

RUNS = {"ppo": "121b5d542408d70c", "dqn": "c0f03d4ac09d471a"}
CHECKPOINT = "checkpoint.safetensors"
STEPS = 62_464  # a few rollouts past the stored 60,000


def read_checkpoint(folder):
    with safetensors.safe_open(folder / CHECKPOINT, "numpy") as file:
        note = json.loads(file.metadata()["aoi_gym"])
    return safetensors.numpy.load_file(folder / CHECKPOINT), note


def _alter(folder, prefix):
    """Rewrite a version 1 checkpoint: move its envs round by one, or halve its weights."""
    arrays, note = read_checkpoint(folder)
    del note["sha256"]
    digest = hashlib.sha256(json.dumps(note, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        if name.startswith(prefix):
            if array.dtype == np.uint8:
                by_env = array.reshape(note["settings"]["n_envs"], -1)
                arrays[name] = np.roll(by_env, 1, axis=0).reshape(array.shape)
            elif array.ndim:
                arrays[name] = array / 2
        digest.update(f"{name}{array.dtype}{array.shape}".encode() + arrays[name].tobytes())
    metadata = {"aoi_gym": json.dumps({**note, "sha256": digest.hexdigest()})}
    safetensors.numpy.save_file(arrays, folder / CHECKPOINT, metadata)


def resume(algo, folder, altered=None):
    """Return the new row of the learning curve."""
    shutil.copytree(STORED / "runs" / RUNS[algo], folder)
    if altered:
        _alter(folder, altered)
    rows = []
    with warnings.catch_warnings(action="ignore"):
        aoi_gym.train(out=folder, resume=True, steps=STEPS, progress=False, callback=rows.append)
    return rows[-1]
