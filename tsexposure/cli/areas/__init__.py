"""``tsexposure areas``."""

from tsexposure.cli.areas.options import EVERYDAY as EVERYDAY
from tsexposure.cli.areas.options import EXAMPLE as EXAMPLE
from tsexposure.cli.areas.options import AreaOptions


def run(options: AreaOptions) -> None:
    """Fit counts by area, allowing for how exposure varies within areas."""
    from tsexposure.cli.areas.analysis import run_areas

    run_areas(options)
