"""The commands `reproduce`, `sweep` and `suite`, which run many evaluations."""

import contextlib
import functools
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from aoi_gym.cli import options
from aoi_gym.errors import InputError
from aoi_gym.experiments.arguments import also_takes
from aoi_gym.experiments.suite.networks import DEFAULT, LEARNING, SuiteNetwork, load_networks
from aoi_gym.progress import progress_bar
from aoi_gym.storage import safe_name, to_json
from aoi_gym.terminal import as_text, make_table, say

_SHOWN_ROWS = 60


def reproduce(
    out: Annotated[
        Path | None, options.out_option("[default: a new folder under figures/]")
    ] = None,
    slots: options.Slots = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Draw the paper's five figures, as PNG, PDF and CSV."""
    from aoi_gym.experiments.paper.reproduce import reproduce as run

    run(out, slots, seed, overwrite)


@dataclass(kw_only=True)
class _SharedFlags:
    """Those of both `sweep` and `suite`. Most go to the Python functions as they are."""

    algos: options.Algos = None
    seeds: Annotated[int, typer.Option(min=1, max=10_000, metavar="N", help="From --seed.")] = 1
    seed: options.Seed = 0
    transfer: options.Transfer = False
    steps: options.Steps = None
    hyper: options.Hyper = None
    config: options.Config = None
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Use an --out that holds other files or cells.")
    ] = False
    recompute: Annotated[
        bool, typer.Option("--recompute", help="Run every cell again, even if it is unchanged.")
    ] = False
    resume: Annotated[
        bool,
        typer.Option(
            "--resume", help="Also reuse cells of your code whose inputs cannot be checked."
        ),
    ] = False
    workers: Annotated[
        int | None, typer.Option(min=1, max=1024, metavar="N", help="[default: all cores]")
    ] = None
    ray: Annotated[bool, typer.Option("--ray", help="Use a private Ray on this machine.")] = False
    ray_address: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Use this Ray cluster.")
    ] = None

    @functools.cached_property
    def overrides(self) -> dict[str, Any]:
        return options.hyperparameters(self.hyper, self.config, self.steps)

    def arguments(self, policies: list[str] | None, if_no_policy: str) -> dict[str, Any]:
        """Check the flags, and turn them into keyword arguments."""
        if not policies and not self.algos:
            raise InputError(if_no_policy, "policy")
        if self.overrides and not self.algos:
            message = "--steps, --hyper and --config are for training; add an --algo"
            raise InputError(message, "algo")
        same = {k: v for k, v in asdict(self).items() if k not in ("steps", "hyper", "config")}
        lists = {"policies": policies or None, "algos": self.algos or ()}
        return same | lists | {"hyperparameters": self.overrides}


@also_takes(_SharedFlags)
def sweep(
    source: options.Source = None,
    parameters: Annotated[
        list[str] | None,
        typer.Option(
            "--param",
            metavar="KEY=A,B,...",
            help="An axis: a key as for --set, users, a policy's option, or a hyperparameter.",
        ),
    ] = None,
    policies: options.Policies = None,
    changes: options.Changes = None,
    slots: options.Slots = None,
    warmup: options.Warmup = None,
    optimum: options.Optimum = None,
    out: Annotated[Path | None, options.out_option("[default: sweeps/SCENARIO]")] = None,
    **shared: Any,
) -> None:
    """Run a grid of parameters × policies × seeds. A rerun reuses unchanged cells."""
    scenario = options.scenario_from(source, changes)
    axes = options.pairs("--param", parameters)
    flags = _SharedFlags(**shared)
    arguments = flags.arguments(policies, "a sweep needs at least one --policy or --algo")
    from aoi_gym.experiments.sweep.running import sweep as run

    out = out or Path("sweeps") / safe_name(scenario.name)
    with contextlib.redirect_stdout(sys.stderr):  # a user's policy may print
        done = run(
            scenario, axes, slots=slots, warmup=warmup, optimum=optimum, out=out, **arguments
        )
    if len(done.rows) <= _SHOWN_ROWS:
        print(done)
    say(f"\nsaved in {out}: results.csv, results.png, results.pdf")
    if done.failures():
        raise typer.Exit(1)


@also_takes(_SharedFlags)
def suite(
    policies: options.Policies = None,
    families: Annotated[
        list[str] | None,
        typer.Option("--family", metavar="F", help="Only this family. Repeat for more."),
    ] = None,
    version: Annotated[int, typer.Option(metavar="N", help="Of the suite.")] = 1,
    track: Annotated[
        str, typer.Option(metavar="default|learning", help="learning: an --algo on a fixed budget.")
    ] = DEFAULT,
    show: Annotated[bool, typer.Option("--list", help="Show the networks, and stop.")] = False,
    check: Annotated[
        bool, typer.Option("--check-references", help="Recompute the references, and compare.")
    ] = False,
    out: Annotated[Path | None, options.out_option("[default: suites/POLICIES]")] = None,
    as_json: options.Json = False,
    **shared: Any,
) -> None:
    """Score policies on a fixed set of networks. A rerun reuses unchanged runs."""
    networks, flags = load_networks(families or None, version, track), _SharedFlags(**shared)
    if show or check:
        if policies or flags.algos or out or flags.overrides:
            flag = "--check-references" if check else "--list"
            raise InputError(f"{flag} scores no policy and writes nothing; give it alone", flag)
        return _show_networks(networks, check, as_json)
    arguments = flags.arguments(
        policies, "the suite needs a --policy, such as whittle, or an --algo"
    )
    from aoi_gym.experiments.suite.running import suite as run

    trained = [f"train-{algo}" for algo in flags.algos or ()]
    names = [*(policies or ()), *trained, *(families or ())]
    names = [track, *names] if track == LEARNING else names
    out = out or Path("suites", safe_name("-".join(names)))
    with contextlib.redirect_stdout(sys.stderr):  # a user's policy may print
        done = run(families=families or None, version=version, track=track, out=out, **arguments)
    print(to_json(done.to_dict()) if as_json else done)
    plot = "curve.csv, curve.png, curve.pdf" if track == LEARNING else "profile.png, profile.pdf"
    say(f"\nsaved in {out}: results.csv, scores.csv, families.csv, {plot}")
    if done.failures():
        raise typer.Exit(1)


def _show_networks(networks: list[SuiteNetwork], check: bool, as_json: bool) -> None:
    rows: list[dict[str, Any]] = []
    with progress_bar("references", len(networks), check, is_steady=False) as advance:
        for network in networks:
            row: dict[str, Any] = {"network": network.name}
            row |= {"reference_kind": network.reference_kind, "reference": network.reference}
            if check:
                value = network.recompute_reference()
                row |= {"recomputed": value, "finding": network.finding(value)}
            else:
                scenario = network.scenario
                row |= {"load": round(scenario.load, 2), "constraints": len(scenario.constraints)}
                row |= {"slots": network.slots, "warmup": network.warmup}
            rows.append(row)
            advance(len(rows))
    lines = [[_shown(value) for value in row.values()] for row in rows]
    table = make_table([key.replace("_", " ") for key in rows[0]], lines, left=2)
    print(to_json({"networks": rows}) if as_json else as_text([table]))
    say(f"\nthe scenario files are in {networks[0].path.parent}")
    if any(row.get("finding") == "differs" for row in rows):
        raise typer.Exit(1)


def _shown(value: object) -> str:
    if isinstance(value, int | float):
        return f"{value:,}" if isinstance(value, int) else f"{value:.6g}"
    return str(value or "none")
