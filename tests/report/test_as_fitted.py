"""Every part of a report says what was fitted, and so agrees with every other part."""

import re
import runpy
import sys
from html import unescape

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tsexposure import report

pytestmark = [
    pytest.mark.filterwarnings("ignore::tsexposure.errors.TsExposureWarning"),
    pytest.mark.usefixtures("no_pictures"),
]
FORMULA = "asthma ~ ns(date, per_year=4)"
NUMBERS = ["ratio", "lower", "upper", "nobs"]


def series(seed=0, **options):
    return tx.simulate_series(400, **{"baseline": 40} | options, correlation="ar", seed=seed)


def cities(count=4):
    parts = (series(n, effect=0.003 * n).assign(city=f"c{n}") for n in range(count))
    return pd.concat(parts, ignore_index=True)


class Folder:
    def __init__(self, path):
        self.path = path

    def table(self, name):
        return pd.read_csv(self.path / "tables" / f"{name}.csv")

    @property
    def text(self):
        html = (self.path / "report.html").read_text(encoding="utf-8").partition("<body>")[2]
        return " ".join(unescape(re.sub("<[^>]*>", " ", html)).split())

    @property
    def lead(self):
        return self.text.partition(" Data ")[0]

    def repeats(self):
        again = runpy.run_path(str(self.path / "analysis.py"))["table"]
        assert_allclose(again[NUMBERS], self.table("estimates")[NUMBERS], rtol=1e-7)
        assert again["note"].tolist() == [
            *self.table("estimates")["note"].astype(object).fillna("")
        ]


@pytest.fixture
def written(tmp_path_factory, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["analysis.py"])

    def write(fits, **options):
        report.write_folder(path := tmp_path_factory.mktemp("paper"), fits, **options)
        return Folder(path)

    return write


@pytest.mark.parametrize("kind", ["same days", "calibrated", "same cities"])
def test_the_trend_table_at_the_models_own_trend_is_the_main_table(written, kind):
    data = cities(3) if kind == "same cities" else series()
    data["no2"] = data["stagnation"] + 10 + np.random.default_rng(0).random(len(data))
    data["pm10"] = data["pm10"].mask(data.index % 9 == 0)
    options = {"lags": [0, tx.MeanLag(0, 3)], "same_days": True}
    if kind == "calibrated":
        options = {"adjusted": True, "errors": [0, 0.05]}
    if kind == "same cities":  # which has readings on every other day, and so no mean of lags
        data.loc[(data["city"] == "c1") & (data.index % 2 == 0), "pm10"] = np.nan
        options["by"] = "city"
    found = tx.compare(FORMULA, data, exposures=["pm10", "no2"], **options)
    main = found.table.query("lags == 'lag 0' and adjusted_for == ''")
    assert_allclose(written(found, trend=[4]).table("trend")[NUMBERS], main[NUMBERS], rtol=1e-6)


@pytest.mark.parametrize("options", [{"shape": tx.Spline(2)}, {"moderators": [0, 1, 2, 3]}])
def test_the_checks_pool_as_the_main_table_does(written, options):
    fits = tx.fit_many(FORMULA, cities(), by="city", exposure="pm10", shape=options.get("shape"))
    folder = written(fits, moderators=options.get("moderators"))
    weave = folder.table("standard-errors").query("cov_type == 'weave'")
    assert_allclose(weave[NUMBERS[:3]], folder.table("estimates")[NUMBERS[:3]])


@pytest.mark.parametrize("lags", [None, 30])
def test_the_script_and_methods_keep_newey_wests_lags(written, lags):
    data = cities().drop(range(310))  # so that the cities' default lags differ
    fits = tx.fit_many(FORMULA, data, by="city", exposure="pm10", cov_type="newey-west", lags=lags)
    folder = written(fits)
    folder.repeats()
    assert f"Newey-West estimator over {lags or '3 to 5'} lags" in folder.text


@pytest.mark.parametrize("levels", [["", "yes"], ["NA", "'", " "], ["01", "1", "=1"], [0.5, 2]])
def test_the_script_reads_back_every_level(written, levels):
    data = series().assign(flu=pd.Categorical(np.resize(np.array(levels, dtype=object), 400)))
    data.loc[5, "flu"] = np.nan
    written(tx.DailyCountModel(f"{FORMULA} + flu", data, exposure="pm10").fit()).repeats()


