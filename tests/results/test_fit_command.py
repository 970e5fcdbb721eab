import base64
import dataclasses
import re
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import pandas as pd
import pytest
from line_study import FORMAT_1, MODEL, frame

import jaxnlme as nlme
from jaxnlme import checks
from jaxnlme._cli import fit as command
from jaxnlme._cli import main
from jaxnlme._report import page as pages

IDS = {1: "<b>bold</b>", 2: "$x^$ & 一", 3: "=1+1", 4: "007"}
COLUMN = "<i>arm</i>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)

    def plots(self):
        """The text in each."""
        images = [base64.b64decode(a.split(",")[1]) for a in self.addresses if a[0] != "#"]
        return ["".join(ElementTree.fromstring(image).itertext()) for image in images]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(command, "use_compile_cache", lambda args: None)
    (tmp_path / "model.py").write_text("from line_study import MODEL as model\n")
    table = frame().rename(columns={"arm": COLUMN})
    table.assign(id=[IDS.get(n, n) for n in table["id"]]).to_csv("study.csv", index=False)
    start = ["fit", "model.py", "study.csv", "--out", "out", "--iterations", "0", "0"]
    return lambda *flags: main([*start, "--starts", "1", *flags])


def test_fit_writes_estimates_a_saved_fit_and_a_report_in_which_text_stays_text(run, tmp_path):
    assert run("--fixed", "slope", "--by", COLUMN) == 0
    out = tmp_path / "out"
    assert len(list(out.iterdir())) == 4
    fit, estimates = nlme.load(out / "fit.nc"), pd.read_csv(out / "estimates.csv", index_col=0)
    assert estimates["estimate"].to_dict() == pytest.approx(fit.model.theta)
    assert estimates.loc["slope", ["estimate", "fixed"]].tolist() == [-1, True]
    subjects = pd.read_csv(out / "subjects.csv", dtype={"id": str})
    assert subjects["id"][2:4].tolist() == ["'=1+1", "007"]

    page = Page(out / "report.html")
    assert not page.tags & {"b", "i", "script", "link", "iframe"}
    assert all(address.startswith(("#", "data:image/svg+xml")) for address in page.addresses)
    assert not re.search(r"url\(|@import", page.text)
    assert set(IDS.values()) <= set(page.texts) and f"{COLUMN} = low" in page.texts
    assert f"{fit.estimates['se']['base']:.4g}" in page.texts and f"{fit.aic:.2f}" in page.texts
    plots = page.plots()
    assert len(plots) == 7 and "NOT CONVERGED" not in page.text
    assert all(f"ID {name}" in plots[2] for name in IDS.values()) and COLUMN in plots[5]


@pytest.mark.filterwarnings("ignore::jaxnlme.ReliabilityWarning")
def test_an_unfinished_fit_says_so_and_leaves_no_older_report(run, tmp_path, capsys):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "report.html").write_text("older")
    far = "from line_study import MODEL\nmodel = MODEL.with_theta({'base': 40, 'additive': 9})"
    (tmp_path / "model.py").write_text(far)
    assert run("--fixed", "slope", "--newton-steps", "1", "--no-report") == 3
    assert "NOT CONVERGED" in capsys.readouterr().out
    assert not nlme.load("out/fit.nc").converged and not (tmp_path / "out/report.html").exists()


@pytest.mark.parametrize(
    ("flags", "message"), [(["--by", "sise"], "'size'"), (["--fixed", "bass"], "'base'")]
)
def test_a_misspelt_name_is_refused_before_any_work(run, flags, message, tmp_path, capsys):
    assert run(*flags) == 1
    assert f"Did you mean {message}" in capsys.readouterr().err
    assert not list(tmp_path.glob("out/*"))


def test_a_report_shows_all_that_went_wrong_or_was_left_out(tmp_path, monkeypatch):
    def failing(*_, **__):
        raise nlme.ModelError("No simulation is finite.")

    for name in ("predictions", "individuals", "residuals", "npde", "vpc"):
        monkeypatch.setattr(pages, name, failing)
    monkeypatch.setattr(pages, "_MOST_OBSERVATIONS", 80)
    monkeypatch.setattr(pages, "_LEAST_SUBJECTS", 1)
    fit = nlme.load(FORMAT_1 / "fit.nc", model=MODEL)
    checks.report(dataclasses.replace(fit, converged=False, notes=("Stuck.",)), tmp_path / "a.html")
    page = Page(tmp_path / "a.html")
    for words in ("NOT CONVERGED", "Stuck.", "failed. No simulation", "20 of the 24 subjects"):
        assert words in page.text
    assert len(page.plots()) == 1


@pytest.mark.quick
def test_traces_run_from_the_start_to_the_estimates():
    fit = nlme.load(FORMAT_1 / "fit.nc")
    check = checks.convergence(fit)
    ends = check.table.drop(columns="phase").iloc[[0, -1]].to_dict("records")
    assert ends == [pytest.approx(MODEL.theta), pytest.approx(fit.model.theta)]
    assert [axes.get_title() for axes in check.plot().axes] == list(MODEL.theta)
    assert "Convergence" in repr(check) and "<img" in check._repr_html_()
