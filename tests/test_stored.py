"""What users have pickled opens, wherever its class lives now."""

import pickle
from dataclasses import replace
from unittest import mock

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.reference.freeze_objects import (
    comparison,
    comparison_of_curves,
    days,
    defaults,
    nested,
    network,
    objects,
    smooths,
    stacked,
)
from tests.support import REFERENCE
from tsexposure.core.covariance import Covariance


def before_format_4():
    """Calibrated fits then added their two variances under every covariance."""
    return mock.patch.object(Covariance, "is_sandwich", False)


def assert_same_but_for_later_notes(old, new):
    """Format 9 added notes on a pooling's variances and on its shared error."""
    later = ("at its boundary", "share one assumption")
    was, now = ([n for n in each.notes if not any(w in n for w in later)] for each in (old, new))
    assert was == now
    assert (
        old.summary().partition("Notes:")[0].strip() == new.summary().partition("Notes:")[0].strip()
    )


@pytest.fixture(scope="module", autouse=True)
def without_the_later_warning():
    """Before format 9, a pooling of these short series did not warn that they are spiky."""
    with mock.patch("tsexposure.pooling.pool.spiky_warnings", return_value=[]):
        yield


@pytest.fixture(scope="module")
def made():
    with before_format_4():
        earlier = pickle.loads(pickle.dumps(objects()))  # which works out every covariance
    return {"earlier": earlier, "today": objects()}


@pytest.fixture(
    params=["now", "format 1", "format 2", "format 3", "format 4", "format 5", "format 6"]
)
def version(request):
    return request.param


@pytest.fixture
def fresh(version, made):
    return made["today" if version in ("now", "format 4", "format 5", "format 6") else "earlier"]


@pytest.fixture
def opened(version, fresh):
    if version == "now":
        return pickle.loads(pickle.dumps(fresh))
    name = f"objects-{version.replace(' ', '-')}.pickle"
    return pickle.loads((REFERENCE / name).read_bytes())


def test_settings_open_equal(opened, fresh):
    for name in ("error", "personal", "mean lag", "distributed lag"):
        assert opened[name] == fresh[name]
        assert repr(opened[name]) == repr(fresh[name])
    assert opened["refusal"].largest == 0.25


def test_estimates_open_whole(opened, fresh):
    for name in ("effect", "attributable"):
        assert str(opened[name]) == str(fresh[name])
    assert opened["summary"].as_text().startswith("Daily count model")
    assert_allclose(opened["model"].fit().bse, fresh["result"].bse, rtol=1e-6)
    assert_allclose(opened["result"].cov_params(), fresh["result"].cov_params(), rtol=1e-5)
    assert_allclose(opened["result"].predict(days()), fresh["result"].fittedvalues)
    assert_allclose(opened["cities"].tidy()["se"], fresh["cities"].tidy()["se"], rtol=1e-6)
    assert_same_but_for_later_notes(opened["pooled"], fresh["pooled"])


@pytest.mark.parametrize(
    "version", ["now", "format 2", "format 3", "format 4", "format 5", "format 6"], indirect=True
)
def test_a_calibrated_fit_opens_whole(opened, fresh, made):
    old, new = opened["calibrated"], fresh["calibrated"]
    assert old.model.error == new.model.error
    assert str(old.effect()) == str(new.effect())
    assert old.with_cov("weave").effect().se == pytest.approx(old.effect().se)
    again = pickle.loads(pickle.dumps(old.with_cov("model"))).with_cov("weave")
    assert_allclose(again.cov_params(), old.cov_params(), rtol=1e-5)
    assert_allclose(old.model.fit().bse, made["today"]["calibrated"].bse, rtol=1e-6)
    assert old.se_nuisance == pytest.approx(new.se_nuisance)
    assert_allclose(old.predict(days())[1:], old.fittedvalues)


@pytest.mark.parametrize(
    "version", ["now", "format 3", "format 4", "format 5", "format 6"], indirect=True
)
def test_several_terms_and_their_pooling_open_whole(opened, fresh, made):
    assert opened["shapes"] == fresh["shapes"]
    for name in ("joint effect", "test"):
        assert str(opened[name]) == str(fresh[name])
    for name in ("several terms", "pooled curve", "pooled coefficients"):
        assert_same_but_for_later_notes(opened[name], fresh[name])
    old = opened["several terms"]
    assert_allclose(old.with_cov("weave").bse, old.bse, rtol=1e-6)
    assert_allclose(old.model.fit().bse, made["today"]["several terms"].bse, rtol=1e-6)
    assert_allclose(old.predict()[3:], old.fittedvalues)
    assert_allclose(
        opened["pooled curve"].curve(lag=1), fresh["pooled curve"].curve(lag=1), atol=1e-9
    )


