"""Where other estimators have gone wrong, and the experiment of the f-SAEM paper."""

import runpy
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from studies import concentration, oral_design

import jaxnlme as nlme

PARTLY_RANDOM = nlme.Model(
    concentration,
    {"ka": nlme.LogNormal(1.0), "V": nlme.LogNormal(8.0, 0.2), "k": nlme.LogNormal(0.1, 0.3)},
    nlme.obs.Normal(proportional=0.3),
)


@pytest.fixture(scope="module")
def censored_fits():
    """With the lowest 30% censored, and ka started at 0.2 and at 5."""
    design = oral_design(64, times=(0.25, 0.5, 1, 2, 6, 12, 18, 24))
    table = nlme.simulate(PARTLY_RANDOM, design, seed=1).to_frame()
    limit = table["dv"].quantile(0.3)
    table = table.assign(cens=(table["dv"] < limit).astype(int), dv=table["dv"].clip(lower=limit))
    starts = [PARTLY_RANDOM.with_theta({"ka": ka, "proportional": 0.15}) for ka in (0.2, 5.0)]
    return [nlme.fit(start, table) for start in starts]


@pytest.mark.slow
def test_a_parameter_with_no_random_effect_reaches_one_maximum(censored_fits):
    low, high = (result.estimates for result in censored_fits)
    assert all(result.converged for result in censored_fits)
    assert (np.abs(low["estimate"] - high["estimate"]) < 0.2 * low["se"]).all()
    assert abs(low.loc["ka", "estimate"] - 1) < 3 * low.loc["ka", "se"]
    for result in censored_fits:
        by_saem = result.trace.query("phase == 'smooth'")["ka"].iloc[-1]
        assert abs(by_saem - low.loc["ka", "estimate"]) < low.loc["ka", "se"]


def test_censoring_does_not_shrink_a_proportional_error(censored_fits):
    estimate, se = censored_fits[0].estimates.loc["proportional", ["estimate", "se"]]
    assert abs(estimate - 0.3) < 3 * se < 0.045


@pytest.mark.slow
def test_f_saem_converges_sooner_than_the_classical_kernel(root, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["saem.py", "--quick"])
    needed = runpy.run_path(str(root / "examples" / "saem.py"))["main"]()
    typical = needed.loc[["ka", "V", "k"]]
    assert (typical["f-SAEM"] < typical["SAEM"]).all()


def assert_at_the_maximum(result, data, names):
    """By a parabola through the likelihood one standard error to either side."""
    assert result.converged
    for name in names:
        estimate, se = result.estimates.loc[name, ["estimate", "se"]]
        below, at, above = (
            nlme.log_likelihood(result.model.with_theta({name: estimate + side * se}), data).total
            for side in (-1, 0, 1)
        )
        assert abs(above - below) < 0.5 * (2 * at - above - below), name


@pytest.mark.slow
def test_a_density_that_jumps_in_eta_is_maximised_too():
    model = nlme.Model(
        lambda time, onset, size: jnp.where(time > onset, size, 0.0),
        {"onset": nlme.Normal(4.0, 1.5), "size": nlme.LogNormal(5.0, 0.3)},
        nlme.obs.Normal(additive=1.0),
    )
    data = nlme.simulate(model, oral_design(60, times=range(1, 9)), seed=0)
    result = nlme.fit(model.with_theta({"onset": 2.0, "omega_onset": 0.5}), data)
    assert_at_the_maximum(result, data, ["onset", "omega_onset"])


@pytest.mark.slow
def test_two_endpoints_one_of_them_events_with_a_covariate_that_varies():
    model = nlme.Model(
        lambda level, risk, link: {1: level, 2: risk * jnp.exp(link * level)},
        {
            "level": nlme.Normal(1.0, 1.0, {"time": 0.2}),
            "risk": nlme.LogNormal(0.1),
            "link": nlme.Normal(0.5),
        },
        {1: nlme.obs.Normal(additive=0.5), 2: nlme.obs.Events()},
    )
    design = oral_design(80, times=(0, 0, 2, 4, 6, 6)).assign(dvid=np.tile([2, 1, 1, 1, 1, 2], 80))
    data = nlme.simulate(model, design, seed=0)
    result = nlme.fit(model.with_theta({"risk": 0.3, "link": 0.1, "beta_level_time": 0.0}), data)
    table = result.estimates
    assert result.converged
    assert (np.abs(table["estimate"] - list(model.theta.values())) < 3.5 * table["se"]).all()
