"""``tsexposure compare``."""

from tsexposure.cli.compare.options import EVERYDAY as EVERYDAY
from tsexposure.cli.compare.options import EXAMPLE as EXAMPLE
from tsexposure.cli.compare.options import CompareOptions


def run(options: CompareOptions) -> None:
    """Make a paper's table of outcomes by pollutants by lags, without and with correction."""
    from tsexposure.cli.compare.analysis import run_compare

    run_compare(options)