@pytest.mark.parametrize("by", [None, "city"])
@pytest.mark.parametrize("column", ["pm10", "temperature", "asthma", "date"])
def test_fits_to_different_data_are_not_one_model(written, column, by):
    def fit(data, error):
        options = {"exposure": "pm10", "error": tx.MonitorError(error)}
        if by:
            return tx.fit_many(f"{FORMULA} + temperature", data, by=by, **options)
        return tx.DailyCountModel(f"{FORMULA} + temperature", data, **options).fit()

    data = cities(2) if by else series()
    other = data.copy()
    other.loc[len(data) - 1, column] += pd.Timedelta(days=1) if column == "date" else 1
    with pytest.raises(tx.OptionError, match=rf"differ in: data \({column}\)"):
        report.estimates_table([fit(data, 0), fit(other, 0.1)])
    assert len(report.estimates_table([fit(data, 0), fit(data[::-1], 0.1)])) == 2


@pytest.mark.parametrize("scale", [1, 0.4], ids=["shared readings", "their own"])
def test_subgroups_readings_all_count_in_any_order(written, scale):
    urban = series(1).assign(zone="urban")
    rural = urban[:250].assign(zone="rural", pm10=scale * urban["pm10"])
    data = pd.concat([urban, rural], ignore_index=True)
    readings = (urban if scale == 1 else data)["pm10"]
    for rows in (data, data[::-1]):
        found = tx.compare(FORMULA, rows, exposures="pm10", subgroup="zone", per="iqr")
        assert_allclose(found.table["per"], np.ptp(readings.quantile([0.25, 0.75])))
        first = written(found).table("descriptive").set_index("column").loc["pm10"]
        assert_allclose(first[["days", "missing", "mean"]], [len(readings), 0, readings.mean()])


def test_methods_tell_of_censoring_an_uncorrected_city_and_terms_that_were_not_used():
    data = series(baseline=6)
    hidden = data.assign(asthma=data["asthma"].map(lambda n: "<5" if 0 < n < 5 else str(n)))
    for table, censored in ((data, False), (hidden, True)):
        fit = tx.DailyCountModel(FORMULA, table, exposure="pm10").fit()
        for found in (fit, tx.compare(FORMULA, table, exposures="pm10")):
            assert ("censored" in report.methods_paragraph(found)) == censored
    errors = {"c0": None, "c1": tx.MonitorError(0.1)}
    fits = tx.fit_many(FORMULA, cities(2), by="city", exposure="pm10", error=errors)
    assert "For c0 the error fraction was 0" in report.methods_paragraph(fits)
    sparse = data.assign(pm10=data["pm10"].where(data.index % 6 == 0), constant=1)
    model = tx.DailyCountModel("asthma ~ constant + temperature", sparse, exposure="pm10")
    words = report.methods_paragraph(model.with_error(0.1).fit())
    assert "adjusted for temperature." in words
    assert "signal, which was taken as uncorrelated" in words


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("way", ["fit", "compare"])
def test_a_lost_city_is_named_in_the_lead_the_methods_and_the_command(
    written, cli, tmp_path, way, count
):
    data = cities(count)
    data.loc[410, "date"] = pd.NaT
    if way == "fit":
        found = tx.fit_many(FORMULA, data, by="city", exposure="pm10")
    else:
        found = tx.compare(FORMULA, data, by="city", exposures="pm10")
    folder = written(found)
    folder.repeats()
    assert f"Of the {count} cities, c1 could not be fitted" in folder.lead
    assert ("pooled" in folder.lead) == ("in each of 2 cities" in folder.text) == (count == 3)
    assert "The analysis leaves out c1" in folder.text
    assert folder.table("descriptive")["days"][0] == 400 * (count - 1)
    data.to_csv(tmp_path / "a.csv", index=False)
    out = cli(way, tmp_path / "a.csv", "--count", "asthma", "--exposure", "pm10", "--by", "city")[1]
    assert re.search("[Mm]issing.*: c1", out)


