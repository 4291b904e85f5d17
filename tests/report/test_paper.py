"""A report says what the fits found, and its folder repeats them."""

import io
import re
import runpy
import sys
from html import unescape

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import autoregression
from tsexposure import report
from tsexposure.present.tables import latex_text
from tsexposure.report import document
from tsexposure.report.sections import verdicts

pytestmark = [
    pytest.mark.filterwarnings("ignore:The table has"),
    pytest.mark.usefixtures("no_pictures"),
]
TERMS = "~ ns(date, per_year=4) + temperature"


def simulate(seed=1):
    return tx.simulate_series(500, baseline=40, correlation="ar", co_pollutant=0.4, seed=seed)


def fits(fractions, data=None, **options):
    data = simulate() if data is None else data
    model = tx.DailyCountModel(f"asthma {TERMS}", data, **{"exposure": "pm10"} | options)
    return [model.with_error(each).fit() for each in fractions]


def words(tmp_path, *arguments, **options):
    report.write_report(tmp_path / "r.html", *arguments, **options)
    html = (tmp_path / "r.html").read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(unescape(re.sub("<[^>]*>", " ", html)).split())


def percent(effect):
    return "{:.2f} ({:.2f} to {:.2f})".format(
        *(100 * (np.array([effect.ratio, effect.lower, effect.upper]) - 1))
    )


def test_it_leads_with_the_uncorrected_estimate_and_the_corrected_ones_in_any_order(tmp_path):
    plain, small, large = fits([0, 0.05, 0.2])
    text = words(tmp_path, [large, small], units="ug/m3")
    assert text == words(tmp_path, [plain, small, large], units="ug/m3")
    first, low, high = (each.effect() for each in (plain, small, large))
    assert text.startswith(
        "Daily asthma in relation to pm10 Uncorrected, the change in asthma per 10 µg/m³ of pm10 "
        f"(lag 0) was {first.percent:.2f}% (95% CI"
    )
    assert f"fraction of 0.05, it was {low.percent:.2f}% (95% CI" in text
    assert f"fraction of 0.2, it was {high.percent:.2f}% (95% CI" in text
    methods = text.partition("Methods Daily")[2]
    assert "a natural spline of time with 4 degrees of freedom a year and temperature" in methods
    assert "assumed to be 5.0% or 20.0%" in methods
    assert "ns(" not in methods
    assert re.findall(r"\((\d{4})\)\.", methods) == ["1999", "2000"]


def test_a_unit_is_known_from_the_monitors_or_from_a_columns_name(tmp_path):
    data = simulate()
    readings = data[["date"]].assign(site="a", value=data["pm10"], unit="ppb", pollutant="o3")
    joined = tx.join_readings(data, tx.combine_monitors(readings))
    assert "per 10 ppb of o3" in words(tmp_path, fits([0], joined, exposure="o3"))
    named = data.rename(columns={"pm10": "PM (ug/m3)"})
    assert "per 10 µg/m³ of PM" in words(tmp_path, fits([0], named, exposure="PM (ug/m3)"))
    with pytest.raises(tx.OptionError, match="names no2"):
        words(tmp_path, fits([0]), units={"no2": "ppb"})


def test_lags_trends_and_cases_have_a_column_for_each_error_and_notes_name_their_fit(tmp_path):
    data = simulate()
    data.loc[40, "pm10"] = 0
    both = fits([0, 0.1], data, lag=tx.DistributedLag(0, 2))
    text = words(tmp_path, both, trend=[2, 8], attributable=25)
    assert "Lag Uncorrected Error fraction 0.1" in text
    at_lag_1 = (next(each.lag_effects()[1:].itertuples()) for each in both)
    assert " ".join(["1", *map(percent, at_lag_1)]) in text
    flexible = (next(each.model.trend_sensitivity([8]).itertuples()) for each in both)
    assert " ".join(["8", *map(percent, flexible)]) in text
    cases = both[1].attributable(25)
    assert f"{cases.cases:,.0f} ({cases.cases_lower:,.0f} to {cases.cases_upper:,.0f})" in text
    assert "All fits: Dropped 2 days: the lag" in text
    assert "For error fraction 0.1: Dropped 3 days: pm10 at or below zero" in text
    errors = (both[0].with_cov(kind).effect().se for kind in ("model", "weave", "spectral"))
    assert re.search(" .* ".join(f"{100 * se:.3f}" for se in errors), text)


