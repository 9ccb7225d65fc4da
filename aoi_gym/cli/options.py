"""The flags that several commands share, and how they are read."""

import contextlib
import re
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from aoi_gym.arms.model import Arm
from aoi_gym.errors import InputError, located, quote, users_code
from aoi_gym.scenario import PRESETS, Scenario, ScenarioLike, User, load_scenario
from aoi_gym.scenario.files.text import normalise
from aoi_gym.scenario.loading import read_document


def whole(text: str | int) -> int:
    """Read 2000000, 2_000_000 or 2e6."""
    try:
        if float(text).is_integer():
            return int(text) if str(text).isdigit() else int(float(text))
    except ValueError:
        pass
    raise typer.BadParameter(f"{quote(text)} is not a whole number such as 2000000 or 2e6")


def count_option(description: str) -> Any:
    return typer.Option(parser=whole, metavar="N", help=description)


def out_option(description: str) -> Any:
    return typer.Option(metavar="DIR", help=description)


Source = Annotated[
    str | None,
    typer.Option(
        "--scenario",
        metavar="S",
        help=f"A file, mine.py:name, or a preset: {', '.join(PRESETS)}.  [default: paper]",
    ),
]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change the scenario: alpha=0.3, USER.alpha=0.3, GROUP.count=8 or capacity=2.",
    ),
]
Policies = Annotated[
    list[str] | None,
    typer.Option(
        "--policy",
        metavar="P",
        help="A name, a run folder, or your own: mine.py:rule:power=3. Repeat for more.",
    ),
]
Algos = Annotated[
    list[str] | None,
    typer.Option(
        "--algo",
        metavar="A",
        help="Train ppo, dqn, or your own learner: mine.py:learn:lr=0.001. Repeat for more.",
    ),
]
Hyper = Annotated[
    list[str] | None,
    typer.Option("--hyper", metavar="KEY=VALUE", help="A hyperparameter, or a learner's option."),
]
Config = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Hyperparameters in TOML, YAML or JSON.")
]
Baseline = Annotated[
    str | None, typer.Option(metavar="P", help="Show paired differences against this policy.")
]
Slots = Annotated[int | None, count_option("Measured slots of an evaluation, over all replicas.")]
Warmup = Annotated[int | None, count_option("Unmeasured slots a replica.")]
Steps = Annotated[int | None, count_option("Slots of training.  [default: from the scenario]")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="Of the random numbers.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what --out holds.")]
Optimum = Annotated[
    bool | None,
    typer.Option(
        "--optimum/--no-optimum", help="Compute the exact optimum.  [default: if that is cheap]"
    ),
]
Transfer = Annotated[
    bool, typer.Option("--transfer", help="Run agents on a scenario they were not trained on.")
]


def pairs(flag: str, written: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in written or []:
        # A user's name may hold "=", and so does the value of trace_where.
        where = re.fullmatch(r"(.*?trace.?where\s*)(=)(.*)", text, re.IGNORECASE)
        key, equals, value = map(str.strip, where.groups() if where else text.rpartition("="))
        if not (key and equals and value):
            raise InputError(f"{flag} needs KEY=VALUE, not {quote(text)}", flag)
        if key in found:
            raise InputError(f"{flag} sets {key} twice; keep one", flag)
        found[key] = value
    return found


def scenario_from(
    source: str | None, changes: list[str] | None, default: ScenarioLike | None = None
) -> Scenario:
    chosen = default or "paper" if source is None else source
    if own := re.fullmatch(r"(.+\.py)(?::([\w.]+))?", source or ""):
        chosen = _own_scenario(own[1], own[2])
    return load_scenario(chosen, pairs("--set", changes))


def _own_scenario(file: str, name: str | None) -> Scenario:
    """A scenario, users or one arm, or a function that returns such. Only this flag runs code."""
    from aoi_gym.policy.own_policies import find_own

    if not name:
        raise InputError(f"{file}: name the scenario in it too, as in {file}:network", "scenario")
    with contextlib.redirect_stdout(sys.stderr), users_code(f"scenario {file}:{name}"):
        found = find_own(file, name, "scenario")
        found = found() if callable(found) and not isinstance(found, Arm) else found
    found = User("arm", arm=found) if isinstance(found, Arm) else found
    found = [found] if isinstance(found, User) else found
    found = Scenario(found) if isinstance(found, list | tuple) else load_scenario(found)
    return replace(found, name=name) if found.name == "custom" else found


def hyperparameters(
    hyper: list[str] | None, config: Path | None, steps: int | None
) -> dict[str, Any]:
    """Flags win over the file."""
    from_file: Mapping[str, Any] = {}
    if config:
        with located(str(config)):
            from_file = read_document(config)
            if not isinstance(from_file, Mapping):
                raise InputError("expected keys with values, such as learning_rate = 0.001")
    flags: dict[str, Any] = dict(pairs("--hyper", hyper))
    if steps is not None:
        flags["steps"] = steps
    flagged = set(map(normalise, flags))
    return {key: value for key, value in from_file.items() if normalise(key) not in flagged} | flags
