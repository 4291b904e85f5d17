"""The correction by held-out monitors, against dense algebra and known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tsexposure as tx
from tests.support import DenseNetwork, simulated_network
from tsexposure.series.stacked import pieces

KEYS = {"month-weekday": "%Y %m %a", "month": "%Y %m", None: ""}
pytestmark = pytest.mark.filterwarnings("ignore:The places are usually", "ignore:Held out, the")


@pytest.fixture(autouse=True)
def several_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_ROWS", 400)
    monkeypatch.setattr(pieces, "_MOST_PIECE_ROWS", 400)


@pytest.fixture(scope="module")
def network():
    readings, sites, places, data = simulated_network(seed=3)
    return readings, sites, places, data.sample(frac=0.93, random_state=0).sort_index()


def model(
    network, method="nearest", names=("x",), lags=0, assign=None, formula="y ~ temp", **options
):
    readings, sites, places, data = network
    each = {
        n: tx.assign_monitors(readings, sites, places, method=method, pollutant=n, **assign or {})
        for n in names
    }
    table = tx.join_readings(data.drop(columns=list(names)), list(each.values()), lag=lags)
    usual = {"exposure": list(names), "series": "area", "strata": "month-weekday"}
    usual |= {
        "lag": tx.DistributedLag(0, lags) if lags else 0,
        "error": {n: own.error() for n, own in each.items()},
    }
    return tx.DailyCountModel(formula, table, **usual | options)


def lagged(series, dates, lags):
    return [series.reindex(dates - pd.Timedelta(days=k)).to_numpy() for k in range(lags + 1)]


def sums(rows, strata, other):
    """Return each unit's sums of w g h' and of w g times the other columns."""
    dummies = pd.get_dummies(rows["unit"] + rows["date"].dt.strftime(KEYS[strata]))
    design, root = (
        np.column_stack([dummies, rows["temp"]]).astype(float),
        np.sqrt(rows[["w"]].values),
    )
    h = np.stack(rows["h"])
    g = h - design @ np.linalg.lstsq(root * design, root * h, rcond=None)[0]
    units = [rows["unit"].to_numpy() == each for each in rows["unit"].unique()]
    return [
        np.array([(root**2 * g)[u].T @ np.stack(rows[name])[u] for u in units])
        for name in ("h", *other)
    ]


def effective(gh):
    shares = np.trace(np.linalg.inv(gh.sum(axis=0)) @ gh, axis1=1, axis2=2)
    return shares.sum() ** 2 / np.sum(shares**2)


def dense(network, method, lags, strata, validate_on=None):
    """Return Lambda, the Lambda_j, m and a."""
    readings, sites, places, data = network
    slow = DenseNetwork(readings[readings["pollutant"] == "x"], sites)

    def with_columns(rows, point):
        for name, rule in (("h", method), ("k", "kriging")):
            rows[name] = list(np.transpose(lagged(slow.at(point, rule), rows["date"], lags)))
        return rows[~np.isnan(np.stack(rows["h"])).any(axis=1)]

    areas = pd.concat(
        with_columns(data[data["area"] == area].assign(unit=area), point)
        for area, *point in places.itertuples(index=False)
    )
    areas["w"] = areas.groupby(["area", areas["date"].dt.strftime(KEYS[strata])])["y"].transform(
        "mean"
    )
    areas, monitors = areas[areas["w"] > 0], []
    for site, *point in sites[sites["site"].isin(validate_on or sites["site"])].itertuples(
        index=False
    ):
        apart = np.linalg.norm(places.set_index("area").loc[areas["area"]] - point, axis=1)
        rows = (
            areas.iloc[np.argsort(apart, kind="stable")].drop_duplicates("date").assign(unit=site)
        )
        rows["w"] = rows["date"].map(areas.groupby("date")["w"].sum())
        rows["own"] = list(np.transpose(lagged(slow.wide[site], rows["date"], lags)))
        monitors.append(
            with_columns(rows[~np.isnan(np.stack(rows["own"])).any(axis=1)].copy(), point)
        )
    of_areas, gk = sums(areas, strata, ["k"])
    carry = np.linalg.solve(of_areas.sum(axis=0), gk.sum(axis=0))
    gh, gk, gy = sums(pd.concat(monitors), strata, ["k", "own"])
    without = carry @ np.linalg.solve(gk.sum(axis=0) - gk, gy.sum(axis=0) - gy)
    return (
        carry @ np.linalg.solve(gk.sum(axis=0), gy.sum(axis=0)),
        without,
        effective(gh),
        effective(of_areas),
    )


@pytest.mark.parametrize(
    ("method", "lags", "strata", "validate_on"),
    [
        ("nearest", 2, "month-weekday", None),
        ("kriging", 1, "month", ["s0", "s2", "s3", "s5", "s6"]),
        ("idw", 1, None, None),
        ("mean", 0, "month-weekday", None),
    ],
)
@pytest.mark.filterwarnings("ignore:In strata this long")
def test_the_matrix_and_its_variance_equal_a_dense_version(
    network, method, lags, strata, validate_on
):
    own = model(network, method, lags=lags, strata=strata, assign={"validate_on": validate_on})
    result, plain, size = own.fit(), own.with_error(0).fit(), lags + 1
    matrix, without, m, a = dense(network, method, lags, strata, validate_on)
    inverse, n = np.linalg.inv(matrix), len(without)
    beta = inverse @ plain.params.iloc[-size:]
    assert_allclose(result.params.iloc[-size:], beta, rtol=1e-7)
    d = (without - without.mean(axis=0)) @ beta @ inverse.T
    added = (1 + m / a) * (n - 1) / n * d.T @ d
    plain, result = (each.with_cov("series") for each in (plain, result))
    counts = inverse @ plain.cov_params().values[-size:, -size:] @ inverse.T
    assert_allclose(result.cov_params().values[-size:, -size:], counts + added, rtol=1e-6)
    share = result.recovered().iloc[0]
    assert (share["share"], share["monitors"]) == (pytest.approx(matrix.sum() / size), n)

    # The quasi-Poisson part is normal, which leaves one t to check.
    plain, result, t = plain.with_cov("model"), result.with_cov("model"), stats.t.ppf(0.975, m - 1)
    variance, effect = plain.cov_params().values[-size:, -size:], result.effect(1)
    if lags:
        x = inverse.sum(axis=0)
        margin = np.sqrt(1.959964**2 * x @ variance @ x + t**2 * added.sum())
        limits = beta.sum() + np.array([-margin, margin])
    else:
        u, big_a, big_b = (
            plain.params.iloc[-1],
            1.959964**2 * variance.item(),
            t**2 * added.item() / beta.item() ** 2,
        )
        root = np.sqrt(big_a * (1 - big_b) + big_b * u**2)
        limits = (u + np.array([-root, root])) / ((1 - big_b) * matrix.item())
        assert_allclose(result.conf_int().iloc[-1], limits, rtol=1e-6)
    assert_allclose(np.log([effect.lower, effect.upper]), limits, rtol=1e-6)


@pytest.mark.parametrize("lags", [0, 2])
def test_an_interval_touches_no_effect_at_its_own_p_value(network, lags):
    readings, sites, places, data = network
    result = model((readings, sites, places, data[data["area"] < "a2"]), lags=lags).fit()
    pvalue = result.effect().pvalue
    assert result.effect(level=1 - pvalue).lower == pytest.approx(1, abs=1e-6)
    assert result.conf_int(result.pvalues.iloc[-1]).iloc[-1].abs().min() < 1e-7


def test_a_level_that_the_monitors_cannot_bound_has_no_limits(network):
    effect = model(network).fit().effect(level=1 - 1e-9)
    assert (effect.lower, effect.upper) == (0, np.inf)


@pytest.fixture(scope="module")
def large():
    """Counts without noise, in enough places for the monitors to stand for them."""
    readings, sites, places, data = simulated_network(40, 40, 400, seed=1)
    return (
        readings,
        sites,
        places,
        data.assign(
            y=data["mean"],
            late=data["date"].dt.day > 15,
            odd=data["area"].str[-1].isin(list("135")),
        ),
    )


@pytest.fixture
def few_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_ROWS", 6000)
    monkeypatch.setattr(pieces, "_MOST_PIECE_ROWS", 6000)


@pytest.mark.usefixtures("few_pieces")
@pytest.mark.parametrize(
    "options",
    [{}, {"lags": 2}, {"modifier": "late"}, {"modifier": "odd"}, {"shape": tx.Spline(3)}],
    ids=str,
)
def test_a_known_effect_is_recovered(large, options):
    own = model(large, **options)
    asked = {"at": 34, "reference": 26} if "shape" in options else {"per": 8}
    plain, corrected = (
        each.fit().effects(**asked)["estimate"] / 0.16 for each in (own.with_error(0), own)
    )
    assert (plain < 0.85).all()
    assert (abs(corrected - 1) < (1 - plain) / 4).all()


@pytest.mark.usefixtures("few_pieces")
@pytest.mark.parametrize("gas", ["at the same sites", "at other sites"])
def test_a_harmless_pollutant_gives_back_what_it_took(large, gas):
    readings, *rest = large
    if gas == "at other sites":
        first = readings["site"].str[-1].isin(list("0123"))
        readings = readings[
            (readings["pollutant"] == "x") & ~readings["site"].str.endswith("0")
            | (readings["pollutant"] == "gas") & first
        ]
    own = model((readings, *rest), names=("x", "gas"))
    plain, corrected = (each.fit().params.iloc[-2:] / 0.02 for each in (own.with_error(0), own))
    assert np.abs(corrected - [1, 0]).sum() < np.abs(plain - [1, 0]).sum() / 3


def test_a_pollutant_that_is_taken_as_exact_is_treated_as_a_confounder_and_warns(network):
    with pytest.warns(tx.TsExposureWarning, match="No error was measured for gas"):
        result = model(network, "kriging", exposure=["x", "gas"]).fit()
    adjusted = model(network, "kriging", formula="y ~ temp + gas").fit()
    assert result.effect(exposure="x").estimate == pytest.approx(adjusted.effect().estimate)


@pytest.mark.usefixtures("few_pieces")
@pytest.mark.parametrize("method", ["kriging", "nearest"])
def test_attributable_cases_are_those_of_the_true_levels(large, method):
    data = large[3]
    for reference in (0, 38):
        true = data["y"] @ -np.expm1(-0.02 * np.maximum(data["x"] - reference, 0))
        found = model(large, method).fit().attributable(reference)
        assert found.cases == pytest.approx(true, rel=0.15 if reference else 0.04)
        assert found.cases_lower < true < found.cases_upper


@pytest.mark.parametrize("own_places", [False, True])
def test_matched_sets_are_corrected_as_their_areas_are(own_places):
    readings, sites, places, data = simulated_network(days=182, seed=3, gaps=0)
    data = data[data["date"].between("2020-02-01", "2020-06-30")].assign(y=lambda d: d["y"] // 4)
    data = data.assign(temp=data.groupby("date")["temp"].transform("mean"))
    areas = model((readings, sites, places, data), lags=1, family="poisson").fit("model")
    events = (
        data.loc[data.index.repeat(data["y"]), ["area", "date"]]
        .rename_axis("row")
        .reset_index(drop=True)
    )
    events["patient"], by = events.index, "patient" if own_places else "area"
    assigned = tx.assign_monitors(
        readings, sites, events.merge(places), series=by, method="nearest", pollutant="x"
    )
    sets = tx.join_readings(
        tx.matched_days(events).merge(data[["area", "date", "temp"]]), assigned, lag=1
    )
    matched = tx.DailyCountModel(
        "case ~ temp",
        sets,
        exposure="x",
        series="set",
        lag=tx.DistributedLag(0, 1),
        family="poisson",
        error=assigned.error(),
    ).fit("model")
    assert_allclose(matched.params, areas.params, rtol=1e-6)
    assert_allclose(matched.conf_int(), areas.conf_int(), rtol=1e-6)  # so one home is one location


def test_sub_areas_at_one_point_change_nothing_and_at_several_count_as_more_locations(network):
    readings, sites, places, data = network

    def fit(shift):
        parts = pd.concat([places, places.assign(x=places["x"] + shift)]).assign(people=1)
        return model((readings, sites, parts, data), "idw", assign={"population": "people"}).fit()

    whole, same, apart = model(network, "idw").fit(), fit(0), fit(1e-6)
    assert_allclose(same.bse, whole.bse)
    assert_allclose(apart.params, whole.params, rtol=1e-5)
    _, _, m, a = dense(network, "idw", 0, "month-weekday")
    widths = [np.ptp(each.recovered().loc[0, ["lower", "upper"]]) for each in (apart, whole)]
    assert widths[0] / widths[1] == pytest.approx(np.sqrt((1 + m / 2 / a) / (1 + m / a)), rel=1e-4)


def test_a_folder_threads_lags_in_columns_and_storage_give_the_same(network, tmp_path):
    own = model(network, lags=1)
    result, data = own.fit(), own.data
    for area, part in data.groupby(data["area"] < "a4"):
        part.to_parquet(tmp_path / f"{area}.parquet")
    options = {
        "exposure": "x",
        "series": "area",
        "strata": "month-weekday",
        "lag": own.lag,
        "error": own.error,
    }
    before = data.assign(date=data["date"] + pd.Timedelta(days=1))[["area", "date", "x"]]
    columns = data.merge(before.rename(columns={"x": "x_1"}), how="left")
    stored = pickle.loads(pickle.dumps(result))
    for other in (
        tx.DailyCountModel("y ~ temp", tmp_path, **options).fit(jobs=2),
        tx.DailyCountModel("y ~ temp", columns, lag_columns="{column}_{lag}", **options).fit(),
        stored,
        stored.with_cov("month"),
    ):
        assert_allclose(other.conf_int(), result.conf_int(), rtol=1e-6)
        pd.testing.assert_frame_equal(other.recovered(), result.recovered())
    assert stored.summary() == result.summary()
    assert_allclose(result.predict(data)[result.fittedvalues.index], result.fittedvalues)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda d: d.assign(x=d["x"] / 10), {}, "not the exposure that this error is of: 2020"),
        (
            lambda d: d.assign(area=d["area"].replace("a1", "zz")),
            {},
            "not among the error's places: zz",
        ),
        (
            lambda d: d.rename(columns={"area": "zone"}),
            {"series": "zone"},
            "lacks the column 'area'",
        ),
        (lambda d: d[d["area"] == "a1"], {"series": None}, "give series="),
        (lambda d: d.drop(columns="date"), {"strata": None}, "needs the rows' calendar dates"),
    ],
)
def test_an_error_is_refused_for_another_table(network, change, options, words):
    own = model(network)
    usual = {"exposure": "x", "series": "area", "strata": "month", "error": own.error}
    with pytest.raises(tx.TsExposureError, match=words):
        tx.DailyCountModel("y ~ 1", change(own.data), **usual | options)


def test_an_assumed_error_cannot_stand_beside_a_measured_one(network):
    with pytest.raises(tx.OptionError, match="no error .* can be assumed"):
        model(network, names=("x", "gas")).with_error({"gas": tx.MonitorError(0.1)})


def test_monitors_that_share_too_little_are_warned_of_and_then_refused():
    with pytest.warns(tx.TsExposureWarning, match="median correlation of only 0.[3-6]"):
        model(simulated_network(12, own=1.7), "kriging").fit()
    own = model(simulated_network(own=6, seed=1))
    with pytest.raises(tx.ErrorFractionError, match="monitors cannot correct x"):
        own.fit()
    table = own.sensitivity([0, own.error])
    assert table["nobs"].astype(bool).tolist() == [True, False]


def test_sites_that_sample_every_third_day_serve_one_lag(network):
    readings, *rest = network
    sampled = readings["date"].dt.day_of_year % 3 == 0
    sparse = readings[sampled | (readings["site"] < "s3")], *rest
    with pytest.raises(tx.ErrorFractionError, match="there are 3. Sites that sample"):
        model(sparse, lags=1, strata="month").fit()
    assert model(sparse, strata="month").fit().recovered()["monitors"].item() == 7


def test_places_further_from_the_monitors_than_those_are_from_each_other_warn(network):
    readings, sites, places, data = network
    with pytest.warns(tx.TsExposureWarning, match="places are usually .* km from a monitor"):
        result = model((readings, sites, places.assign(x=places["x"] + 30), data)).fit()
    assert "With only 7 monitors" in " ".join(result.notes)


def test_tables_take_it_and_pooling_says_that_regions_share_it(network):
    own = model(network, names=("x", "gas"))
    options = {"series": "area", "strata": "month-weekday"}
    data = own.data.assign(north=own.data["area"] < "a4")
    found = tx.compare(
        "y ~ temp", data, exposures=["x", "gas"], adjusted=True, errors=[0, own.errors], **options
    )
    rows = pickle.loads(pickle.dumps(found)).table.set_index(["exposure", "adjusted_for", "error"])
    label = "error measured by the network"
    assert rows.loc[("x", "gas", label), "upper"] == pytest.approx(
        own.fit().effect(exposure="x").upper
    )
    assert rows.loc[("x", "", label), "lower"] == pytest.approx(model(network).fit().effect().lower)
    regions = tx.fit_many(
        "y ~ temp", data, by="north", exposure="x", error=own.errors["x"], **options
    )
    with pytest.warns(tx.TsExposureWarning, match="same monitors.*too narrow"):
        tx.pool(regions)


def modelled(network, seen=0.0, seed=0):
    """Return a model's predictions at the sites and in the areas. It overstates every change."""
    readings, sites, _, data = network
    rng, own = np.random.default_rng(seed), readings[readings["pollutant"] == "x"]
    shared = data.groupby("date")["x"].mean()

    def predict(table, true, seen):
        base = (1 - seen) * table["date"].map(shared) + seen * true
        return 1.3 * base - 9 + rng.normal(0, 2, len(table))

    pairs = own.assign(reading=own["value"], prediction=predict(own, own["value"], seen))
    return pairs.merge(sites), data.assign(x=predict(data, data["x"], 0))