def test_a_curve_in_groups_has_its_levels_and_tests(tmp_path):
    data = simulate().assign(late=lambda frame: frame.index > 250)
    both = fits([0, 0.1], data, shape=tx.Spline(2), modifier="late")
    text = words(tmp_path, both, reference=20)
    top = data["pm10"].quantile(0.95)
    cells = (each.effect(at=top, reference=20, group=True) for each in both)
    assert (
        f"{top:.4g} " + " ".join(f"{e.ratio:.4f} ({e.lower:.4f} to {e.upper:.4f})" for e in cells)
        in text
    )
    assert f"error fraction 0.1 {both[1].modification()}" in text


def stacked():
    data = simulate()
    other = np.random.default_rng(2).poisson(30, len(data))
    return pd.concat([data.assign(age="-64"), data.assign(age="65+", asthma=other)])


def compared(**options):
    return tx.compare(
        TERMS, stacked(), counts="asthma", exposures=["pm10", "no2"], lags=[1, tx.MeanLag(0, 1)],
        errors=[0.9, 0.1, 0], subgroup="age", adjusted=True, **options,
    )  # fmt: skip


def test_a_comparisons_report_has_each_row_with_its_first_table(tmp_path):
    found = compared()
    text, table = words(tmp_path, found, trend=[8], attributable={"no2": 30}), found.table
    assert table["beta"].isna().sum() == 16
    for _, own in table.groupby(["exposure", "adjusted_for", "subgroup", "lags"]):
        _, corrected, plain = own.itertuples()
        assert f"{percent(plain)} {percent(corrected)} no fit" in text
    assert f"{found.differences['pvalue'][2]:.3f} {found.differences['pvalue'][1]:.3f}" in text
    assert f"asthma, 65+ 500 0 {stacked()['asthma'][500:].mean():.2f}" in text
    assert f"pm10 500 0 {simulate()['pm10'].mean():.1f}" in text
    assert f"no2 {simulate()['pm10'].corr(simulate()['no2']):.2f} 1.00" in text
    assert f"{found.fit(26).attributable(30).cases:,.0f} (" in text
    assert "Each group of age was analysed by itself" in report.methods_paragraph(found)
    assert "cit" not in text.lower()
    with pytest.raises(tx.OptionError, match="takes no per"):
        words(tmp_path, found, per=5)


def test_cities_add_their_cases_and_have_their_correlations_within_them(tmp_path):
    parts = [simulate(1), simulate(2)]
    parts[1][["pm10", "temperature"]] += 20
    data = pd.concat(part.assign(city=name) for name, part in zip("ab", parts, strict=True))
    found = tx.compare(f"asthma {TERMS}", data, exposures="pm10", by="city")
    text = words(tmp_path, found, attributable=20)
    centred = pd.concat(
        part[["pm10", "temperature"]].apply(lambda x: x - x.mean()) for part in parts
    )
    assert f"temperature {centred.corr().iloc[0, 1]:.2f} 1.00" in text
    cases = tx.pool([fits([0], part)[0] for part in parts]).attributable(20)
    assert f"{cases.cases:,.0f} ({cases.cases_lower:,.0f} to " in text
    assert "shrunken effect, in the forward perspective" in text


def test_cities_with_a_modifier_add_their_own_cases(tmp_path):
    data = pd.concat(simulate(seed).assign(city=seed) for seed in (1, 2))
    options = {"by": "city", "exposure": "pm10", "modifier": "temperature > 10"}
    cities = tx.fit_many(f"asthma {TERMS}", data, **options)
    a, b = (each.attributable(20) for each in cities.values())
    lower = a.cases + b.cases - np.hypot(a.cases - a.cases_lower, b.cases - b.cases_lower)
    assert f"{a.cases + b.cases:,.0f} ({lower:,.0f} to " in words(tmp_path, cities, attributable=20)


