"""What a user meets in a notebook or an editor: docstrings, examples, HTML and types."""

import doctest
import inspect
import re
import subprocess
import sys
from html import unescape

import pandas as pd
import pytest

import tsexposure as tx
from tests.support import ROOT
from tsexposure import bayes, report, studies

MAIN = [
    "DailyCountModel", "DailyCountModel.fit", "DailyCountModel.sensitivity",
    "DailyCountResults.effect", "MonitorError", "Spline", "DistributedLag", "compare", "describe",
    "fit_many", "pool", "read_table", "read_monitors", "combine_monitors", "simulate_series",
    "AreaModel", "write_report", "write_folder",
]  # fmt: skip
HOSTILE = "<img src=x onerror=alert(1)>$a$"


def public():
    for module in (tx, bayes, report, studies):
        for name in module.__all__:
            thing = getattr(module, name)
            if module is not tx and name in tx.__all__:
                name = f"{module.__name__}.{name}"
            yield name, thing
            ours = [
                c for c in getattr(thing, "__mro__", ()) if c.__module__.startswith("tsexposure")
            ]
            for member in dict.fromkeys(member for each in ours for member in vars(each)):
                value = getattr(thing, member, None)
                if not member.startswith("_") and hasattr(value, "__get__"):
                    yield f"{name}.{member}", value


PUBLIC = dict(public())
del PUBLIC["WaldTest.statistic"], PUBLIC["WaldTest.df"], PUBLIC["WaldTest.pvalue"]


def test_every_public_name_has_its_own_words():
    def bare(name):  # a dataclass without a docstring gets its signature as one
        return (inspect.getdoc(PUBLIC[name]) or f"{name}(").startswith(f"{name}(")

    assert len(PUBLIC) > 200
    assert [name for name in PUBLIC if bare(name)] == []


@pytest.mark.parametrize("name", MAIN)
def test_a_main_name_explains_its_parameters_and_what_it_returns(name):
    text, thing = inspect.getdoc(PUBLIC[name]), PUBLIC[name]
    assert "Parameters\n---" in text
    assert ">>> " in text
    returns = inspect.isfunction(thing) and thing.__annotations__["return"] != "None"
    assert ("Returns\n---" in text) == returns


@pytest.mark.parametrize("name", [n for n, each in PUBLIC.items() if ">>>" in (each.__doc__ or "")])
def test_its_example_runs_and_prints_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0


def results(year):
    data = year.rename(columns={"pm10": HOSTILE})
    fit = tx.DailyCountModel("asthma ~ 1", data, exposure=HOSTILE).fit()
    cities = tx.fit_many(
        "asthma ~ 1", pd.concat(data.assign(city=each) for each in (HOSTILE, "b")), by="city",
        exposure=HOSTILE,
    )  # fmt: skip
    areas = data.assign(people=1000)
    coefficients = pd.DataFrame({HOSTILE: [1.0, 2.0, 4.0]})
    yield from (fit, fit.summary(), fit.effect(), fit.attributable(), cities, tx.pool(cities))
    yield tx.compare("~ 1", data, counts="asthma", exposures=HOSTILE)
    yield tx.pool_coefficients(coefficients, [1, 1, 1])
    yield tx.AreaModel("asthma ~ 1", areas, exposure=HOSTILE, population="people").fit()


def test_results_show_as_html_tables_in_which_names_stay_text(year):
    for result in results(year):
        html = result._repr_html_()
        assert "<td" in html
        assert "<img" not in html
        assert HOSTILE in unescape(html)
        assert "mathjax_ignore" in html.partition(">")[0]
    fit = next(results(year))
    cells = re.findall("<td[^>]*>([^<]*)", fit._repr_html_())
    assert f"{fit.bse.iloc[-1]:.4g}" in cells
    assert "<table" in fit.diagnostics()._repr_html_()


SCRIPT = """\
import tsexposure as tx

data = tx.simulate_series(100)
model = tx.DailyCountModel("asthma ~ 1", data, exposure="pm10", error=tx.MonitorError(0.1))
print(model.fit("spectral").effect(per="iqr").ratio, tx.report.write_folder)
tx.DailyCountModle  # wrong
tx.report.plot_lag  # wrong
model.fit("spectrum")  # wrong
tx.MonitorError(0.1, scale="linear")  # wrong
tx.compare("~ 1", data, exposures="pm10", missing="omit")  # wrong
tx.pool([], method="random")  # wrong
"""


@pytest.mark.slow
def test_mypy_rejects_a_misspelt_name_or_choice(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(script)]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    wrong = [str(n) for n, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")]
    assert re.findall(r"script.py:(\d+): error", said) == wrong