@pytest.mark.usefixtures("few_pieces")
@pytest.mark.parametrize("located", [True, False])
def test_a_validation_corrects_a_modelled_exposure(large, located):
    pairs, data = modelled(large)
    data["y"] /= np.exp(0.03 * data["temp"])
    error = tx.Validation(pairs, places=large[2] if located else None)
    own = tx.DailyCountModel(
        "y ~ 1", data, exposure="x", series="area", strata="month-weekday", error=error
    )
    result = pickle.loads(pickle.dumps(own)).fit()
    assert own.with_error(0).fit().effect(1).estimate < 0.015
    assert result.effect(1).estimate == pytest.approx(0.02, rel=0.04)
    assert ("no places=" in " ".join(result.notes)) != located


def test_a_validation_is_a_regression_of_readings_on_predictions(network):
    pairs, data = modelled(network)
    data = data.assign(temp=data["temp"] + 50 * (data["area"] == "a0"))
    result = tx.DailyCountModel(
        "y ~ temp", data, exposure="x", series="area", strata="month", error=tx.Validation(pairs)
    ).fit()
    w = data.groupby(["area", data["date"].dt.month])["y"].transform("mean")
    by_day = pd.DataFrame({"w": w, "temp": w * data["temp"]}).groupby(data["date"]).sum()
    rows = pairs.join(by_day.assign(temp=by_day["temp"] / by_day["w"]), "date", how="inner")
    rows = rows.assign(
        unit=rows["site"], h=list(rows[["prediction"]].values), own=list(rows[["reading"]].values)
    )
    gh, gy = sums(rows, "month", ["own"])
    assert result.recovered()["share"].item() == pytest.approx(gy.sum() / gh.sum())


