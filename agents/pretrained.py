"""Trained weights as policies: from a run folder, from a file, or shipped with the package."""

import warnings
from pathlib import Path
from typing import Any

from aoi_gym.agents import run_folders
from aoi_gym.agents.archive import Archive, Arrays, read_archive, section
from aoi_gym.agents.compiled_policy import CALIBRATED, Agent
from aoi_gym.agents.generalist.policy import LearnedBids, warn_if_far
from aoi_gym.agents.graphs.own_policy import make_agent
from aoi_gym.agents.hyperparameters import GENERALIST
from aoi_gym.errors import AoIGymWarning, InputError, NotApplicableError
from aoi_gym.scenario import PRESETS, Scenario, load_scenario

SHIPPED = Path(__file__).parent / "weights"
_LIMITS = "max_latency", "max_aoi", "min_throughput", "max_attempts"


def read_weights(path: Path) -> Archive:
    """Read the weights that a run kept, given its folder or its policy file."""
    if not path.is_dir():
        archive = read_archive(path)
        if section(archive.arrays, "best"):
            raise InputError(f"{path} is a checkpoint to resume from; give its folder instead")
        return archive
    run, file = run_folders.open_run(path), path / run_folders.POLICY_FILE
    if not file.exists():
        raise InputError(f"{file} is missing; finish the run: aoi-gym train --resume --out {path}")
    archive = read_archive(file, "restore it, or write it again with aoi-gym train --resume")
    run.check_owns(file, archive.note)
    return archive


def load_agent(
    path: Path, scenario: Scenario, name: str, transfer: bool = False
) -> Agent | LearnedBids:
    archive = read_weights(path)
    note = archive.note
    is_general, is_same = note["algo"] == GENERALIST, _is_for(note, scenario)
    weights = archive.arrays if is_general else fitted_weights(archive, scenario, name, transfer)
    if "family" in note:
        warn_if_far(archive, scenario, name)
    elif not is_same and not transfer:
        _warn(
            f"{name} was trained on {note['scenario']!r}, whose parameters differ from these; "
            "train here for a fair comparison"
        )
    if note["curve"][-1]["steps"] < note["settings"]["steps"] and not note.get("converged"):
        _warn(f"{name} has not finished training; aoi-gym train --resume continues it")
    verdict = note["kept"].get("constraints_met", True)  # a family has none
    if verdict is None:
        _warn(f"no checkpoint of {name} surely met the constraints: validation could not tell")
    elif not verdict:
        _warn(f"no checkpoint of {name} met the constraints in validation")
    policy = LearnedBids(scenario, weights) if is_general else make_agent(scenario, weights)
    policy.name, policy.curve = name, note["curve"] if is_same and "family" not in note else []
    return policy


def load_shipped(algo: str, scenario: Scenario, transfer: bool) -> Agent | LearnedBids:
    path = shipped_for(scenario, algo, exactly=False)
    if path is None and transfer:
        path = shipped_for(load_scenario("mixed"), algo, exactly=True)
    if path is None:
        raise NotApplicableError(
            f"no shipped {algo} weights fit this scenario; run aoi-gym train --algo {algo} on it, "
            "and give the run folder as the policy"
        )
    return load_agent(path, scenario, algo, transfer)


def fitted_weights(archive: Archive, scenario: Scenario, name: str, transfer: bool) -> Arrays:
    """PPO's or DQN's weights as they run on this scenario, if they can."""
    weights, note = archive
    trained_on, users = note["users"], run_folders.describe_users(scenario)
    origin = f"{name} was trained on {note['scenario']!r}"
    kinds, trained_kinds = _roles(users), _roles(trained_on)
    if problem := _misfit(note, scenario):
        raise NotApplicableError(f"{origin}, {problem}; train on this scenario")
    if (network := note["settings"]["network"]) != "shared" and kinds != trained_kinds:
        which = "a flat network" if network == "flat" else "your own network"
        raise NotApplicableError(
            f"{origin} with {which}, which fits only those {len(trained_on)} users' kinds "
            f"in that order, not these {len(users)}; train on this scenario"
        )
    if sorted(kinds) != sorted(trained_kinds) and not transfer:
        raise NotApplicableError(
            f"{origin}, whose {len(trained_on)} users do not match these {len(users)} in number, "
            "kind or constraint; train on this scenario, or pass --transfer to try it anyway"
        )
    if _is_for(note, scenario):
        return weights
    # Its multipliers were calibrated for its own scenario.
    return {key: array for key, array in weights.items() if key not in CALIBRATED}


def shipped_for(scenario: Scenario, algo: str, *, exactly: bool) -> Path | None:
    """Find the weights of this very preset, or else of the first with the same kinds of user."""
    roles = sorted(_roles(run_folders.describe_users(scenario)))
    files = [SHIPPED / f"{preset}-{algo}.safetensors" for preset in PRESETS]
    metadata = {file: read_archive(file).note for file in files if file.exists()}
    matches = [file for file, note in metadata.items() if _is_for(note, scenario)]
    for file, note in metadata.items() if not exactly else ():
        if sorted(_roles(note["users"])) == roles and not _misfit(note, scenario):
            matches.append(file)
    return matches[0] if matches else None


def _is_for(note: dict[str, Any], scenario: Scenario) -> bool:
    users = run_folders.describe_users(scenario)
    return bool(note["users"] == users and note.get("capacity", 1) == scenario.capacity)


def _misfit(note: dict[str, Any], scenario: Scenario) -> str | None:
    """Say why these weights cannot run on the scenario at all, if that is so."""
    if ("capacity" in note) == scenario.is_paper_problem:
        which = "that scenario" if scenario.is_paper_problem else "this scenario"
        return f"and only {which} has the longer observation of the extended layout"
    if scenario.has_arms or "layout" in note:
        own, theirs = run_folders.describe_layout(scenario), note.get("layout", {})
        keys = ["columns"] if note["settings"]["network"] == "shared" else own
        if any(own[key] != theirs.get(key) for key in keys):
            return "and the two differ in their arms' fields, actions or kinds of limit"
    has_budget = any(user.max_attempts is not None for user in scenario.users)
    if has_budget and not any("max_attempts" in user for user in note["users"]):
        return "which has no energy budget, so it never learnt to pass"
    return None


def _roles(users: list[dict[str, object]]) -> list[tuple[str, ...]]:
    return [(str(user["kind"]), *(key for key in _LIMITS if key in user)) for user in users]


def _warn(message: str) -> None:
    warnings.warn(message, AoIGymWarning, stacklevel=4)
