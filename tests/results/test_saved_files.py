import dataclasses
import shutil
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from line_study import FORMAT_1, MODEL, frame
from scipy import stats

import jaxnlme as nlme
from jaxnlme._saving import netcdf, results

POSTERIOR, FIT = FORMAT_1 / "posterior.nc", FORMAT_1 / "fit.nc"


def arviz():
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip("arviz")


def sampled(table, **how):
    return nlme.sample(MODEL, table, chains=4, draws=500, **how)


@pytest.fixture(scope="module")
def table():
    """Not in the order of its subjects, and with IDs that netCDF could trip over."""
    names = {1: "007", 2: "a/b", 3: "Zoë 一", 4: "=1+1"}
    table = frame().sort_values("time", kind="stable")
    return table.assign(id=[names.get(n, f"s{n}") for n in table["id"]])


@pytest.fixture(scope="module")
def posterior(table):
    return sampled(table)


def assert_same(one, other):
    for field in dataclasses.fields(one):
        a, b = getattr(one, field.name), getattr(other, field.name)
        if field.name in ("model", "_model"):
            assert a.theta == b.theta
        elif dataclasses.is_dataclass(a):
            assert_same(a, b)
        elif isinstance(a, pd.DataFrame | pd.Series | pd.Index):
            assert a.equals(b), field.name
        else:
            np.testing.assert_equal(a, b, field.name)


def test_a_posterior_comes_back_whole_and_can_be_saved_again(posterior, tmp_path):
    posterior.save(tmp_path / "a.nc")
    loaded = nlme.load(tmp_path / "a.nc")
    assert_same(posterior, loaded)
    xr.testing.assert_identical(posterior.draws, loaded.draws)
    assert repr(loaded) == repr(posterior)
    loaded.save(tmp_path / "a.nc")
    assert_same(posterior, nlme.load(tmp_path / "a.nc"))
    with h5py.File(tmp_path / "a.nc") as file:
        assert "log_likelihood" in file