def test_the_comparisons_figure_draws_its_rows():
    found = compared()
    ax, table = report.plot_comparison(found, units="ppb"), found.table
    for container, fraction in zip(ax.containers, (0, 0.1), strict=True):
        assert_allclose(
            container[0].get_xdata(), table["percent"][table["error_fraction"] == fraction]
        )
    ticks = [each.get_text() for each in ax.get_yticklabels()]
    assert ticks[:2] == ["per 10 ppb of pm10", "-64, lag 1"]
    assert round(ax.containers[0][0].get_ydata()[-1]) == ticks.index(
        "with pm10, 65+, mean of lags 0-1"
    )


def flawed(fault):
    rng, days = np.random.default_rng(3), 1200
    data = pd.DataFrame({"date": pd.date_range("2001", periods=days)})
    data["pm10"] = 30 * np.exp(0.3 * autoregression(rng, days))
    log_mean = {
        "dispersion": 0.15 * rng.normal(size=days),
        "autocorrelation": 0.06 * autoregression(rng, days),
        "weekly": 0.12 * (data["date"].dt.day_of_week == 6),
    }.get(fault, np.zeros(days))
    data["asthma"] = rng.poisson(100 * np.exp(log_mean))
    if fault in ("extreme", "influence"):
        data.loc[600, ["asthma", "pm10"]] = (170, 30) if fault == "extreme" else (130, 120)
    return tx.DailyCountModel("asthma ~ 1", data, exposure="pm10").fit("model")


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ("none", None),
        ("dispersion", "Try terms for holidays"),
        ("autocorrelation", "this interval ignores it"),
        ("weekly", "Add weekday(date)"),
        ("extreme", "a term of its own"),
        ("influence", "without it too"),
    ],
)
def test_each_fault_fails_its_own_check_with_a_remedy(fault, remedy):
    result = flawed(fault)
    checks = result.diagnostics()
    found = [
        verdicts.dispersion(checks),
        verdicts.autocorrelation(result, checks),
        verdicts.extreme_days(result),
        verdicts.influence(checks),
    ]
    failed = [each.advice for each in found if not each.passed]
    assert len(failed) == (remedy is not None)
    assert all(remedy in advice for advice in failed)


def test_the_checks_explain_a_gap_between_standard_errors_and_a_failed_correction(tmp_path):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"date": pd.date_range("2002", periods=3000)})
    truth = 4 * np.logaddexp(0, (30 + 15 * autoregression(rng, 3000)) / 4) + 1
    truth[580:589] = 110
    data["o3"] = truth * np.exp(0.25 * rng.normal(size=3000))
    data["n"] = rng.poisson(np.where(truth == 110, 500, 300))
    result = tx.DailyCountModel("n ~ 1", data, exposure="o3", error=tx.MonitorError(0.15))._fit(
        "weave"
    )
    text = words(tmp_path, result)
    assert re.search("Look into it They differ widely. Much of the gap .* around 2003-08", text)
    assert "Look into it The correction may not hold. The answer depends on the scale" in text
    assert "has a warning. For error fraction 0.15" in text.partition("Table")[0]
    assert f"{percent(result.effect())}†" in text


def awkward():
    """Names and values that a spreadsheet would run, or that a CSV file loses."""
    cities = {"=1+1": 1, "NA": 2, "'quoted": 3}
    data = pd.concat(simulate(seed).assign(city=name) for name, seed in cities.items())
    data["season"] = pd.Categorical(np.where(data.index < 250, "warm", "cold"), ["warm", "cold"])
    data["flag"] = data.index % 5 == 0
    data["temperature"] = data["temperature"].astype("float32")
    data["no2"] = (
        data["no2"].map(repr).mask(data.index == 9, "No data").mask(data.index == 8, "-999")
    )
    return data.rename(columns={"pm10": '@pm"10\\'}).assign(unused=1).set_index("date")


def monitored():
    data = simulate()
    noise = np.exp(np.random.default_rng(1).normal(0, 0.1, (2, len(data))))
    readings = pd.concat(
        data[["date"]].assign(site=k, value=data["pm10"] * e) for k, e in enumerate(noise)
    )
    city = tx.combine_monitors(readings.drop(index=7))
    joined = tx.join_readings(data, city, name="x")
    model = tx.DailyCountModel(
        "asthma ~ 1", joined, exposure="x", error=city.error(), offset=np.linspace(0, 0.1, 500),
        personal=tx.PersonalExposure(0.6, sd=0.1), missing="impute",
    )  # fmt: skip
    return model.fit("newey-west", lags=3), {"per": "iqr", "level": 0.9}


