"""The `aoi-gym` command. Each subcommand imports what it needs when it runs, so help is quick."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import typer
from typer.core import TyperGroup

from aoi_gym.cli import evaluate, experiments, inspect, train
from aoi_gym.errors import AoIGymWarning, InputError
from aoi_gym.progress import narrated
from aoi_gym.terminal import say


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except EOFError as error:  # typer would take it for Ctrl-D at a prompt, and say "Aborted!"
            raise OSError(f"a file or a pipe ended too early (EOFError: {error})") from error


app = typer.Typer(
    cls=_Commands,
    help="Train and compare age-of-information schedulers.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    inspect.check,
    train.train,
    evaluate.evaluate,
    inspect.bound,
    experiments.reproduce,
    experiments.sweep,
    experiments.suite,
    evaluate.render,
    evaluate.export,
):
    app.command()(command)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Exit with 2 for bad input, 1 for any other failure, and 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a legacy terminal cannot show ζ or ±
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}", "yellow")

    try:
        with warnings.catch_warnings(action="always", category=AoIGymWarning), narrated():
            warnings.showwarning = show_once
            app(arguments, prog_name="aoi-gym")
    except InputError as error:
        say(f"error: {error}", "red")
        sys.exit(2)
    except (OSError, MemoryError) as error:
        say(f"error: {str(error) or 'out of memory'}", "red")
        sys.exit(1)
    sys.exit(0)
