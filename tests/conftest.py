import matplotlib
import pandas as pd
import pytest
from hypothesis import settings

import tsexposure as tx
from tests.support import ROOT
from tsexposure.cli import main

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("quick")


def pytest_make_parametrize_id(val):
    # Archives hold the time at which they were made, and workers must agree on the tests' names.
    if isinstance(val, bytes):
        raise pytest.UsageError(f"Give the case {val[:12]!r} a name, with pytest.param(id=...).")


@pytest.fixture
def seattle():
    return pd.read_csv(ROOT / "data" / "simulated_asthma.csv", parse_dates=["date"])


@pytest.fixture
def year():
    """One simulated year with enough events for small models."""
    data = tx.simulate_series(365, baseline=30, confounded=True, correlation="ar", seed=3)
    data.attrs.clear()
    return data


@pytest.fixture
def cli(capsys):
    """Run the command line; gives the exit status, standard output and standard error."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(each) for each in arguments])
        return stopped.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def no_pictures(request, monkeypatch):
    """Each is still drawn, but rendering takes most of a report's time."""
    from matplotlib import pyplot

    if "pictures" not in request.node.name:
        for module in ("folder", "page"):
            monkeypatch.setattr(f"tsexposure.report.output.{module}.image", lambda figure, use: b"")
    yield
    pyplot.close("all")


@pytest.fixture
def cluster():
    """A Dask scheduler and two worker processes, on loopback."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    ) as running:  # fmt: skip
        yield running
