import json
import os

import pandas as pd
import pytest

import tsexposure as tx
from tests.support import ROOT
from tsexposure.errors import EXTRAS
from tsexposure.io.output import check_output, csv_text, write_text


def test_text_that_a_spreadsheet_would_run_stays_text():
    frame = pd.DataFrame({"=name": ["=1+1", " +cmd", "@x", "-2+3", "plain"], "value": [-1.5] * 5})
    assert csv_text(frame).splitlines() == [
        "'=name,value", "'=1+1,-1.5", "' +cmd,-1.5", "'@x,-1.5", "'-2+3,-1.5", "plain,-1.5",
    ]  # fmt: skip


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    write_text(tmp_path / "out.csv", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(tx.OptionError, match="No space left"):
        write_text(tmp_path / "out.csv", "new")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_an_input_is_recognised_under_another_name(tmp_path):
    (tmp_path / "in.csv").touch()
    (tmp_path / "link.csv").symlink_to("in.csv")
    with pytest.raises(tx.OptionError, match="is an input"):
        check_output(tmp_path / "link.csv", [tmp_path / "in.csv"])


@pytest.mark.parametrize("extra", EXTRAS)
def test_the_advice_on_an_extra_names_the_packages_that_it_has(extra):
    assert f"\n{extra} = {json.dumps(EXTRAS[extra])}\n" in (ROOT / "pyproject.toml").read_text()
