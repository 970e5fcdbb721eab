import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from line_study import COVARIANCE, LOADINGS, MODEL, frame
from scipy import linalg, stats

import jaxnlme as nlme
from jaxnlme import checks
from jaxnlme._checks import replicates
from jaxnlme._checks.case import time_after_dose


def exact(table):
    """The individual predictions, and the decorrelated distances from the population's mean."""
    departure = (table["dv"] - table["mean"]).to_numpy().reshape(-1, 4)
    explained = departure @ np.linalg.solve(COVARIANCE, LOADINGS @ LOADINGS.T)
    white = departure @ np.linalg.inv(linalg.sqrtm(COVARIANCE))
    return table["mean"].to_numpy() + explained.ravel(), white.ravel()


@pytest.mark.quick
def test_predictions_and_residuals_are_exact_for_a_line_in_the_order_of_the_file():
    table = frame()
    table["individual"], table["white"] = exact(table)
    table = table.sort_values("time", kind="stable")
    found = checks.residuals(MODEL, table).table
    assert found["id"].tolist() == table["id"].tolist()
    np.testing.assert_allclose(found["population"], table["mean"])
    np.testing.assert_allclose(found["individual"], table["individual"], atol=1e-4)
    np.testing.assert_allclose(found["iwres"], (table["dv"] - table["individual"]) / 0.7, atol=1e-3)
    np.testing.assert_allclose(found["cwres"], table["white"], atol=1e-6)
    pd.testing.assert_frame_equal(checks.predictions(MODEL, table).table, found.iloc[:, :5])


@pytest.mark.quick
def test_npde_tend_to_the_exact_scores():
    table = frame()
    found = checks.npde(MODEL, table, replicates=4000).table
    marginal = (table["dv"] - table["mean"]) / np.tile(np.sqrt(np.diag(COVARIANCE)), 24)
    for name, z in {"npde": exact(table)[1], "npd": marginal}.items():
        # A share of 4,000 has an error of at most 0.008, and the decorrelation adds as much.
        assert np.abs(stats.norm.cdf(found[name]) - stats.norm.cdf(z)).max() < 0.04


@pytest.mark.parametrize("limit", [None, 9.0])
def test_a_true_model_is_rejected_as_often_as_promised(limit):
    p, outside, scores = [], [], []
    for seed in range(40):
        data = nlme.read_data(frame(seed=seed, limit=limit))
        check = checks.npde(MODEL, data, replicates=100, seed=seed)
        p.append(check.summary.filter(like="p_").iloc[0])
        scores.append(check.table["npde"])
        bands = checks.vpc(MODEL, data, replicates=100, interval=0.8, seed=seed).table
        outside.append(bands.loc[bands["level"] == "95%", "outside"].mean())
    for column in np.transpose(p):
        assert stats.kstest(column, "uniform").pvalue > 0.001
    assert abs(np.mean(scores)) < 4 * np.std(np.mean(scores, axis=1)) / np.sqrt(40)
    assert abs(np.var(scores) - 1) < 0.02 + 4 * np.std(np.var(scores, axis=1)) / np.sqrt(40)
    assert abs(np.mean(outside) - 0.2) < 4 * np.std(outside) / np.sqrt(40)


@pytest.mark.parametrize(
    ("wrong", "test"), [({"base": 12.0}, "p_mean"), ({"additive": 0.3}, "p_variance")]
)
def test_a_wrong_model_is_rejected(wrong, test):
    assert checks.npde(MODEL.with_theta(wrong), frame(60)).summary[test].item() < 0.01


def test_censored_residuals_lie_beyond_the_limit_and_keep_the_mean():
    table = frame(60, limit=8.0)
    table["limit"] = np.where(table["cens"] & (table["id"] < 20), 2.0, np.nan)
    check = checks.residuals(MODEL, table)
    found = check.table[table["cens"] == 1]
    drawn = found["individual"] + 0.7 * found["iwres"]
    assert len(found) > 40 and drawn.max() < 8 and drawn[found["id"] < 20].min() > 2
    assert abs(check.summary["cwres_mean"].item()) < 4 / np.sqrt(240)
    assert f"{len(found)} censored" in check.notes[0]


def test_the_bands_of_a_vpc_are_the_known_ones():
    table = frame(60, limit=8.0)
    found = checks.vpc(MODEL, table, by="arm", replicates=2000).table
    last = found[(found["stratum"] == "arm = high") & (found["x"] == 4)].set_index("level")
    own = table[(table["arm"] == "high") & (table["time"] == 4)]
    assert last.loc["95%", "observed"] == pytest.approx(own["dv"].quantile(0.95))
    assert last.loc["below", "observed"] == pytest.approx(own["cens"].mean())
    sd = np.sqrt(COVARIANCE[3, 3])
    counts = stats.binom.ppf([0.025, 0.5, 0.975], 30, stats.norm.cdf(8, 9, sd))
    assert 30 * last.loc["below", ["lower", "median", "upper"]].to_numpy() == pytest.approx(
        counts, abs=1.01
    )
    # The median of 2,000 medians of 30 values.
    assert last.loc["50%", "median"] == pytest.approx(9, abs=4 * 1.57 * sd / np.sqrt(60_000))


