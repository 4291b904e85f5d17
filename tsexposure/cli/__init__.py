"""The command line. Commands import the models only when they run, so that help is quick."""

import contextlib
import copy
import os
import sys
import warnings
from typing import Annotated, NoReturn

import typer

from tsexposure.cli import areas, compare, demo, fit, monitors, pool, reproduce
from tsexposure.cli.options import register
from tsexposure.errors import TsExposureError, TsExposureWarning
from tsexposure.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
register(app, "fit", fit.FitOptions, fit.run, fit.EXAMPLE, fit.EVERYDAY)
register(app, "compare", compare.CompareOptions, compare.run, compare.EXAMPLE, compare.EVERYDAY)
register(app, "pool", pool.PoolOptions, pool.run, pool.EXAMPLE, pool.EVERYDAY)
register(
    app, "monitors", monitors.MonitorOptions, monitors.run, monitors.EXAMPLE, monitors.EVERYDAY
)
register(app, "areas", areas.AreaOptions, areas.run, areas.EXAMPLE, areas.EVERYDAY)
app.add_typer(reproduce.app, name="reproduce")
register(app, "demo", demo.DemoOptions, demo.run, demo.EXAMPLE)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"tsexposure {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Air-pollution relative risks, corrected for error in the measured exposure."""


def _app_for(arguments: list[str]) -> typer.Typer:
    """Return the app, or one without its commands' options if it will only list the commands.
    Building those takes most of that time."""
    if arguments[:1] not in ([], ["-h"], ["--help"], ["--version"]):
        return app
    bare = copy.copy(app)
    bare.registered_commands, bare.registered_groups = [], []
    for each in app.registered_commands:
        bare.command(each.name, help=each.callback.__doc__)(lambda: None)
    bare.command("reproduce", help=reproduce.app.info.help)(lambda: None)
    return bare


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the terminal cannot show is no crash
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TsExposureWarning)  # each is printed as a note
            try:
                _app_for(sys.argv[1:] if arguments is None else arguments)(
                    arguments, prog_name="tsexposure"
                )
            finally:
                sys.stdout.flush()  # so that a full disk shows now, and not as Python exits
    except TsExposureError as problem:
        _stop(str(problem))
    except MemoryError:
        _stop("There is not enough memory. Is a column of identifiers being used as a factor?")
    except OSError as problem:
        if problem.filename:
            _stop(f"Cannot use {problem.filename}: {problem.strerror}.")
        with contextlib.suppress(OSError, ValueError):  # what is left in the buffer can go nowhere
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(problem, BrokenPipeError):  # its reader has had enough
            sys.exit(1)
        _stop(f"Cannot write the output: {problem.strerror or problem}.")


def _stop(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(2)
