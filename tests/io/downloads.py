"""Small made-up downloads, for the readers' tests."""

import io

import pandas as pd
import pytest

import tsexposure as tx

SAMPLES = (
    "state_code,county_code,site_number,poc,parameter,date_local,time_local,sample_measurement,"
    "units_of_measure,sample_duration"
)


def read(*lines, **options):
    return tx.read_monitors(io.StringIO("\n".join(lines) + "\n"), **options)


def values(table):
    return {
        (row.site, str(row.date.date())): pytest.approx(row.value) for row in table.itertuples()
    }


def notes(table):
    return " ".join(table.attrs["notes"])


def every(step, start, count):
    return pd.date_range(start, periods=count, freq=step)


def own(stamps, readings, **options):
    """One site's readings, in a table of one's own."""
    table = pd.DataFrame({"date": stamps, "site": "A", "value": readings})
    return read(table.to_csv(index=False), **options)


def samples(stamps, readings, duration, poc=1, name="Ozone"):
    return [
        f"1,3,10,{poc},{name},{stamp:%Y-%m-%d,%H:%M},{value},ppb,{duration}"
        for stamp, value in zip(stamps, readings, strict=True)
    ]