@pytest.mark.parametrize("base", [10.0, 1.0])
def test_prediction_correction_scales_or_else_shifts(base):
    table = frame()
    table[["dv", "mean"]] += base - 10
    check = checks.vpc(MODEL.with_theta({"base": base}), table, corrected=True, bins=[0, 1.5, 4])
    late = table[table["time"] > 1.5]
    typical = late["mean"].median()
    scaled, shifted = late["dv"] * typical / late["mean"], late["dv"] + typical - late["mean"]
    expected = (scaled if base == 10 else shifted).quantile([0.05, 0.5, 0.95])
    np.testing.assert_allclose(check.table["observed"][3:], expected)
    assert ("shifts" in "".join(check.notes)) == (base == 1)


def test_a_prediction_of_zero_is_left_out_of_the_correction_and_named():
    check = checks.vpc(MODEL.with_theta({"base": 4.0}), frame(), corrected=True)
    assert "12 observations were left out" in check.notes[0]
    assert np.isfinite(check.table[["observed", "lower", "upper"]]).all(axis=None)


def test_results_do_not_depend_on_how_the_work_is_cut_up(monkeypatch):
    def both():
        return [check(MODEL, frame(), replicates=120).table for check in (checks.npde, checks.vpc)]

    whole = both()
    monkeypatch.setattr(replicates, "VALUES_AT_ONCE", 2000)
    for before, after in zip(whole, both(), strict=True):
        pd.testing.assert_frame_equal(before, after)


def test_a_long_record_is_decorrelated_in_runs():
    long = pd.DataFrame({"id": 1, "time": np.arange(40.0), "size": 0})
    long["dv"] = 10 - long["time"] + 0.7 * np.random.default_rng(0).standard_normal(40)
    check = checks.npde(MODEL, long, replicates=60)
    assert "runs of 15" in check.notes[0] and np.isfinite(check.table["npde"]).all()


def test_failed_simulations_are_counted_and_spoil_nobody_else():
    def root(time, size, level):
        return jnp.sqrt(level + 9 * size) + 0 * time

    model = nlme.Model(root, {"level": nlme.Normal(1.0, 1.0)}, nlme.obs.LogNormal(0.3))
    table = frame(6).assign(dv=2.0)
    # Half of the subjects fail with the probability 0.16.
    with pytest.warns(nlme.ReliabilityWarning, match=r"[78](\.\d)?% .* subjects 2, 4, 6\."):
        check = checks.npde(model, table)
    assert np.isfinite(check.table["npde"]).all() and "not finite" in check.notes[0]
    eta = pd.DataFrame({"level": 0.0}, index=range(1, 7))
    found = checks.residuals(model, table, eta=eta).table
    np.testing.assert_allclose(found["iwres"], np.log(2 / np.sqrt(1 + 9 * table["size"])) / 0.3)


def test_phenobarbital_agrees_with_nonmem(shared):
    def constants(CL, V, low, wgt, apgr):
        return {"CL": CL * wgt, "V": V * wgt * (1 + low * (apgr < 5))}

    parameters = {
        "CL": nlme.LogNormal(0.00469555, 0.0293508**0.5),
        "V": nlme.LogNormal(0.984258, 0.027906**0.5),
        "low": nlme.Normal(0.15892),
    }
    error = nlme.obs.Normal(proportional=0.013241**0.5)
    model = nlme.Model(nlme.pk.linear(constants), parameters, error)
    data = nlme.read_data(shared / "pheno" / "pheno.csv")
    theirs = pd.read_csv(shared / "pheno" / "nonmem_predictions.csv").query("AMT == 0")
    eta = pd.read_csv(shared / "pheno" / "nonmem_individual.csv", index_col="ID")
    ours = checks.residuals(model, data, eta=eta.rename(columns={"ETA1": "CL", "ETA2": "V"})).table
    for name, column in {"population": "PRED", "individual": "IPRED", "cwres": "CWRES"}.items():
        np.testing.assert_allclose(ours[name], theirs[column], atol=1e-3)
    rows = data._rows
    np.testing.assert_allclose(time_after_dose(rows)[rows.observed], theirs["TAD"], atol=1e-9)
    # NONMEM's come from 300 simulations, so a share has an error of up to 0.029.
    shares = stats.norm.cdf([checks.npde(model, data).table["npde"], theirs["NPDE"]])
    assert np.std(shares[0] - shares[1]) < 0.04


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: checks.vpc(MODEL), "needs its data"),
        (lambda: checks.npde(frame()), "takes a Fit"),
        (lambda: checks.convergence(MODEL), "result of fit"),
        (lambda: checks.vpc(MODEL, frame(), by="arn"), "Did you mean 'arm'"),
        (lambda: checks.vpc(MODEL, frame(), x="arm"), "holds text"),
        (lambda: checks.vpc(MODEL, frame(), x="time_after_dose"), "dose rows"),
        (lambda: checks.vpc(MODEL, frame(), bins=[3, 1]), "rising edges"),
        (lambda: checks.vpc(MODEL, frame(), bins=[30, 40]), "No observation lies in a bin"),
        (lambda: checks.vpc(MODEL, frame(), quantiles=[5, 50]), "between 0 and 1"),
        (lambda: checks.vpc(MODEL, frame(), interval=95), "between 0 and 1"),
        (lambda: checks.npde(MODEL, frame(), replicates=3), "at least 50"),
        (lambda: checks.individuals(MODEL, frame(), subjects=[99]), "99"),
        (lambda: checks.residuals(MODEL, frame().drop(columns="dv")), "no column of observations"),
    ],
)
def test_bad_input_says_what_is_wrong(call, message):
    with pytest.raises(ValueError, match=message):
        call()
