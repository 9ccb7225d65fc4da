"""`train`: one or several runs, and then their comparison with the paper's policies."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aoi_gym.cli import evaluate, options
from aoi_gym.errors import InputError
from aoi_gym.scenario import Scenario
from aoi_gym.storage import refuse_existing, safe_name, unused_path
from aoi_gym.terminal import say

if TYPE_CHECKING:
    from aoi_gym.agents.runs import Run


def train(
    source: options.Source = None,
    algos: Annotated[
        list[str] | None, typer.Option("--algo", metavar="ppo|dqn", help="[default: both]")
    ] = None,
    steps: options.Steps = None,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="[default: 0]")] = None,
    seeds: Annotated[
        int | None, typer.Option(min=1, max=1000, metavar="N", help="Train N seeds, from --seed.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="[default: a new folder under runs/]")
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the runs in --out.")] = False,
    overwrite: options.Overwrite = False,
    changes: options.Changes = None,
    hyper: options.Hyper = None,
    config: options.Config = None,
    compare: Annotated[bool, typer.Option(help="Compare with the paper's policies.")] = True,
    baseline: options.Baseline = None,
    slots: options.Slots = None,
    optimum: options.Optimum = None,
    as_json: options.Json = False,
) -> None:
    """Train PPO and DQN, and compare them with the paper's policies."""
    overrides = options.hyperparameters(hyper, config, steps)
    scenario = options.scenario_from(source, changes)
    from aoi_gym.agents import runs as run_folders
    from aoi_gym.agents.training import finish_run
    from aoi_gym.comparison.policies import make_policy
    from aoi_gym.simulation.schedule import make_schedule

    if resume:
        if overwrite:
            raise InputError("--resume and --overwrite rule each other out; keep one")
        out = out or _latest(_default_folder(scenario, algos))
        given = scenario if source or changes else None
        runs = _reopen(out, given, algos, _seed_range(seed, seeds), overrides)
    else:
        out = out or unused_path(_default_folder(scenario, algos))
        runs = _plan(out, scenario, algos, _seed_range(seed, seeds) or [0], overrides)
        refuse_existing(out, overwrite, "--resume or --overwrite")
    make_schedule(runs[0].scenario, slots)
    if baseline:
        make_policy(baseline, runs[0].scenario)
    if not resume:
        run_folders.clear_runs(out)
        for run in runs:
            run.save()

    try:
        for run in runs:
            finish_run(run)
    except (KeyboardInterrupt, OSError):
        say(f"stopped; to go on from the last checkpoint: aoi-gym train --resume --out {out}")
        raise
    if compare:
        _compare(runs, out, baseline, slots, optimum, as_json)


def _default_folder(scenario: Scenario, algos: list[str] | None) -> Path:
    return Path("runs") / "-".join(map(safe_name, [scenario.name, *(algos or [])]))


def _latest(folder: Path) -> Path:
    number = unused_path(folder).name.removeprefix(folder.name).lstrip("-")
    return folder.with_name(f"{folder.name}-{int(number) - 1}") if int(number or 0) > 2 else folder


def _seed_range(first: int | None, count: int | None) -> list[int] | None:
    if first is None and count is None:
        return None
    return list(range(first or 0, (first or 0) + (count or 1)))


def _plan(
    out: Path,
    scenario: Scenario,
    algos: list[str] | None,
    seeds: list[int],
    overrides: Mapping[str, Any],
) -> "list[Run]":
    from aoi_gym.agents.runs import Run
    from aoi_gym.agents.settings import ALGORITHMS, settings_for_each

    settings = settings_for_each(scenario, algos or ALGORITHMS, overrides)
    return [
        Run(
            out / (algo * (len(settings) > 1)) / (f"seed-{seed}" * (len(seeds) > 1)),
            scenario,
            algo,
            seed,
            settings[algo],
        )
        for algo in settings
        for seed in seeds
    ]


def _reopen(
    out: Path,
    scenario: Scenario | None,
    algos: list[str] | None,
    seeds: list[int] | None,
    overrides: Mapping[str, Any],
) -> "list[Run]":
    from aoi_gym.agents.runs import find_runs, open_run, reopen_run
    from aoi_gym.agents.settings import overrides_for_each

    runs = [open_run(folder) for folder in find_runs(out)]
    if not runs:
        raise InputError(f"{out} holds no run to resume; check --out, or leave --resume out")
    for flag, asked, found in (
        ("algo", algos, {run.algo for run in runs}),
        ("seed", seeds, {run.seed for run in runs}),
    ):
        if asked and set(asked) != found:
            listed = ", ".join(map(str, sorted(found)))
            raise InputError(
                f"{out} was started with {flag} {listed}; leave --{flag} out to resume"
            )
    own = overrides_for_each([run.algo for run in runs], overrides)
    return [reopen_run(run.folder, scenario, None, None, own[run.algo]) for run in runs]


def _compare(
    runs: "list[Run]",
    out: Path,
    baseline: str | None,
    slots: int | None,
    optimum: bool | None,
    as_json: bool,
) -> None:
    from aoi_gym.comparison.evaluation import evaluate as compare

    scenario, has_seeds = runs[0].scenario, len({run.seed for run in runs}) > 1
    limited = [user.max_latency is not None for user in scenario.users if user.kind == "latency"]
    rivals = ["pi_h", *["pi_vw"] * any(limited), *["pi_rd"] * (any(limited) and all(limited))]
    default = "pi_vw" if any(limited) else "pi_h"
    if (
        scenario.spare_share <= 0 or scenario.is_wide
    ):  # the paper's policies do not apply, or ignore its keys
        rivals, default = ["max_weight", "whittle"], "whittle"
    agents = {
        run.algo: str((run.folder.parent if has_seeds else run.folder).absolute()) for run in runs
    }
    comparison = compare(
        scenario,
        agents | {name: name for name in rivals},
        slots=slots,
        baseline=baseline or default,
        optimum=optimum,
        progress=True,
    )
    say("")
    evaluate.show(comparison, as_json)
    labels = {run.algo + f"/seed-{run.seed}" * has_seeds: run.folder for run in runs}
    evaluate.save(comparison, labels, out)
