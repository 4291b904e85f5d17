"""Labels, the opening, and the tables on paper."""

import re
import shutil
import subprocess
from html import unescape

import docx
import numpy as np
import pandas as pd
import pytest

import tsexposure as tx
from tsexposure.present.tables import Table, latex_text
from tsexposure.report.output.latex import latex_file

pytestmark = [
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.filterwarnings("ignore::tsexposure.errors.TsExposureWarning"),
]
LABELS = {"cases": "asthma visits", "no": "NO & <b>", "o3": "8-hour o3", 1: "≥65", "age": "Age"}


def needs(*programs):
    lacking = [each for each in programs if not shutil.which(each)]
    return pytest.mark.skipif(bool(lacking), reason=f"{lacking} is not installed")


def words(path):
    page = path.read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(unescape(re.sub("<[^>]*>", " ", page)).split())


@pytest.fixture
def found(year):
    rng = np.random.default_rng(0)
    data = year.rename(columns={"asthma": "cases", "pm10": "no"}).assign(o3=rng.gamma(9, 30, 365))
    data = pd.concat([data.assign(age=0), data.assign(age=1, cases=rng.poisson(20, 365))])
    return tx.compare(
        "~ ns(date, 4)", data, counts="cases", exposures=["no", "o3"], subgroup="age",
        errors=[0, 0.02, 0.04, 0.06, 0.08, 0.1, 0.12], adjusted=True,
    )  # fmt: skip


def test_labels_stand_for_names_and_leave_words_and_numbers_alone(found, tmp_path):
    tx.report.write_folder(tmp_path / "a", found, labels=LABELS, attributable=20, units="ppb")
    tx.report.write_report(tmp_path / "b.html", found, attributable=20, units="ppb")
    labelled, plain = words(tmp_path / "a" / "report.html"), words(tmp_path / "b.html")
    assert labelled.startswith("Daily asthma visits in relation to NO & <b> and 8-hour o3")
    assert "asthma visits (≥65)" in labelled
    assert "of NO & <b>" in labelled
    assert "8-hour 8-hour" not in labelled
    assert "The cases attributable to" in labelled
    assert "The reference level was 20 ppb for NO & <b> and 20 ppb for 8-hour o3." in labelled
    assert re.findall(r"\d+\.\d+", labelled) == re.findall(r"\d+\.\d+", plain)
    assert "labels={" in (tmp_path / "a" / "analysis.py").read_text(encoding="utf-8")
    with pytest.raises(tx.OptionError, match="names 'o4'"):
        tx.report.write_report(tmp_path / "c.html", found, labels={"o4": "ozone"})

    file = docx.Document(tmp_path / "a" / "report.docx")
    assert len(file.tables) >= (tmp_path / "a" / "report.html").read_text().count("<table")
    cells = [cell.text for table in file.tables for row in table.rows for cell in row.cells]
    assert [each for each in cells if each.replace("−", "-") not in labelled] == []
    methods = (tmp_path / "a" / "methods.txt").read_text(encoding="utf-8").split("\n\n")
    assert {each.strip() for each in methods} <= {each.text for each in file.paragraphs}
    assert "(WEAVE; Lumley and Heagerty 1999)" in labelled
    assert "Lumley T, Heagerty P (1999)" in labelled


def test_the_opening_gives_each_correction_its_interval_and_tells_of_a_failed_check(year, tmp_path):
    year.loc[100, "asthma"] *= 4
    model = tx.DailyCountModel("asthma ~ ns(date, 4)", year, exposure="pm10")
    fits = [model.with_error(each).fit() for each in (0.02, 0.05, 0.1)]
    tx.report.write_report(tmp_path / "a.html", fits, notes=["Twice.", "Twice."])
    page = words(tmp_path / "a.html")
    opening = page.partition(" Notes Methods ")[0]
    for each in (fits[0].effect(), fits[-1].effect()):
        assert f"{each.ratio:.4f} ({each.lower:.4f} to {each.upper:.4f})" in opening
    assert f"{fits[0].effect().ratio:.4f} to" not in opening
    assert re.search("checks? failed: .*largest deviance residual", opening)
    assert page.count("Twice.") == 1


def test_a_warning_is_given_once_and_an_estimate_has_one_number_of_digits(year, tmp_path):
    data = year.assign(
        wide=year["stagnation"] * 300, temperature=year["temperature"].mask(year.index < 9, 99.9)
    )
    found = tx.compare("~ temperature", data, counts="asthma", exposures=["pm10", "wide"])
    tx.report.write_report(tmp_path / "a.html", found)
    page, percent = words(tmp_path / "a.html"), found.table["percent"][0]
    assert page.count("has exactly 99.9") == 1
    printed = [
        each for each in re.findall(r"-?\d+\.\d+", page) if abs(float(each) - percent) < 0.006
    ]
    assert len(printed) > 1
    assert len(set(printed)) == 1


def test_the_methods_of_cities_give_their_period(year):
    data = pd.concat(
        [
            year.assign(city="a"),
            year[::-1].assign(city="b", date=year["date"].to_numpy() + np.timedelta64(400, "D")),
        ]
    )
    text = tx.report.methods_paragraph(tx.fit_many("asthma ~ 1", data, by="city", exposure="pm10"))
    assert f"between {data['date'].min():%F} and {data['date'].max():%F}" in text


def test_signs_and_subscripts_in_latex():
    assert latex_text("NO₂ ≥65 β Tromsø") == r"NO\textsubscript{2} $\geq$65 $\beta$ Tromsø"


@needs("pdflatex")
def test_tables_compile_within_the_margins(found, tmp_path):
    tx.report.write_folder(tmp_path / "p", found, labels=LABELS)
    names = [
        "北京",
        "Łódź ą",
        "Москва",
        "PM₂.₅ ㎍/㎥",
        "a_" * 40,
        "WWW MMM " * 9,
        "Ελλάδα λ Σ",
    ] * 20
    wide = pd.DataFrame({"City": names} | {f"Heading {n}": "-12,345.678" for n in range(12)})
    (tmp_path / "p" / "tables" / "wide.tex").write_text(
        latex_file(Table("wide", names[0], wide)), "utf-8"
    )
    inputs = "".join(rf"\input{{{each}}}\clearpage" for each in tmp_path.glob("p/tables/*.tex"))
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{inputs}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "a.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert re.findall(r"Overfull.*|^!.*|Float too large.*", run.stdout, re.M) == []


@needs("chromium", "pdftotext")
def test_a_printed_report_keeps_every_column(found, tmp_path):
    tx.report.write_report(tmp_path / "a.html", found)
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        "--print-to-pdf=a.pdf",
    ]
    command = ["chromium", *flags, f"--user-data-dir={tmp_path}/c", (tmp_path / "a.html").as_uri()]
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    printed = subprocess.check_output(["pdftotext", "a.pdf", "-"], cwd=tmp_path, text=True)
    last = re.findall(r"<td[^>]*>([^<]*)</td></tr>", (tmp_path / "a.html").read_text())
    assert set(re.findall(r"\d+\.\d+", " ".join(last))) <= set(re.findall(r"\d+\.\d+", printed))
