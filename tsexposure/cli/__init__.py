"""The command line. Commands import the models only when they run, so that help is quick."""

import sys
import warnings
from typing import Annotated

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
register(app, "fit", fit.FitOptions, fit.run, fit.EXAMPLE)
register(app, "compare", compare.CompareOptions, compare.run, compare.EXAMPLE)
register(app, "pool", pool.PoolOptions, pool.run, pool.EXAMPLE)
register(app, "monitors", monitors.MonitorOptions, monitors.run, monitors.EXAMPLE)
register(app, "areas", areas.AreaOptions, areas.run, areas.EXAMPLE)
app.add_typer(reproduce.app, name="reproduce")
app.command("demo")(demo.run)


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


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the terminal cannot show is no crash
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TsExposureWarning)  # each is printed as a note
            app(arguments, prog_name="tsexposure")
    except TsExposureError as problem:
        print(f"Error: {problem}", file=sys.stderr)
        sys.exit(2)