def cities():
    name = '@pm"10\\'
    errors = {"=1+1": tx.MonitorError(0.05), "NA": tx.MonitorError(0.1), "'quoted": None}
    found = tx.fit_many(
        "asthma ~ temperature + flag", awkward(), by="city", exposure=[name, "no2"], error=errors,
        modifier="season", shape={name: tx.Spline(2)},
    )  # fmt: skip
    return found, {"moderators": pd.Series([1, 2, 4], list(errors), name="size"), "at": 40}


@pytest.mark.parametrize(
    "analysis",
    [lambda: (compared(same_days=True, per={"pm10": "iqr", "no2": 5}), {}), monitored, cities],
    ids=["comparison", "monitors", "cities"],
)
@pytest.mark.slow
def test_the_folders_script_gives_the_same_table_and_the_same_folder(
    analysis, tmp_path, monkeypatch, capsys
):
    found, options = analysis()
    first, second = tmp_path / "first", tmp_path / "second"
    report.write_folder(first, found, units="ppb", **options)
    monkeypatch.setattr(sys, "argv", ["analysis.py", str(second)])
    again = runpy.run_path(str(first / "analysis.py"))["table"]
    pd.testing.assert_frame_equal(again, report.estimates_table(found, **options), rtol=1e-7)
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(printed["beta"], pd.read_csv(first / "tables/estimates.csv")["beta"], rtol=1e-7)
    for path in first.glob("tables/*.tex"):
        assert path.read_text("utf-8") == (second / "tables" / path.name).read_text("utf-8")
    assert "unused" not in (first / "data.csv").read_text()
    for path in first.rglob("*.csv"):
        cells = pd.read_csv(path, dtype=str, header=None).stack().dropna()
        assert not cells[cells.str.match(r"[=@+]|-\D")].any()


@pytest.mark.slow
def test_the_folder_has_each_table_twice_and_its_pictures_as_pdf_and_png(tmp_path):
    report.write_folder(tmp_path, fits([0.1]))
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    for pattern, part in (("*.csv", "<table"), ("*.tex", "<table")):
        assert len(list(tmp_path.glob(f"tables/{pattern}"))) == html.count(part)
    for kind, start in (("pdf", b"%PDF"), ("png", b"\x89PNG")):
        files = list(tmp_path.glob(f"figures/*.{kind}"))
        assert [path.read_bytes()[:4] for path in files] == [start] * html.count("<figure>")
    assert "Sheppard L, Damian D" in (tmp_path / "methods.txt").read_text(encoding="utf-8")


def test_a_figure_gets_its_units():
    (result,) = fits([0.1])
    for draw, unit_in in (
        (report.plot_lags, "per 10 \\$ of"),
        (report.plot_exposure, "pm10 (\\$)"),
    ):
        picture = document.Picture("", "", lambda ax, draw=draw: draw(result, ax=ax))
        figure = document.Document("", [], {}, [], "", units={"pm10": "\\$"}).figure(picture)
        assert unit_in in figure.axes[0].get_ylabel()


def test_nothing_is_overwritten_and_a_failure_leaves_nothing(tmp_path, monkeypatch):
    (mine := tmp_path / "report.html").write_text("mine")
    for target, message in (
        (tmp_path, "not empty"),
        (mine, "is a file"),
        (mine / "a", "no folder"),
    ):
        with pytest.raises(tx.OptionError, match=message):
            report.write_folder(target, fits([0]))
    monkeypatch.setattr(
        "tsexposure.report.write.folder_files", lambda *_: {"a/b": b"", "a/b/c": b""}
    )
    with pytest.raises(tx.OptionError, match="Cannot write"):
        report.write_folder(tmp_path / "new", fits([0]))
    assert list(tmp_path.iterdir()) == [mine]
    assert mine.read_text() == "mine"


def test_text_stays_text_in_latex():
    assert latex_text("[a] \\input{x} 5% <1 --b\n\nµg/m³") == (
        r"{[}a] \textbackslash{}input\{x\} 5\% \textless{}1 -{}-b $\mu$g/m$^3$"
    )