def test_predictions_that_have_seen_their_monitor_or_are_in_other_units_warn(large):
    assert tx.Validation(modelled(large)[0]).own_share < 0.1
    pairs, data = modelled(large, seen=0.7)
    with pytest.warns(tx.TsExposureWarning, match="look in-sample"):
        error = tx.Validation(pairs)
    with pytest.warns(tx.TsExposureWarning, match="look in-sample"):
        tx.DailyCountModel(
            "y ~ 1", data[:2000], exposure="x", series="area", strata="month", error=error
        ).fit()
    honest = modelled(large)[0]
    with pytest.warns(tx.TsExposureWarning, match="2 times the readings. Are both in the same"):
        tx.Validation(honest.assign(prediction=2 * honest["prediction"]))


@pytest.mark.usefixtures("few_pieces")
def test_each_group_gets_its_own_shortfall_of_attributable_cases(large):
    readings, sites, places, data = large
    readings = readings.assign(value=readings["value"] + 14 * (readings["date"].dt.month < 7))
    data = data.assign(high=data["date"].dt.month < 7)
    data["x"] += 14 * data["high"]
    result = model((readings, sites, places, data), "kriging", modifier="high").fit()
    for group, own in data.groupby("high"):
        true = own["y"] @ -np.expm1(-0.02 * np.maximum(own["x"] - 42, 0))
        found = result.attributable(42, group=group)
        assert found.cases_lower < true < found.cases_upper


