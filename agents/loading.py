"""Trained weights as policies: from a run folder, from a file, or shipped with the package."""

import warnings
from pathlib import Path

from aoi_gym.agents import runs
from aoi_gym.agents.archive import Archive, read_archive
from aoi_gym.agents.inference import TrainedPolicy
from aoi_gym.errors import AoIGymWarning, InputError, NotApplicableError
from aoi_gym.scenario import PRESETS, Scenario

SHIPPED = Path(__file__).parent / "weights"


def read_weights(path: Path) -> Archive:
    """Read the weights that a run kept, given its folder or its policy file."""
    if not path.is_dir():
        archive = read_archive(path)
        if "first.weight" not in archive.arrays:
            raise InputError(f"{path} is a checkpoint to resume from; give its folder instead")
        return archive
    run, file = runs.open_run(path), path / runs.POLICY_FILE
    if not file.exists():
        raise InputError(f"{file} is missing; finish the run: aoi-gym train --resume --out {path}")
    archive = read_archive(file, "restore it, or write it again with aoi-gym train --resume")
    run.check_owns(file, archive.note)
    return archive


def load_agent(path: Path, scenario: Scenario, name: str, transfer: bool = False) -> TrainedPolicy:
    weights, note = read_weights(path)
    trained_on, users = note["users"], runs.describe_users(scenario)
    origin = f"{name} was trained on {note['scenario']!r}"
    kinds, trained_kinds = _roles(users), _roles(trained_on)
    if note["settings"]["network"] == "flat" and kinds != trained_kinds:
        raise NotApplicableError(
            f"{origin} with a flat network, which fits only those {len(trained_on)} users' kinds "
            f"in that order, not these {len(users)}; train on this scenario"
        )
    if sorted(kinds) != sorted(trained_kinds) and not transfer:
        raise NotApplicableError(
            f"{origin}, whose {len(trained_on)} users do not match these {len(users)} in number, "
            "kind or constraint; train on this scenario, or pass --transfer to try it anyway"
        )
    if users != trained_on and not transfer:
        _warn(f"{origin}, whose parameters differ from these; train here for a fair comparison")
    if note["curve"][-1]["steps"] < note["settings"]["steps"]:
        _warn(f"{name} has not finished training; aoi-gym train --resume continues it")
    if not note["kept"]["constraints_met"]:
        _warn(f"no checkpoint of {name} met the constraints in validation")
    policy = TrainedPolicy(scenario, weights)
    policy.name, policy.curve = name, note["curve"] if users == trained_on else []
    return policy


def shipped_for(scenario: Scenario, algo: str, *, exactly: bool) -> Path | None:
    """Find the weights of this very preset, or else of the first with the same kinds of user."""
    users = runs.describe_users(scenario)
    files = [SHIPPED / f"{preset}-{algo}.safetensors" for preset in PRESETS]
    trained = {file: read_archive(file).note["users"] for file in files if file.exists()}
    matches = [file for file in trained if trained[file] == users]
    if not exactly:
        matches += [f for f in trained if sorted(_roles(trained[f])) == sorted(_roles(users))]
    return matches[0] if matches else None


def _roles(users: list[dict[str, object]]) -> list[tuple[str, bool]]:
    return [(str(user["kind"]), "max_latency" in user) for user in users]


def _warn(message: str) -> None:
    warnings.warn(message, AoIGymWarning, stacklevel=4)
