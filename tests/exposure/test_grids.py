"""Grids of three rows and four columns, whose means are worked by hand."""

import geopandas
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsexposure as tx
from tsexposure.exposure.grids import reader

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
# From south to north, and from west to east. The next day is 100 higher.
FIRST = np.array([[1.0, 2, 3, 4], [5, 6, 7, 8], [9, 10, 11, 12]])
VALUES = np.stack([FIRST, FIRST + 100])
LON, LAT, DAYS = np.arange(-1.5, 2), np.arange(59.5, 62), pd.date_range("2020-02-28", periods=2)
POINTS = pd.DataFrame({"area": ["p", "q"], "lon": [-1.2, 0.9], "lat": [59.1, 61.7]})
# It has half of the cell with 2, all of 3, a quarter of 6 and half of 7.
SHAPE = geopandas.GeoDataFrame({"area": ["s"]}, geometry=[shapely.box(-0.5, 59, 1, 60.5)], crs=4326)
SOUTH, MIDDLE = np.diff(np.sin(np.radians([59, 60, 61])))
MEAN = (SOUTH * (2 / 2 + 3) + MIDDLE * (6 / 4 + 7 / 2)) / (SOUTH * 1.5 + MIDDLE * 0.75)


def dataset(values=VALUES, times=DAYS, **attributes):
    pm = (("time", "lat", "lon"), values, attributes)
    return xr.Dataset({"pm": pm}, {"time": times, "lat": LAT, "lon": LON})


@pytest.fixture
def read(tmp_path):
    def values(data, places=POINTS, encoding=None, **options):
        data.to_netcdf(tmp_path / "grid.nc", encoding=encoding, engine="netcdf4")
        return tx.read_grid(tmp_path / "grid.nc", places, **options)

    return values


def geotiff(path, values=VALUES, west=-2, north=62, size=1, crs=4326, dates=DAYS, **options):
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    place = rasterio.Affine(size, 0, west, 0, -size, north)
    with rasterio.open(
        path, "w", "GTiff", **shape, crs=crs, transform=place, dtype=values.dtype, **options
    ) as file:
        file.write(values[:, ::-1])
        for band, day in enumerate(dates, 1):
            file.set_band_description(band, f"pm_{day:%Y%m%d}")
    return path


def wrapped(data):
    return data.assign_coords(lon=data["lon"] % 360)


def whole_world(data):
    return wrapped(data).reindex(lon=np.arange(0.5, 360), fill_value=1000.0)


def curvilinear(data):
    lon, lat = np.meshgrid(LON, LAT)
    own = data.rename(lat="row", lon="column").drop_vars(["row", "column"])
    return own.assign_coords(XLONG=(("row", "column"), lon), XLAT=(("row", "column"), lat))