@pytest.mark.parametrize("version", ["format 1", "format 2"], indirect=True)
def test_an_earlier_result_gives_what_it_can_of_a_curve(opened, fresh):
    old, new = opened["result"], fresh["result"]
    assert str(old.effect("iqr")) == str(new.effect("iqr"))
    assert old.se_nuisance == pytest.approx(new.se_nuisance, rel=1e-4)
    assert_allclose(old.curve([20, 40], 30), new.curve([20, 40], 30), rtol=1e-6)
    assert str(tx.pool(opened["cities"]).effect()) == str(fresh["pooled"].effect())
    with pytest.raises(tx.OptionError, match="give reference="):
        old.curve()


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas cannot open a later pandas' pickles")
def test_objects_with_tables_open_whole(opened, fresh):
    old, new = (pickle.loads(each["with tables"]) for each in (opened, fresh))
    assert_allclose(old["diagnostics"].counts, new["diagnostics"].counts, rtol=1e-5)
    assert_allclose(old["diagnostics"].exposure, new["diagnostics"].exposure, 1e-5, 1e-12)
    assert "Ljung-Box" in old["diagnostics"].summary()
    assert_allclose(old["exposure model"].moments, new["exposure model"].moments, atol=1e-10)
    assert isinstance(old["city"], tx.CitySeries)
    assert old["city"].error().variance == pytest.approx(new["city"].error().variance)
    pd.testing.assert_frame_equal(old["city"]._readings.table, new["city"]._readings.table)


@pytest.mark.parametrize("name", ["seasonal", "measured"])
def test_a_result_from_before_the_additive_default_keeps_its_scale_and_its_numbers(name):
    stored = pickle.loads((REFERENCE / "defaults-format-5.pickle").read_bytes())
    assert replace(stored["error"], calibrate=True).scale == "log"
    for old in (stored[name], pickle.loads(pickle.dumps(stored[name]))):
        assert old.model.error.scale == old.exposure_model.scale == "log"
        assert_allclose(old.with_cov("weave").params, old.params, rtol=1e-7)
        assert_allclose(old.with_cov("weave").bse, old.bse, rtol=1e-6)
    assert defaults()[name].exposure_model.scale == "additive"


def test_format_6_keeps_the_sites_and_the_start_of_a_bias_analysis():
    old, new = pickle.loads((REFERENCE / "defaults-format-6.pickle").read_bytes()), defaults()
    assert old["measured"].summary() == new["measured"].summary()
    assert_allclose(old["measured"].with_cov("weave").conf_int(), new["measured"].conf_int(), 1e-6)
    assert replace(old["error"], calibrate=False).scale == "log"
    pooled = pickle.loads((REFERENCE / "objects-format-6.pickle").read_bytes())["pooled"]
    assert str(pooled.bias_analysis()) == str(objects()["pooled"].bias_analysis())
    earlier = pickle.loads((REFERENCE / "objects-format-5.pickle").read_bytes())["pooled"]
    with pytest.raises(tx.OptionError, match="stored without the uncorrected slopes"):
        earlier.bias_analysis()


def test_many_series_open_whole():
    old, new = pickle.loads((REFERENCE / "stacked-format-7.pickle").read_bytes()), stacked()
    for name in ("areas", "sets"):
        assert old[name].summary() == new[name].summary()
        assert_allclose(old[name].conf_int(), new[name].conf_int(), rtol=1e-6)
        assert_allclose(old[name].with_cov("model").bse, new[name].with_cov("model").bse, 1e-6)
        assert_allclose(old[name].fittedvalues, new[name].fittedvalues, rtol=1e-6)
    pd.testing.assert_frame_equal(old["comparison"].table, new["comparison"].table, rtol=1e-5)
    assert old["comparison"].arguments == new["comparison"].arguments