@pytest.mark.parametrize("groups", ["places", "ages"])
def test_groups_share_the_areas_variance_only_if_they_share_their_places(network, groups):
    readings, sites, places, data = network
    data = data.assign(y=1e5 * data["mean"], group=data["area"] < "a3", unit=data["area"])
    if groups == "ages":
        data = pd.concat(
            data.assign(group=each, unit=data["area"] + str(each)) for each in (False, True)
        )
    options = {"formula": "y ~ 1", "series": "unit", "family": "poisson"}
    data["y"] /= np.exp(0.03 * data["temp"])
    both = model((readings, sites, places, data), "kriging", modifier="group", **options)
    result = both.fit("model")
    for group, own in data.groupby("group"):
        alone = model((readings, sites, places, own), "kriging", **options).fit("model")
        assert result.effect(group=group).se == pytest.approx(alone.effect().se, rel=0.1)
    cov = result.cov_params().to_numpy()
    correlation = cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
    assert correlation > 0.99 if groups == "ages" else 0.2 < correlation < 0.6
    table = tx.compare(
        "y ~ 1",
        both.data,
        exposures="x",
        subgroup="group",
        errors=both.error,
        series="unit",
        strata="month-weekday",
        family="poisson",
        cov_type="model",
    )
    assert table.differences["pvalue"].item() == pytest.approx(
        result.modification().pvalue, abs=0.05
    )


def test_the_units_of_coordinates_and_of_confounders_change_nothing(network):
    readings, sites, places, data = network
    data = data.assign(big=1000 * data["gas"])
    small = [each.assign(x=each["x"] / 1000, y=each["y"] / 1000) for each in (sites, places)]
    ours = model(
        (readings, *small, data.assign(temp=1e-9 * data["temp"])), formula="y ~ temp + big"
    ).fit()
    theirs = model((readings, sites, places, data), formula="y ~ temp + big").fit()
    assert_allclose(ours.conf_int().iloc[-1], theirs.conf_int().iloc[-1], rtol=1e-6)


@pytest.mark.usefixtures("no_pictures")
def test_a_plot_of_the_sensitivity_has_the_measured_error_too(network):
    own = model(network)
    table = own.sensitivity([0, own.error])
    ax = tx.report.plot_sensitivity(table)
    assert [each.get_text() for each in ax.get_xticklabels()] == ["0", "Measured"]
    assert_allclose(ax.containers[0][0].get_ydata().astype(float), table["ratio"])
