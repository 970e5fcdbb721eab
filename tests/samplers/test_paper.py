"""The published findings, with the models and kernels of examples/paper.py."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import jaxnlme as nlme

paper = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples" / "paper.py")))


@pytest.fixture(scope="module")
def table(shared):
    data = paper.warfarin_subject(shared / "warfarin" / "warfarin_pk.csv")
    return paper.table(paper.SCRIPTS, data, paper.KERNELS, paper.PUBLISHED, chains=20, draws=1000)


@pytest.mark.slow
def test_the_mean_squared_jumps_are_the_published_ones(table):
    imh = table.loc["nlme-IMH"]
    np.testing.assert_allclose(imh["msjd"], [0.061, 0.004, 0.018], rtol=0.1)
    np.testing.assert_allclose(imh["published msjd"], [0.061, 0.004, 0.018])


@pytest.mark.slow
def test_imh_and_nuts_are_far_ahead_for_each_iteration(table):
    ess = table["ess"].unstack()
    assert (ess.loc[["nlme-IMH", "NUTS"]].min() > 2 * ess.loc[["RWM", "MALA"]].max()).all()
    assert (table["agreement"] == 1).all()


@pytest.mark.slow
def test_with_no_file_the_command_simulates_a_subject_and_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["paper.py", "--quick", "--out", str(tmp_path)])
    paper.main()
    said = capsys.readouterr().out
    assert "simulated" in said and "nlme-IMH" in said and "published msjd" not in said
    assert {path.name for path in tmp_path.iterdir()} == {
        "figure1.png",
        "figure2.png",
        "scripts.csv",
    }


def test_both_layouts_of_the_file_give_the_same_subject(shared):
    files = (shared / "warfarin" / name for name in ("warfarin.csv", "warfarin_pk.csv"))
    frames = [paper.warfarin_subject(path).to_frame().query("evid == 0") for path in files]
    np.testing.assert_array_equal(*(frame[["time", "dose", "dv"]] for frame in frames))


@pytest.mark.filterwarnings("ignore::jaxnlme.ReliabilityWarning")
@pytest.mark.slow
def test_the_repeated_events_subject_has_its_exact_mean():
    posterior = nlme.sample(paper.EVENTS, paper.EVENT_TIMES, kernel="rwm", chains=32)
    means = posterior.eta.mean("draw").to_dataarray().to_numpy()[..., 0]
    error = stats.sem(means, axis=1)
    assert (np.abs(means.mean(axis=1) - [0.472, 0.216]) < 4 * error + 0.001).all()
    assert error.max() < 0.01