LAYOUTS = {
    "plain": lambda data: data,
    "north first": lambda data: data.isel(lat=slice(None, None, -1)),
    "east first": lambda data: data.isel(lon=slice(None, None, -1)),
    "to 360": wrapped,
    "the world, to 360": whole_world,
    "time last": lambda data: data.transpose("lon", "lat", "time"),
    "one level": lambda data: data.expand_dims(level=[0]),
    "other names": lambda data: data.rename(lon="longitude", lat="latitude", time="valid_time"),
    "curvilinear": curvilinear,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_points_value_and_a_shapes_mean_are_those_worked_by_hand(read, layout, monkeypatch):
    monkeypatch.setattr(reader, "_PIECE", 1)
    data = LAYOUTS[layout](dataset())
    found = read(data)
    assert found.to_numpy().tolist() == [
        [day, area, value + 100 * later]
        for area, value in (("p", 1), ("q", 11))
        for later, day in enumerate(DAYS)
    ]
    near = 0.02 if layout == "curvilinear" else 1e-6
    for shape in (
        SHAPE,
        SHAPE.segmentize(0.02).to_frame("geometry").assign(area="s").to_crs(32631),
    ):
        assert_allclose(read(data, shape)["value"], [MEAN, MEAN + 100], atol=near)


def test_people_weigh_sub_areas_or_cells(read, tmp_path):
    halves = [shapely.box(-1, 59, 0, 60), shapely.box(0, 59, 2, 60)]
    parts = geopandas.GeoDataFrame({"area": "s", "people": [3, 1]}, geometry=halves, crs=4326)
    assert read(dataset(), parts)["value"][0] == pytest.approx(3)
    assert read(dataset(), parts, population="people")["value"][0] == pytest.approx(
        (3 * 2 + 3.5) / 4
    )
    points = POINTS.assign(area="s", people=[1, 4])
    assert read(dataset(), points, population="people")["value"][0] == pytest.approx((1 + 44) / 5)

    fine = np.zeros((1, 6, 8))
    fine[0, 0, 3], fine[0, 2, 4], fine[0, 0, 2], fine[0, 1, 5] = 10, 30, 500, -9
    path = geotiff(tmp_path / "fine.tif", fine, size=0.5, dates=[], nodata=-9)
    assert read(dataset(), SHAPE, population=path)["value"][0] == pytest.approx(
        (10 * 2 + 30 * 7) / 40
    )
    coarse = geotiff(
        tmp_path / "coarse.tif", np.array([[[0.0, 8], [0, 0]]]), north=63, size=2, dates=[]
    )
    east = (SOUTH * 3 + MIDDLE * 7 / 2) / (SOUTH + MIDDLE / 2)
    assert read(dataset(), SHAPE, population=str(coarse))["value"][0] == pytest.approx(east)


@pytest.mark.parametrize(
    ("packed", "attributes"),
    [
        (-1, {"_FillValue": np.int16(-1)}),
        (-2, {"missing_value": np.int16(-2)}),
        (netCDF4.default_fillvals["i2"], {}),
        (5000, {"valid_range": np.int16([-100, 4000])}),
        (-500, {"valid_min": np.int16(-100)}),
        (5000, {"valid_range": np.float32([0, 200])}),
    ],
)
def test_packed_values_are_scaled_and_missing_ones_count_for_nothing(read, packed, attributes):
    values = (10 * (VALUES - 5)).astype(np.int16)
    values[0, 0, 2] = values[1, 0, 0] = packed
    data = dataset(values, scale_factor=0.1, add_offset=5.0, **attributes)
    rest = (SOUTH * 2 / 2 + MIDDLE * (6 / 4 + 7 / 2)) / (SOUTH * 0.5 + MIDDLE * 0.75)
    assert_allclose(read(data, SHAPE)["value"], [rest, MEAN + 100])
    found = read(data)
    assert_allclose(found["value"], [1, 11, 111])
    assert "Left out 1 place-day with too few values of pm." in found.attrs["notes"]


@pytest.mark.parametrize(
    ("units", "values", "unit"),
    [
        ("K", VALUES + 273.15, "°C"),
        ("kg m**-3", VALUES / 1e9, "ug/m3"),
        ("µg m-3", VALUES, "ug/m3"),
        ("ug/m^3", VALUES, "ug/m3"),
        ("micrograms per cubic meter", VALUES, "ug/m3"),
        ("mol mol-1", VALUES / 1e9, "ppb"),
        ("%", VALUES, "%"),
    ],
)
def test_units_are_those_that_a_study_reports(read, units, values, unit):
    found = read(dataset(values, units=units))
    assert (found.attrs["unit"], found["value"][0]) == (unit, pytest.approx(1))


def hourly(start="2020-06-01", hours=72):
    return dataset(
        np.arange(hours)[:, None, None] + 0 * FIRST, pd.date_range(start, periods=hours, freq="h")
    )


@pytest.mark.parametrize(
    ("zone", "means"),
    [
        (None, [11.5, 35.5, 59.5]),
        ("America/Chicago", [16.5, 40.5, 62]),
        ("UTC-5", [16.5, 40.5, 62]),
        ("Asia/Tokyo", [26.5, 50.5]),
    ],
)
def test_hours_make_the_days_of_a_time_zone(read, zone, means):
    found = read(hourly(), POINTS[:1], timezone=zone)
    assert found["value"].tolist() == means
    assert found["date"].dt.day.tolist() == ([2, 3] if zone == "Asia/Tokyo" else [1, 2, 3])


def test_days_in_utc_far_from_greenwich_warn(read):
    with pytest.warns(tx.TsExposureWarning, match="about 6 hours from the places'.*timezone="):
        read(hourly().assign_coords(lon=LON + 270), POINTS.assign(lon=POINTS["lon"] - 90))


@pytest.mark.parametrize(
    ("numbers", "attributes", "first"),
    [
        ([0, 1], {"units": "days since 2020-02-28 00:00 +09:00"}, "2020-02-28"),
        ([12, 36], {"units": "hours since 2020-02-28"}, "2020-02-28"),
        ([1, 2], {"units": "days since 2020-02-28", "bounds": "edges"}, "2020-02-28"),
        ([59, 60], {"units": "days since 2020-01-01", "calendar": "noleap"}, "2020-03-01"),
    ],
)
def test_a_daily_step_has_its_own_date(read, numbers, attributes, first):
    data = dataset(times=("time", numbers, attributes)).assign(
        edges=(("time", "two"), [[0, 1], [1, 2]])
    )
    assert read(data)["date"][:2].tolist() == list(pd.date_range(first, periods=2))


@settings(max_examples=8)
@given(cut=st.integers(1, 71))
def test_files_may_be_split_at_any_hour(tmp_path_factory, cut):
    folder = tmp_path_factory.mktemp("grids")
    hourly().isel(time=slice(cut)).to_netcdf(folder / "b.nc")
    hourly().isel(time=slice(cut, None), lat=[2, 1, 0]).to_netcdf(folder / "a.nc")
    assert_allclose(tx.read_grid(folder, SHAPE)["value"], [11.5, 35.5, 59.5])


def test_geotiffs_have_their_dates_in_bands_or_in_names(tmp_path):
    whole = tx.read_grid(geotiff(tmp_path / "all.tif"), SHAPE)
    assert_allclose(whole["value"], [MEAN, MEAN + 100])
    paths = [
        geotiff(tmp_path / f"pm25_v2_{day:%Y-%m-%d}.tif", np.int16(2 * values[None]), dates=[])
        for day, values in zip(DAYS, VALUES, strict=True)
    ]
    for path in paths:
        with rasterio.open(path, "r+") as file:
            file.scales = [0.5]
    pd.testing.assert_frame_equal(tx.read_grid(paths, SHAPE), whole)


def test_a_projected_grid_takes_degrees_or_its_own_kilometres(read, tmp_path):
    crs, x, y = (
        pyproj.CRS(32631),
        500_000 + 1000 * np.arange(0.5, 4),
        6e6 + 1000 * np.arange(0.5, 3),
    )
    axes = {name: (name, own, {"units": "m"}) for name, own in (("x", x), ("y", y))}
    data = dataset(grid_mapping="crs").rename(lon="x", lat="y").assign_coords(axes)
    data["crs"] = (), 0, crs.to_cf()
    shape = SHAPE.set_geometry([shapely.box(501_500, 6e6, 503_000, 6_001_500)], crs=crs)
    path = geotiff(tmp_path / "utm.tif", west=500_000, north=6_003_000, size=1000, crs=32631)
    for found in (read(data, shape), read(data, shape.to_crs(4326)), tx.read_grid(path, shape)):
        assert found["value"][0] == pytest.approx((2 / 2 + 3 + 6 / 4 + 7 / 2) / 2.25, rel=1e-5)
    assert read(data, pd.DataFrame({"area": ["k"], "x": [502.2], "y": [6002.9]}))["value"][0] == 11
    with pytest.raises(tx.DataError, match="no named projection"):
        read(data.drop_vars("crs"))


def test_places_beyond_the_grid_or_over_water_are_named(read):
    with pytest.warns(tx.TsExposureWarning, match="outside the grid, and get no values: q"):
        assert set(read(dataset(), POINTS.assign(lon=[0, 9]))["area"]) == {"p"}
    with pytest.warns(tx.TsExposureWarning, match="partly outside the grid.*: s"):
        assert (
            read(dataset(), SHAPE.set_geometry([shapely.box(1, 59, 3, 60)], crs=4326))["value"][0]
            == 4
        )
    with pytest.warns(tx.TsExposureWarning, match="always missing.*: p"):
        read(dataset(np.where(FIRST == 1, np.nan, VALUES)))
    with pytest.warns(tx.TsExposureWarning, match="-9999.*code for no data"):
        coded = read(dataset(np.where(FIRST == 3, -9999, 10.0 + 0 * VALUES)), SHAPE)
    assert_allclose(coded["value"], 10)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (
            dataset(),
            {"places": POINTS.rename(columns={"lon": "lat", "lat": "lon"})},
            "p, q.*swapped",
        ),
        (
            dataset(),
            {"places": POINTS.rename(columns={"lon": "x", "lat": "y"})},
            "places have x and y",
        ),
        (dataset().assign(temp=lambda d: d["pm"]), {}, "Choose a variable.*pm, temp"),
        (dataset(), {"variable": "no2"}, "no variable 'no2'.*It has: pm"),
        (dataset().expand_dims(level=[0, 1]), {}, "2 values of 'level'"),
        (dataset().drop_vars(["lon", "lat"]), {}, "no longitude and latitude"),
        (dataset().isel(time=0, drop=True), {}, "no dates"),
        (dataset(times=DAYS[[0, 0]]), {}, "2020-02-28T00:00:00 comes twice"),
        (
            dataset(VALUES[[0, 1, 1]], pd.date_range("2020", periods=3, freq="MS")),
            {},
            "a month or more",
        ),
        (
            dataset(
                times=("time", [58, 59], {"units": "days since 2020-01-01", "calendar": "360_day"})
            ),
            {},
            "usual calendar",
        ),
        (hourly(hours=5), {}, "whole day"),
        (hourly(), {"timezone": -5}, "no time zone"),
        (dataset(times=("time", [0, 1], {"units": "hours"})), {}, "no dates, which need units"),
        (
            dataset(),
            {
                "places": pd.concat(
                    [SHAPE, SHAPE.set_geometry([shapely.Point(0, 60)], crs=4326).assign(area="dot")]
                )
            },
            "no area: dot",
        ),
        (
            curvilinear(dataset()),
            {"places": POINTS.assign(lon=POINTS["lon"] + 180, lat=-POINTS["lat"])},
            "outside the grid",
        ),
        (hourly(), {"timezone": "Nowhere"}, "no time zone"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, data, options, words):
    with pytest.raises(tx.TsExposureError, match=words):
        read(data, **options)


def test_a_file_that_is_no_grid_is_refused(tmp_path):
    (tmp_path / "text.nc").write_text("date,value")
    for name, words in (("text.nc", "Cannot read text.nc"), ("absent.nc", "no such file")):
        with pytest.raises(tx.DataError, match=words):
            tx.read_grid(tmp_path / name, POINTS)


def test_a_forecast_is_dated_by_when_it_is_for(read):
    data = dataset(times=DAYS - pd.Timedelta(days=1)).expand_dims(lead=[24])
    found = read(data.assign_coords(valid_time=(("time", "lead"), DAYS.to_numpy()[:, None])))
    assert found["date"][:2].tolist() == list(DAYS)


def test_steps_that_are_not_days_or_not_alike_are_told(read, tmp_path):
    with pytest.warns(tx.TsExposureWarning, match="8 days or more apart"):
        read(dataset(times=pd.date_range("2020", periods=2, freq="8D")))
    dataset().isel(time=0, drop=True).to_netcdf(tmp_path / "pm.201901-201912.nc")
    with pytest.raises(tx.DataError, match="no dates"):
        tx.read_grid(tmp_path / "pm.201901-201912.nc", POINTS)
    (folder := tmp_path / "years" / "2021").mkdir(parents=True)
    hourly().to_netcdf(folder.parent / "a.nc")
    hourly("2021-06-01").isel(time=slice(None, None, 3)).to_netcdf(folder / "b.nc")
    with pytest.raises(tx.DataError, match="different steps: 3 h in b.nc, 1 h in a.nc"):
        tx.read_grid(folder.parent, POINTS)


def test_a_mended_shape_and_one_across_180_degrees_have_their_means(read):
    stray = shapely.GeometryCollection([SHAPE.geometry[0], shapely.LineString([(1, 59), (2, 61)])])
    assert read(dataset(), SHAPE.set_geometry([stray], crs=4326))["value"][0] == pytest.approx(MEAN)
    halves = shapely.MultiPolygon(
        [shapely.box(179.5, 59, 180, 60.5), shapely.box(-180, 59, -179, 60.5)]
    )
    far = dataset().assign_coords(lon=LON + 180)
    assert read(far, SHAPE.set_geometry([halves], crs=4326))["value"][0] == pytest.approx(MEAN)


def test_a_grid_of_people_must_cover_the_shape_and_have_one_layer(read, tmp_path):
    part = geotiff(tmp_path / "part.tif", np.ones((1, 4, 4)), north=61, size=0.5, dates=[])
    with pytest.warns(tx.TsExposureWarning, match="partly outside the grid or that of the people"):
        read(dataset(), SHAPE, population=part)
    with pytest.raises(tx.DataError, match="2 layers"):
        read(dataset(), SHAPE, population=geotiff(tmp_path / "two.tif"))
