"""What `train` is to do in one run folder, for a built-in algorithm or a learner alike."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from aoi_gym.agents import run_folders
from aoi_gym.agents.archive import Archive
from aoi_gym.agents.family import Family
from aoi_gym.agents.hyperparameters import load_network
from aoi_gym.agents.learner_runs import LearnerRun, is_learners, open_learner_run
from aoi_gym.agents.run_folders import Run
from aoi_gym.agents.training.learners import BUILT_IN, Algorithm, Learner
from aoi_gym.agents.training.warm_starts import new_run
from aoi_gym.errors import AoIGymWarning, InputError, check_whole
from aoi_gym.policy.own_policies import split_own
from aoi_gym.scenario import Scenario, ScenarioLike, load_scenario
from aoi_gym.storage import numbered_paths, safe_name


@dataclass(frozen=True)
class LearnerJob(LearnerRun):
    learner: Learner | None = None  # or None if there is nothing left to do


Job = Run | LearnerJob


@dataclass
class Jobs:
    """The runs that one call or command trains, in one folder.

    A learner's mistakes show only when it runs. So until one has returned a model, the folder's
    earlier runs stay, and a failure leaves no new ones.
    """

    folder: Path
    runs: Sequence[Job]
    is_saved: bool = False  # the folder holds these runs, so they can be resumed
    _provisional: set[Path] = field(default_factory=set)

    @contextlib.contextmanager
    def claimed(self, overwrite: bool, is_default: bool = False) -> Iterator[None]:
        """A default folder was made for these runs, and goes if they leave nothing."""
        try:
            with run_folders.claimed_runs(
                self.folder, [run.folder for run in self.runs], overwrite
            ):
                has_learner = any(isinstance(run, LearnerJob) for run in self.runs)
                if has_learner and not run_folders.find_runs(self.folder):
                    before = set(self.folder.rglob("*"))
                    self.save()
                    self._provisional = set(self.folder.rglob("*")) - before
                try:
                    yield
                except InputError:
                    for path in sorted(self._provisional, reverse=True):
                        _remove(path)
                    raise
        finally:
            if is_default:
                _remove(self.folder)

    def save(self) -> None:
        """Put the runs in the place of any earlier ones, for good."""
        if not self.is_saved:
            run_folders.clear_runs(self.folder)
            for run in self.runs:
                run.save()
        self.is_saved, self._provisional = True, set()


def _remove(path: Path) -> None:
    """A folder goes only if it is empty."""
    with contextlib.suppress(OSError):
        (path.rmdir if path.is_dir() else path.unlink)()


def new_job(
    place: Path,
    scenario: Scenario,
    algo: Algorithm,
    seed: int,
    overrides: Mapping[str, Any],
    family: Family | None = None,
    start: Archive | None = None,
) -> Job:
    """`place` is the run's folder within that of the command."""
    if isinstance(algo, str):
        return new_run(place, scenario, algo, seed, overrides, family, start)
    if family or start:
        raise InputError(
            f"--from, --family and --range are for built-in agents, not {algo.name}; "
            "load weights or draw networks inside your learner",
            "algo",
        )
    learner, seed = algo.configured(scenario, overrides), check_whole("seed", seed, 0)
    record = algo.name, seed, learner.settings, place.as_posix(), algo.checksum
    return LearnerJob(place, scenario, *record, learner=learner)


def open_any_run(folder: Path) -> Run | LearnerRun:
    return open_learner_run(folder) if is_learners(folder) else run_folders.open_run(folder)


def reopen_job(
    folder: Path,
    scenario: ScenarioLike | None,
    algo: Algorithm | None,
    seed: int | None,
    overrides: Mapping[str, Any],
) -> Job:
    """A learner has no checkpoint, so an unfinished run of one begins again."""
    name = algo.name if isinstance(algo, Learner) else algo
    if not is_learners(folder):
        return run_folders.reopen_run(folder, scenario, name, seed, load_network(overrides))
    run = open_learner_run(folder)
    if scenario is not None and load_scenario(scenario) != run.scenario:
        raise InputError(f"{folder} was started on another scenario; leave --scenario out")
    _check_same(folder, {"algo": run.name, "seed": run.seed}, {"algo": name, "seed": seed})
    is_done = run.is_exported or run.held is not None
    steps, slots, options = run.settings
    started = {"steps": steps, "validation_slots": slots, **options}
    if not isinstance(algo, Learner):
        if not is_done or overrides.keys() - {"steps"}:
            raise InputError(
                f"{folder} was started with the learner {run.name}, and a run folder holds no "
                "code; give that learner again, as algo or after --algo",
                "algo",
            )
        _check_same(folder, started, overrides)
        return LearnerJob(**vars(run))
    learner = algo.configured(run.scenario, overrides, started)
    steps, slots, options = learner.settings
    _check_same(folder, started, {"steps": steps, "validation_slots": slots, **options})
    for key, value in learner.options.items():
        if value is started[key] and isinstance(value, dict) and value.keys() == {"object"}:
            raise InputError(f"{folder} does not hold the object {key}; give it again", key)
    if not is_done:
        return replace(LearnerJob(**vars(run)), code=algo.checksum, learner=learner)
    if algo.checksum != run.code:
        warnings.warn(
            f"the file of {algo.name} has changed since {folder} was trained; that run is kept, "
            "and --overwrite trains it anew",
            AoIGymWarning,
            stacklevel=3,
        )
    return LearnerJob(**vars(run))


def _check_same(folder: Path, started: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    for key, value in wanted.items():
        if value is not None and value != started.get(key):
            was = f"with {key} {started[key]}, not {value}" if key in started else f"without {key}"
            raise InputError(
                f"{folder} was started {was}, and a learner's run cannot change; "
                "resume it as it was, or start a new run",
                key,
            )


def label_of(run: Run | LearnerRun) -> str:
    return run.name if isinstance(run, LearnerRun) else run.algo


def short_name(algo: Algorithm) -> str:
    """One harmless path component: for folder/mine.py:learn:lr=1, learn_lr_1."""
    if isinstance(algo, str):
        return algo
    parts = split_own(algo.name)
    return safe_name(algo.name.removeprefix(f"{parts[0]}:") if parts else algo.name)


def folder_names(algos: Mapping[str, Algorithm]) -> dict[str, str]:
    """A folder for each label. They differ even where the file system ignores case."""
    names: dict[str, str] = {}
    for label, algo in algos.items():
        taken = {*map(str.lower, names.values()), *(() if isinstance(algo, str) else BUILT_IN)}
        options = (path.name for path in numbered_paths(Path(short_name(algo))))
        names[label] = next(name for name in options if name.lower() not in taken)
    return names
