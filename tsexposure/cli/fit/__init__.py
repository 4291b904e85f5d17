"""``tsexposure fit``."""

from tsexposure.cli.fit.options import EVERYDAY as EVERYDAY
from tsexposure.cli.fit.options import EXAMPLE as EXAMPLE
from tsexposure.cli.fit.options import FitOptions


def run(options: FitOptions) -> None:
    """Fit daily counts on a pollutant, without and with a correction for monitor error."""
    from tsexposure.cli.fit.analysis import run_fit

    run_fit(options)