@pytest.mark.filterwarnings("ignore::tsexposure.TsExposureWarning")
def test_a_networks_exposure_and_corrections_open_whole():
    old, new = pickle.loads((REFERENCE / "network-format-8.pickle").read_bytes()), network()
    assert_allclose(old["assigned"].daily["value"], new["assigned"].daily["value"])
    for name in ("network", "validation"):
        assert old[name].summary() == new[name].summary()
        assert_allclose(old[name].conf_int(), new[name].conf_int(), rtol=1e-6)
        assert_allclose(old[name].model.fit().conf_int(), new[name].conf_int(), rtol=1e-6)
        pd.testing.assert_frame_equal(old[name].recovered(), new[name].recovered())
    pd.testing.assert_frame_equal(old["comparison"].table, new["comparison"].table, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::tsexposure.TsExposureWarning")
def test_nested_poolings_over_percentiles_open_whole():
    old, new = pickle.loads((REFERENCE / "nested-format-9.pickle").read_bytes()), nested()
    for name in ("pooled", "coefficients"):
        assert old[name].within == new[name].within != {}
        assert_allclose(old[name].conf_int(), new[name].conf_int(), atol=1e-5)
    assert_allclose(old["pooled"].curve(), new["pooled"].curve(), atol=1e-5)
    assert list(old["pooled"].minimum()["value"]) == list(new["pooled"].minimum()["value"])
    pd.testing.assert_frame_equal(old["result"].minimum(), new["result"].minimum())
    assert_allclose(old["cases"].groups, new["cases"].groups, rtol=1e-3)
    assert old["cases"].asked == "minimum"
    pd.testing.assert_frame_equal(old["comparison"].table, new["comparison"].table, rtol=1e-4)
    assert old["comparison"].arguments == new["comparison"].arguments
    with pytest.raises(tx.OptionError, match="Call tx.pool on its cities' results again"):
        old["pooled"].attributable()


def test_an_earlier_curve_gets_its_percentiles_from_its_stored_readings(made):
    old = pickle.loads((REFERENCE / "objects-format-6.pickle").read_bytes())["several terms"]
    which = {"exposure": "pm10", "group": old.groups[0]}
    pd.testing.assert_frame_equal(
        old.minimum(**which), made["today"]["several terms"].minimum(**which)
    )


@pytest.mark.filterwarnings("ignore::tsexposure.TsExposureWarning")
def test_smooths_and_theta_open_whole():
    old, new = pickle.loads((REFERENCE / "smooths-format-10.pickle").read_bytes()), smooths()
    was, now = old["result"], new["result"]
    assert_allclose([was.theta, *was.edf], [now.theta, *now.edf], rtol=1e-3)
    assert_allclose(was.smooth("date")["upper"], now.smooth("date")["upper"], rtol=1e-3)
    assert_allclose(was.predict(days()), was.fittedvalues, rtol=1e-4)
    assert old["comparison"].arguments == new["comparison"].arguments
    assert tx.report.methods_paragraph(old["comparison"]) == tx.report.methods_paragraph(
        new["comparison"]
    )


def test_a_comparison_opens_whole():
    old = pickle.loads((REFERENCE / "comparison-format-1.pickle").read_bytes())
    with before_format_4():
        new = comparison()
    assert old.table["nobs"].all()
    pd.testing.assert_frame_equal(old.table, new.table, rtol=1e-5)
    pd.testing.assert_frame_equal(old.differences, new.differences, rtol=1e-5)
    assert old.summary() == new.summary()
    last = old.table.iloc[-1]
    with before_format_4():
        refitted = old.fit(len(old.table) - 1).effect(per=1, exposure=last["exposure"])
    assert refitted.se == pytest.approx(last["se"], rel=1e-5)


@pytest.mark.filterwarnings("ignore:The table has")
@pytest.mark.parametrize("number", [2, 3])
def test_later_comparisons_open_whole(number):
    stored = pickle.loads((REFERENCE / f"comparison-format-{number}.pickle").read_bytes())
    for old, new in zip(stored, (comparison(), comparison_of_curves()), strict=True):
        pd.testing.assert_frame_equal(old.table, new.table, rtol=1e-5)
        pd.testing.assert_frame_equal(old.differences, new.differences, rtol=1e-5)
        # The stored notes are from before there was one on the quartiles.
        if number == 2:
            new.notes = [note for note in new.notes if "take their increment from all" not in note]
        assert_same_but_for_later_notes(old, new)
        new.notes = old.notes
        assert old.arguments == new.arguments
        assert tx.report.methods_paragraph(old) == tx.report.methods_paragraph(new)


@pytest.mark.usefixtures("no_pictures")
def test_what_was_stored_first_still_makes_a_folder(tmp_path):
    for name in ("comparison-format-1", "objects-format-1"):
        old = pickle.loads((REFERENCE / f"{name}.pickle").read_bytes())
        old = old["result"] if isinstance(old, dict) else old
        tx.report.write_folder(tmp_path / name, pickle.loads(pickle.dumps(old)), trend=[4])
        found = pd.read_csv(tmp_path / name / "tables" / "estimates.csv")["se"].iloc[-1]
        own = old.table["se"].iloc[-1] if "comparison" in name else old.effect(per=1).se
        assert found == pytest.approx(own)
