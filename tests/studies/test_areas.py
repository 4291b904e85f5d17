import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import tsexposure as tx
from tsexposure.report import plot_sample_sizes


@pytest.mark.slow
def test_convolution():
    study = tx.studies.convolution(12)
    london, information = study.exact.values()
    assert_allclose(london.iloc[0], [-0.074877, 0.088621, 6.073047], atol=5e-7)
    limits = [
        [0.6825, 1.4740, 0.0017],
        [0.5180, 2.0386, 0.0480],
        [0.5180, 2.3365, 0.1207],
        [0.4174, 2.4089, 0.0721],
        [0.4174, 2.7790, 0.1810],
    ]
    assert_allclose(information[["between_share", "variance_ratio", "bias"]], limits, atol=1e-3)
    assert_allclose(
        information["variance_ratio"], information["published_variance_ratio"], rtol=0.05
    )
    table = study.table.query("radius == 1").set_index(["model", "exposure"])
    assert table["median"]["convolution", "known"] == pytest.approx(np.log(2), abs=0.015)
    assert (
        table["median"]["ecological", "monitor"]
        < 0.6
        < 0.72
        < table["median"]["ecological", "area mean"]
    )
    assert table["dispersion"]["convolution", "kriged mean"] > 20


@pytest.mark.slow
def test_non_rare():
    study = tx.studies.non_rare(8)
    uniform = next(iter(study.exact.values()))
    assert_allclose(uniform["ecological"], uniform["published"], atol=0.005)
    table = study.table.set_index("model")
    assert (table["convergence"] == 1).all()
    assert (table["bias"]["quadrature"].abs() < 0.035).all()
    assert_allclose(table["bias"]["naive"][:4], [-0.016, -0.477, -0.037, -0.491], atol=0.02)
    assert table["bias"]["aggregate"][4:].mean() < table["bias"]["corrected aggregate"][4:].mean()


def test_a_non_rare_folder_without_the_confounded_samples_keeps_its_rows(tmp_path):
    settings = {"format": 1, "study": "non-rare", "seed": 1, "settings": {}}
    (tmp_path / "settings.json").write_text(json.dumps(settings))
    earlier, now = tx.studies.non_rare(1, out=tmp_path).table, tx.studies.non_rare(1).table
    assert len(earlier) == len(now) - 6
    assert len(earlier.merge(now, on=["scenario", "model", "mean"])) == len(earlier)


def test_bias_by_sample_size(tmp_path):
    table = tx.studies.hybrid(3, scenario=1, sample_size=[5, 200], out=tmp_path).table
    uncorrected = table.query("model == 'uncorrected'")
    assert_allclose(uncorrected["bias"], [-0.293, -0.03], atol=0.07)
    assert uncorrected["published_bias"].notna().tolist() == [True, False]
    lines = plot_sample_sizes(table, ax=Figure().subplots()).get_lines()
    drawn = {line.get_label(): line.get_ydata() for line in lines}
    assert len(drawn) == 10  # with the line at zero
    assert_allclose(drawn["uncorrected"], 100 * (uncorrected["median"] / -np.log(2) - 1))
    with pytest.raises(tx.OptionError, match=r"sample_sizes is \[5, 200\], not the default"):
        tx.studies.hybrid(3, scenario=1, out=tmp_path)


@pytest.mark.slow
def test_hybrid(cli, tmp_path):
    table = (
        tx.studies.hybrid(30, scenario=1)
        .table.query("sample_size == 20")
        .set_index(["model", "prior"])
    )
    for prior in ("true", "good", "poor"):
        own = table.loc["leave-one-out", prior]
        assert abs(own["bias"]) < 0.04
        assert own["coverage"] > 0.85
        assert own["convergence"] == 1
    assert table["bias"]["simple", "none"] == pytest.approx(-0.178, abs=0.03)
    status, out, _ = cli(
        "reproduce", "hybrid", "--replicates", 2, "--scenario", 2, "--jobs", 1, "--out", tmp_path
    )
    assert status == 0
    assert "-2%, 0.035" in out
