"""Each place's exposure from a network, against one day and one place at a time."""

import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import DenseNetwork, shared, simulated_network
from tsexposure.exposure import rules

METHODS = ["kriging", "nearest", "idw", "mean"]


@pytest.fixture(scope="module")
def network():
    readings, sites, places, data = simulated_network(gaps=0.35)
    return readings[readings["pollutant"] == "x"], sites, places, data[["area", "date", "y"]]


def wide(assigned):
    return assigned.daily.pivot(index="date", columns="area", values="value")


def in_degrees(table):
    """Return the same points near 50 degrees north."""
    lat = 50 + table["y"] / 111.2
    lon = 10 + (table["x"] - 25) / 111.2 / np.cos(np.radians(lat))
    return table.drop(columns=["x", "y"]).assign(lon=lon, lat=lat)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("cells", "dense"), [(4_000_000, 30), (900, 0)])
def test_each_rule_equals_a_dense_version(network, monkeypatch, method, cells, dense):
    monkeypatch.setattr(rules, "_CELLS", cells)
    monkeypatch.setattr(rules, "_DENSE", dense)
    readings, sites, places, _ = network
    assigned, slow = (
        tx.assign_monitors(readings, sites, places, method=method),
        DenseNetwork(readings, sites),
    )
    assert "days on which under 3 monitors" in " ".join(assigned.notes)
    for area, *point in places.itertuples(index=False):
        assert_allclose(wide(assigned)[area], slow.at(point, method))
    held_out = assigned.error().held_out.set_index(["site", "date"])
    for site, *point in sites.itertuples(index=False):
        own = held_out.loc[site]
        assert_allclose(own["prediction"], slow.at(point, method)[own.index])
        assert_allclose(own["reading"], slow.wide[site].dropna())


@pytest.mark.parametrize("method", METHODS)
def test_sub_areas_are_weighted_by_their_people(network, method):
    readings, sites, places, _ = network
    parts = places.assign(area=list("uvwuvwuuv"), people=[1, 2, 3, 4, 0, 6, 7, 8, 9])
    found = tx.assign_monitors(readings, sites, parts, method=method, population="people")
    alone = wide(tx.assign_monitors(readings, sites, places, method=method))
    for area, own in parts.groupby("area"):
        assert_allclose(wide(found)[area], np.average(alone.iloc[:, own.index], 1, own["people"]))


def test_degrees_and_shapes_give_what_kilometres_do(network, tmp_path):
    readings, sites, places, _ = network
    wanted = wide(tx.assign_monitors(readings, sites, places))
    points = in_degrees(places)
    squares = shapely.buffer(shapely.points(points[["lon", "lat"]]), 0.01, cap_style="square")
    shapes = geopandas.GeoDataFrame(points[["area"]], geometry=squares, crs=4326)
    shapes.to_crs(32632).to_file(tmp_path / "places.gpkg")
    inside = readings.merge(in_degrees(sites))
    for own in (points, points.assign(lon=points["lon"] - 360), shapes, tmp_path / "places.gpkg"):
        assert_allclose(wide(tx.assign_monitors(inside, None, own)), wanted, atol=0.02)


@settings(max_examples=10)
@given(seed=st.integers(0, 99), scale=st.floats(0.001, 1000), shift=st.floats(-50, 50))
def test_the_rows_order_and_the_readings_units_change_nothing_else(network, seed, scale, shift):
    readings, sites, places, _ = network
    tables = (readings.assign(value=scale * (readings["value"] + shift)), sites, places)
    found = tx.assign_monitors(*(each.sample(frac=1, random_state=seed) for each in tables))
    assert_allclose(wide(found) / scale - shift, wide(tx.assign_monitors(readings, sites, places)))


def test_collocated_instruments_become_one_site(network):
    readings, sites, places, _ = network
    twin = readings[readings["site"] == "s0"]
    both = pd.concat(
        [
            readings.assign(value=readings["value"] - (readings["site"] == "s0")),
            twin.assign(site="twin", value=twin["value"] + 1),
        ]
    )
    found = tx.assign_monitors(
        both,
        pd.concat([sites, sites[:1].assign(site="twin")]),
        places,
        validate_on=["twin", "s1", "s2", "s3"],
    )
    assert "averaged into one site: s0 + twin" in " ".join(found.notes)
    assert found.sites["validated"].tolist() == [True] * 4 + [False] * 3
    assert_allclose(wide(found), wide(tx.assign_monitors(readings, sites, places)))


