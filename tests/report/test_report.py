import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import tsexposure as tx
from tsexposure import report

HOSTILE = "<script>document.body.id='ran'</script><img src=x onerror=\"document.body.id='ran'\">$_$"


@pytest.fixture
def result(year):
    error = tx.MonitorError(0.1, predictors="stagnation")
    data = year.drop(index=range(30, 35))
    yield tx.DailyCountModel(
        "asthma ~ ns(date, 4)", data, exposure="pm10", lag=tx.DistributedLag(0, 2), error=error
    ).fit()
    pyplot.close("all")


def drawn(ax, index):
    values = np.asarray(ax.lines[index].get_ydata(), dtype=float)
    return values[~np.isnan(values)]


def test_each_plot_draws_the_results_numbers_on_the_axes_given(result):
    ax = pyplot.subplots()[1]
    assert report.plot_series(result, ax=ax) is ax
    assert_allclose(drawn(ax, 1), result.fittedvalues)
    assert np.isnan(ax.lines[1].get_ydata()).sum() == 7  # no line across the gap
    moments = result.exposure_model.moments
    assert_allclose(
        drawn(report.plot_exposure(result, start="1987-03-01", days=10), 1),
        moments["mean"]["1987-03-01":][:10],
    )
    assert_allclose(
        drawn(report.plot_predictor(result, "stagnation"), 0), np.log(moments["reading"])
    )
    assert_allclose(drawn(report.plot_lags(result), 1), result.lag_effects()["ratio"])
    table = result.model.sensitivity([0, 0.1, 0.95])
    assert_allclose(drawn(report.plot_sensitivity(table), 1), table["ratio"][:2])
    table = result.model.trend_sensitivity([2, 5])
    assert_allclose(drawn(report.plot_trend_sensitivity(table), 1), table["ratio"])
    checks = result.diagnostics(5)
    for plot, expected in (
        (report.plot_residual_acf, checks.counts),
        (report.plot_exposure_acf, checks.exposure),
    ):
        assert_allclose(plot(result, lags=5).containers[-1].datavalues, expected["acf"])
    partial = report.plot_residual_acf(result, lags=5, partial=True)
    assert_allclose(partial.containers[-1].datavalues, checks.counts["pacf"])
    scaled = drawn(report.plot_residuals(result), 0)
    assert_allclose(scaled * np.sqrt(result.scale), result.resid_deviance)
    ax = report.plot_forest(tx.pool({"here": result, "there": result}))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["here", "there", "Pooled"]
    with pytest.raises(tx.OptionError, match="needs a fit with error="):
        report.plot_exposure(result.model.with_error(0).fit())


def test_the_methods_follow_the_settings(result, year):
    text = report.methods_paragraph(result)
    for words in (
        "356 days",
        "cumulative over lags 0-2",
        "the same terms and stagnation",
        "10.0%",
        "WEAVE",
        "Liang",
    ):
        assert words in text
    other = tx.DailyCountModel("asthma ~ 1", year, exposure="pm10", strata="month-weekday").fit(
        "spectral"
    )
    text = report.methods_paragraph(other, per=5)
    assert all(
        words in text
        for words in ("conditional quasi-Poisson", "taken as the true", "per 5 units", "spectral")
    )
    assert "Liang" not in text


@pytest.fixture(params=["one city", "many cities", "subgroups"])
def page(request, cli, year, tmp_path):
    data, more = year.rename(columns={"pm10": HOSTILE}), []
    if request.param == "many cities":
        data, more = pd.concat([data.assign(city=HOSTILE), data.assign(city="B")]), ["--by", "city"]
    if request.param == "subgroups":
        data = pd.concat(
            [data.assign(age=HOSTILE), data.assign(age="B", asthma=data["asthma"][::-1].array)]
        )
        more = ["--subgroup", "age", "--unit", HOSTILE.replace("=", "")]
    data.to_csv(tmp_path / "a.csv", index=False)
    command = "compare" if request.param == "subgroups" else "fit"
    status, _, err = cli(
        command, tmp_path / "a.csv", "--count", "asthma", "--exposure", HOSTILE,
        "--error-fraction", 0.1, "--report", tmp_path / "r.html", *more,
    )  # fmt: skip
    assert status == 0, err
    return tmp_path / "r.html"


def test_the_report_is_self_contained_and_names_stay_text(page):
    html = page.read_text(encoding="utf-8")
    assert "<script" not in html
    assert HOSTILE in unescape(html)
    sources = re.findall(r'<\w+ [^>]*?(?:src|href)="(.{10})', html)
    assert len(sources) >= 2
    assert {each for each in sources if not each.startswith("#")} == {"data:image"}
    assert f"tsexposure {tx.__version__}" in html


def test_the_report_opens_in_chromium(page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("Chromium is not installed")
    # Without its content policy, so that the escaping alone is what keeps the names from running.
    loaded = "[...document.images].map(image => image.naturalWidth > 500)"
    probe = f"<script>onload = () => document.title = {loaded}</script>"
    html = re.sub(r"<meta http-equiv[^>]*>", probe, page.read_text(encoding="utf-8"))
    page.write_text(html, encoding="utf-8")
    flags = [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update",
        f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom",
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]  # fmt: skip
    dom = subprocess.run(
        [browser, *flags, page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert f"<title>{','.join(['true'] * html.count('<figure>'))}</title>" in dom
    assert "<body>" in dom
    assert "&lt;script&gt;" in dom


def test_a_report_says_that_the_cities_errors_differ(year, tmp_path):
    data = pd.concat([year.assign(city="a"), year.assign(city="b")])
    errors = {"a": None, "b": tx.MonitorError(0.15)}
    fits = tx.fit_many("asthma ~ temperature", data, by="city", exposure="pm10", error=errors)
    tx.report.write_report(tmp_path / "a.html", fits)
    page = (tmp_path / "a.html").read_text()
    assert "0 to 0.15 (differs by city)" in page


@pytest.mark.parametrize(
    ("other", "named"),
    [({"strata": "month-weekday"}, "strata"), ({"offset": "np.log(stagnation + 9)"}, "offset"),
     ({"personal": 0.5}, "personal"), ({"rows": 300}, "data")],
)  # fmt: skip
def test_a_report_refuses_fits_that_differ_in_more_than_their_error(year, tmp_path, other, named):
    def fit(rows=365, **options):
        model = tx.DailyCountModel("asthma ~ temperature", year[:rows], exposure="pm10", **options)
        return model._fit("weave")

    with pytest.raises(tx.OptionError, match=f"differ in: {named}"):
        tx.report.write_report(
            tmp_path / "a.html", [fit(), fit(error=tx.MonitorError(0.1), **other)]
        )


def test_a_report_tells_apart_the_corrections_of_one_fraction(year, tmp_path):
    model = tx.DailyCountModel("asthma ~ temperature", year, exposure="pm10")
    errors = [
        tx.MonitorError(0.1, scale="log", calibrate=True),
        tx.MonitorError(0.1, scale="additive", predictors="stagnation"),
    ]
    tx.report.write_report(tmp_path / "a.html", [model.with_error(e).fit() for e in errors])
    page = (tmp_path / "a.html").read_text()
    for words in (
        "0.1 (log, calibrated)",
        "0.1 (additive, predictors stagnation)",
        "of pm10 against stagnation",
    ):
        assert words in page