@pytest.mark.parametrize(("frequency", "period"), [("7D", "week"), ("MS", "month")])
@pytest.mark.parametrize("way", ["fit", "compare"])
def test_weeks_are_called_weeks_throughout(written, cli, tmp_path, way, frequency, period):
    data = series().assign(date=pd.date_range("1980-01-01", periods=400, freq=frequency))
    data.loc[3, "asthma"] = np.nan
    data.to_csv(tmp_path / "a.csv", index=False)
    status, out, err = cli(
        way, tmp_path / "a.csv", "--formula", "asthma ~ ns(date, 5)", "--exposure", "pm10",
        "--attributable", 20, "--out", tmp_path / "paper",
    )  # fmt: skip
    folder = Folder(tmp_path / "paper")
    assert status == 0
    assert f"{period.title()}ly counts of asthma in 399 {period}s" in folder.text
    assert folder.table("descriptive")["missing"].tolist() == [1, 0]
    said = (out + err + folder.text).replace("The exposure's lags count days", "")
    assert re.findall(r".{30}\b(?:days?|daily)\b", said, re.IGNORECASE) == []


def page_text(tmp_path, fits, **options):
    report.write_report(tmp_path / "report.html", fits, **options)
    return Folder(tmp_path).text


def test_the_lead_says_when_its_fraction_is_the_cities_median(tmp_path):
    errors = {f"c{n}": tx.MonitorError(f) for n, f in enumerate([0.05, 0.2, 0.1])}
    words = "The cities' fractions run from 0.05 to 0.2"
    for error, differ in ((errors, True), (errors["c1"], False)):
        fits = tx.fit_many(FORMULA, cities(3), by="city", exposure="pm10", error=error)
        assert (words in page_text(tmp_path, fits)) == differ
        assert ("their median" in page_text(tmp_path, fits)) == differ


def test_a_pollutant_without_an_error_is_neither_corrected_nor_a_failure(tmp_path):
    data, both = series(co_pollutant=0.5).assign(late=lambda d: d.index // 50 % 2), ["pm10", "no2"]
    fit = tx.DailyCountModel(
        FORMULA, data, exposure=both, error={"pm10": tx.MonitorError(0.2)}
    ).fit()
    assert "Where no2 was taken as exact" in page_text(tmp_path, fit)
    found = tx.compare(FORMULA, data, exposures=both, errors=[0, {"pm10": 0.2}], modifier="late")
    text = page_text(tmp_path, found)
    assert text.count("not corrected") == 2
    assert "no fit" not in text


def test_the_methods_give_each_pollutant_its_own_lags_and_fraction():
    found = tx.compare(
        FORMULA, series(co_pollutant=0.5), exposures=["pm10", "no2"],
        lags=[{"pm10": 0, "no2": 1}, {"pm10": 2, "no2": 3}], errors=[0, {"pm10": 0.1, "no2": 0.2}],
    )  # fmt: skip
    text = report.methods_paragraph(found)
    assert "to pm10 was taken at lag 0 and lag 2." in text
    assert "to no2 was taken at lag 1 and lag 3." in text
    assert "10.0% for pm10 and 20.0% for no2" in text


def test_two_levels_under_a_threshold_have_a_report(tmp_path):
    found = tx.compare(FORMULA, series(), exposures="pm10", shape=tx.Threshold(40), at=35)
    assert "the two levels one risk" in page_text(tmp_path, found)


def test_other_trends_leave_a_failed_main_model_as_it_is(tmp_path):
    found = tx.compare(FORMULA, series()[::7], exposures="pm10", lags=[1, 0])
    assert list(found.table["nobs"] > 0) == [False, True]
    assert "4 df a year" in page_text(tmp_path, found, trend=[4])


@pytest.mark.parametrize("options", [{"per": "iqr"}, {"shape": tx.Spline(2)}])
def test_a_comparison_tells_of_quartiles_that_differ_on_the_days_fitted(options):
    whole = series()
    part = whole.assign(asthma=whole["asthma"].where(whole["pm10"] > whole["pm10"].quantile(0.6)))
    fitted = part.dropna()["pm10"].quantile([0.25, 0.75])
    words = "On the days fitted, its quartiles are {:.4g} and {:.4g}".format(*fitted)
    assert words in " ".join(tx.compare(FORMULA, part, exposures="pm10", **options).notes)
    for data, own in ((whole, options), (part, {})):
        assert "quartiles" not in " ".join(tx.compare(FORMULA, data, exposures="pm10", **own).notes)
