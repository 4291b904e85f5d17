"""``tsexposure pool``."""

from tsexposure.cli.pool.options import EVERYDAY as EVERYDAY
from tsexposure.cli.pool.options import EXAMPLE as EXAMPLE
from tsexposure.cli.pool.options import PoolOptions


def run(options: PoolOptions) -> None:
    """Pool cities' coefficients that were fitted elsewhere, from a table with a row for each."""
    from tsexposure.cli.pool.analysis import run_pool

    run_pool(options)