@pytest.mark.parametrize("keep", ["summary", "disk"])
def test_draws_that_are_not_in_memory_stay_out_of_it(keep, table, tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_SMALL", 1000)
    monkeypatch.setattr(netcdf, "_PIECE", 10_000)
    posterior = sampled(table, keep=keep, checkpoint=tmp_path / "work")
    posterior.save(tmp_path / "a.nc")
    loaded = nlme.load(tmp_path / "a.nc")
    assert_same(posterior, loaded)
    assert isinstance(loaded._values, np.memmap) == (keep == "disk")
    with h5py.File(tmp_path / "a.nc") as file:
        assert set(file) - {"posterior"} == {"jaxnlme", "theta"}


def test_arviz_gets_each_observations_likelihood_and_replicate(posterior, table, tmp_path):
    az = arviz()
    posterior.save(tmp_path / "a.nc")
    opened = az.from_netcdf(tmp_path / "a.nc")
    assert opened["constant_data"]["subject"].to_numpy().tolist() == table["id"].tolist()
    np.testing.assert_array_equal(opened["observed_data"]["dv"], table["dv"])
    base, slope = (opened["posterior"][n].sel(id=list(table["id"])) for n in ("base", "slope"))
    mean = (base + slope * table["time"].to_numpy()).to_numpy()
    expected = stats.norm.logpdf(table["dv"], mean, 0.7)
    np.testing.assert_allclose(opened["log_likelihood"]["dv"], expected, atol=1e-9)
    z = (opened["posterior_predictive"]["dv"].to_numpy() - mean) / 0.7
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001


def test_a_fit_comes_back_whole_with_draws_for_loo(tmp_path):
    fit = nlme.load(FIT, model=MODEL)
    fit.save(tmp_path / "a.nc")
    assert_same(fit, nlme.load(tmp_path / "a.nc"))
    az = arviz()
    opened = az.from_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(opened["theta"]["se"], fit.estimates["se"])
    with warnings.catch_warnings(action="ignore"):
        assert az.loo(opened, pointwise=True).pareto_k.shape == (96,)


@pytest.mark.quick
def test_files_of_format_1_still_load(tmp_path):
    posterior, fit = nlme.load(POSTERIOR), nlme.load(FIT)
    assert posterior.theta == MODEL.theta and len(posterior.summary()) == 48
    with xr.open_dataset(POSTERIOR, group="posterior", engine="h5netcdf") as plain:
        xr.testing.assert_equal(plain, posterior.draws)
    assert fit.converged and fit.model.theta == fit.estimates["estimate"].to_dict()
    assert (abs(fit.estimates["estimate"] - pd.Series(MODEL.theta)) < 3 * fit.estimates["se"]).all()
    for result in (posterior, fit):
        np.testing.assert_allclose(nlme.Dataset(result._rows).to_frame()["dv"], frame()["dv"])
        assert "24 subjects" in repr(result)
        result.save(tmp_path / "again.nc")
        assert_same(result, nlme.load(tmp_path / "again.nc"))


@pytest.mark.quick
def test_arviz_opens_old_and_new_files(tmp_path):
    az = arviz()
    nlme.load(POSTERIOR).save(tmp_path / "new.nc")
    assert az.from_netcdf(FIT)["theta"]["estimate"].shape == (6,)
    for path in (POSTERIOR, tmp_path / "new.nc"):
        opened = az.from_netcdf(path)
        assert len(az.summary(opened, kind="stats")) == 48
        for group in ("log_likelihood", "posterior_predictive"):
            assert opened[group]["dv"].dims == ("chain", "draw", "observation")


def test_a_loaded_model_computes_only_with_the_functions_that_it_was_saved_with():
    with pytest.raises(nlme.ModelError, match=r"load\(path, model=model\)"):
        nlme.checks.vpc(nlme.load(FIT))
    fit = nlme.load(FIT, model=MODEL)
    theta = fit.estimates["estimate"]
    assert nlme.predict(fit.model, frame())["prediction"][5] == theta["base"] + theta["slope"]

    parameters = {"base": nlme.Normal(1, 1, effects={"size": 1}), "slope": nlme.Normal(1, 1)}
    bent = nlme.Model(
        lambda time, base, slope: base + slope * time**2, parameters, nlme.obs.Normal(1)
    )
    with pytest.raises(nlme.ModelError, match="another likelihood"):
        nlme.load(FIT, model=bent)
    with pytest.raises(nlme.ModelError, match="proportional"):
        nlme.load(FIT, model=nlme.Model(MODEL.predict, parameters, nlme.obs.Normal(1, 0.1)))


def test_rows_that_only_open_follow_up_add_nothing_to_the_likelihood(tmp_path):
    model = nlme.Model(lambda rate: rate, {"rate": nlme.LogNormal(0.5)}, nlme.obs.Events())
    table = pd.DataFrame({"id": [1, 1, 1, 2, 2], "time": [0, 1, 3, 0, 8], "dv": [0, 1, 0, 0, 0]})
    posterior = nlme.sample(model, table, draws=10)
    posterior.save(tmp_path / "a.nc")
    assert_same(posterior, nlme.load(tmp_path / "a.nc", model=model))
    with h5py.File(tmp_path / "a.nc") as file:
        expected = [0, np.log(0.5) - 0.5, -1, 0, -4]
        np.testing.assert_allclose(file["log_likelihood/dv"][0, 0], expected, atol=1e-6)


def test_an_interrupted_write_leaves_the_older_file_whole(tmp_path, monkeypatch):
    path = shutil.copy(FIT, tmp_path / "a.nc")
    write = netcdf._write_group

    def interrupted(file, name, group):
        write(file, name, group)
        raise KeyboardInterrupt

    monkeypatch.setattr(netcdf, "_write_group", interrupted)
    with pytest.raises(KeyboardInterrupt):
        nlme.load(POSTERIOR).save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == FIT.read_bytes()


def test_damage_is_an_error_or_else_changes_nothing(tmp_path):
    whole, original, path = POSTERIOR.read_bytes(), nlme.load(POSTERIOR), tmp_path / "a.nc"
    for length in (0, 5, 1000, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(nlme.DataError, match="damaged"):
            nlme.load(path)
    refused = 0
    for place in np.linspace(0, len(whole) - 1, 80).astype(int):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 255]) + whole[place + 1 :])
        try:
            assert_same(original, nlme.load(path))
        except nlme.DataError:
            refused += 1
    assert refused > 30


@pytest.mark.quick
def test_a_newer_or_foreign_file_gets_a_clear_error(tmp_path):
    path = shutil.copy(FIT, tmp_path / "a.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["jaxnlme_format_version"] = 2
    with pytest.raises(nlme.DataError, match=r"version 2.*Upgrade"):
        nlme.load(path)
    xr.Dataset({"x": ("n", [1])}).to_netcdf(path, engine="h5netcdf")
    frame().to_csv(tmp_path / "a.csv")
    for other in (path, tmp_path / "a.csv"):
        with pytest.raises(nlme.DataError, match="not a result saved by jaxnlme"):
            nlme.load(other)
    with pytest.raises(FileNotFoundError, match="no such folder"):
        nlme.load(FIT).save(tmp_path / "absent" / "a.nc")


@pytest.mark.parametrize(
    "value", [{"object": ["Popen", {"dict": []}]}, {"array": ["|O", [1], 0]}, {"pickle": "x"}]
)
def test_a_file_cannot_name_a_class_or_hold_objects(value, tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf.Packer, "pack", lambda self, _: value)
    netcdf.write(tmp_path / "a.nc", "Fit", None, {})
    with pytest.raises(nlme.DataError, match="damaged"):
        nlme.load(tmp_path / "a.nc")