def swapped(table):
    return table.rename(columns={"lon": "lat", "lat": "lon"})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda r, s, p: (r, in_degrees(s), swapped(in_degrees(p))),
            "once longitude and latitude are swapped",
        ),
        (
            lambda r, s, p: (r, swapped(in_degrees(s).assign(lon=-120)), p),
            "row 1 has .* -120.*swapped",
        ),
        (
            lambda r, s, p: (r, in_degrees(s), p),
            "longitude and latitude, but the places have x and y",
        ),
        (lambda r, s, p: (r, s, p.assign(x=1000 * p["x"])), "a0 is .* km from the nearest"),
        (lambda r, s, p: (r, s[1:], p), "readings but no coordinates: s0"),
        (lambda r, s, p: (r, s.assign(x=s["x"].mask(s["site"] == "s2")), p), "no coordinates: s2"),
        (lambda r, s, p: (r, pd.concat([s, s[:1].assign(x=99)]), p), "different coordinates: s0"),
        (lambda r, s, p: (r, None, p), "readings have no coordinates"),
        (lambda r, s, p: (r, s, p.assign(y=p["y"].mask(p["area"] == "a4"))), "no coordinates: a4"),
        (
            lambda r, s, p: (r, s, p.assign(area=list("aabcdefgh"))),
            "different coordinates: a.*population=",
        ),
        (lambda r, s, p: (r, s, p.drop(columns="area")), "need a column that names them"),
        (lambda r, s, p: (r, s, p.drop(columns="x")), "need the columns lon and lat"),
        (lambda r, s, p: (r[r["site"] < "s3"], s, p), "needs 4 sites .* this has 3"),
        (lambda r, s, p: (r[r["date"] < "2020-01-25"], s, p), "No two sites report together"),
        (lambda r, s, p: (r.assign(value=5), s, p), "do not vary"),
        (lambda r, s, p: (r.assign(date=r["date"].dt.day_of_year), s, p), "calendar dates"),
    ],
)
def test_bad_input_is_refused_by_name(network, change, words):
    with pytest.raises(tx.DataError, match=words):
        tx.assign_monitors(*change(*network[:3]))


@pytest.mark.parametrize(
    ("chosen", "words"), [(["s1", "s9"], "names s9"), (["s1", "s2"], "2 sites")]
)
def test_the_sites_to_validate_on_must_be_there_and_enough(network, chosen, words):
    with pytest.raises(tx.DataError, match=words):
        tx.assign_monitors(*network[:3], validate_on=chosen)


def test_what_lies_far_away_is_named(network):
    readings, sites, places, _ = network
    with pytest.warns(tx.TsExposureWarning, match="far from every monitor.*: a3"):
        tx.assign_monitors(
            readings, sites, places.assign(x=places["x"].mask(places.index == 3, 400))
        )
    with pytest.warns(tx.TsExposureWarning, match="far from all the others: s2"):
        tx.assign_monitors(
            readings, sites.assign(x=sites["x"].mask(sites.index == 2, 4000)), places
        )


def test_joining_adds_the_days_that_each_series_lags_need(network):
    readings, sites, places, data = network
    assigned = tx.assign_monitors(readings, sites, places, method="idw")
    counts = data[(data["date"] > "2020-02") & (data["date"].dt.day % 10 > 2)]
    counts = pd.concat([counts.assign(age="old"), counts[::2].assign(age="young")])
    with pytest.raises(tx.DataError, match="more than once in area a0.*series="):
        tx.join_readings(counts, assigned, lag=2)
    joined = tx.join_readings(counts, assigned, lag=2, series="age")
    whole = pd.concat([assigned.daily.assign(age=age) for age in ("old", "young")])
    whole = whole.rename(columns={"value": "x"}).merge(counts, how="outer")
    options = {
        "exposure": "x",
        "series": ["area", "age"],
        "strata": "month",
        "lag": tx.MeanLag(0, 2),
    }
    ours, theirs = (tx.DailyCountModel("y ~ 1", each, **options).fit() for each in (joined, whole))
    assert (ours.nobs, ours.effect().se) == (theirs.nobs, pytest.approx(theirs.effect().se))
    again = tx.join_readings(counts, assigned.daily, lag=2, series="age")
    pd.testing.assert_frame_equal(again, joined)


def test_joining_names_the_areas_that_do_not_match(network):
    readings, sites, places, data = network
    assigned = tx.assign_monitors(readings, sites, places.assign(area=[f"0{n}" for n in range(9)]))
    counts = data.assign(area=data["area"].str[1].astype(int).replace(8, 77))
    with pytest.warns(tx.TsExposureWarning, match="not among the places.*: 77"):
        joined = tx.join_readings(counts, assigned)
    assert "These places match no counts: 08." in joined.attrs["notes"]
    assert joined.groupby("area")["x"].count().astype(bool).tolist() == [True] * 8 + [False]
    for table, words in (
        (data, "No area matches: the counts have a0"),
        (counts.assign(date=counts["date"] + pd.Timedelta(days=999)), "No day matches"),
        (counts[counts["date"].dt.day_of_week == 0], "a week apart.*date_marks='day'"),
    ):
        with pytest.raises(tx.DataError, match=words):
            tx.join_readings(table, assigned)


def test_it_is_stored_whole(network):
    assigned = tx.assign_monitors(*network[:3], method="nearest")
    again = pickle.loads(pickle.dumps(assigned))
    pd.testing.assert_frame_equal(again.daily, assigned.daily)
    assert again.error() == assigned.error() != tx.assign_monitors(*network[:3]).error()


def test_a_download_keeps_its_sites_coordinates(network, tmp_path):
    readings, sites, places, _ = network
    rows = readings.merge(in_degrees(sites))
    airdata = {
        "Date": rows["date"].dt.strftime("%m/%d/%Y"),
        "Site ID": rows["site"].str[1],
        "POC": 1,
        "Units": "ug/m3 LC",
    }
    airdata |= {
        "Daily Mean PM2.5 Concentration": rows["value"],
        "SITE_LATITUDE": rows["lat"],
        "SITE_LONGITUDE": rows["lon"],
    }
    pd.DataFrame(airdata).to_csv(tmp_path / "airdata.csv", index=False)
    found = tx.assign_monitors(tx.read_monitors(tmp_path / "airdata.csv"), None, in_degrees(places))
    assert_allclose(wide(found), wide(tx.assign_monitors(rows, None, in_degrees(places))))


@pytest.mark.parametrize(
    ("name", "lon", "lat"),
    [
        ("aqs_daily_88101_1999_king_county.csv", -122.3, 47.6),
        ("airdata_v1_pm25_cook_2009.csv", -87.7, 41.9),
        ("airdata_v3_pm25_houston_2023.csv", -95.4, 29.8),
        ("openaq_explorer_toronto_east_2025.csv", -79.3, 43.7),
        ("openaq_legacy_cardiff_2017.csv", -3.2, 51.5),
    ],
)
@pytest.mark.filterwarnings("ignore::tsexposure.TsExposureWarning")
def test_real_downloads_place_every_site(name, lon, lat):
    readings = tx.read_monitors(shared(f"monitors/{name}"), pollutant="all")
    found = [readings.attrs["coordinates"][site] for site in readings["site"].unique()]
    assert np.abs(np.subtract(found, [lon, lat])).max() < 1


def test_the_rows_for_a_lag_keep_what_describes_their_series_and_need_no_stratum(network):
    readings, sites, places, data = network
    counts = data[data["date"] >= "2020-02"].assign(
        north=lambda d: d["area"] < "a4", m=lambda d: d["date"].dt.month
    )
    joined = tx.join_readings(
        counts.set_index("date"), tx.assign_monitors(readings, sites, places), lag=1
    )
    assert joined[len(counts) :].count().to_dict() == {
        "date": 9,
        "area": 9,
        "y": 0,
        "north": 9,
        "m": 0,
        "x": 9,
    }
    by_column, by_calendar = (
        tx.DailyCountModel("y ~ 1", joined, exposure="x", series="area", strata=each, lag=1).fit()
        for each in ("m", "month")
    )
    assert by_column.effect().se == pytest.approx(by_calendar.effect().se)


def test_a_site_that_moves_in_its_download_loses_its_coordinates(network, tmp_path):
    readings, sites, places, _ = network
    rows = readings.merge(in_degrees(sites))
    rows["lon"] += 0.3 * ((rows["site"] == "s2") & (rows["date"] > "2020-05"))
    rows.to_csv(tmp_path / "sites.csv", index=False)
    with pytest.raises(tx.DataError, match="no coordinates: s2"):
        tx.assign_monitors(tx.read_monitors(tmp_path / "sites.csv"), None, in_degrees(places))


def test_a_star_names_sites_to_validate_on(network):
    assert tx.assign_monitors(*network[:3], validate_on="s*").sites["validated"].all()
