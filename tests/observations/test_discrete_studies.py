"""Real studies at their reference estimates, and the cases on which a Gaussian does worst."""

import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import logit
from observation_cases import assert_draws_follow, on_grid
from scipy import special, stats

import jaxnlme as nlme
from jaxnlme import obs

pytestmark = pytest.mark.filterwarnings("error::jaxnlme.ReliabilityWarning")

TOENAIL = nlme.Model(
    lambda time, treatment, b0, b2, b3: b0 + (b2 + b3 * treatment) * time,
    {"b0": nlme.Normal(-1.6971, 4.0043), "b2": nlme.Normal(-0.3885), "b3": nlme.Normal(-0.1424)},
    obs.Bernoulli(),
)
EPILEPSY = nlme.Model(lambda rate: rate, {"rate": nlme.LogNormal(5.060, 0.9458)}, obs.Poisson())
LUNG = nlme.Model(
    lambda time, scale, shape: shape / scale * (time / scale) ** (shape - 1),
    {"scale": nlme.LogNormal(421.71), "shape": nlme.LogNormal(1.3210)},
    obs.Events(),
)


@pytest.mark.parametrize(
    ("model", "name", "deviance", "method"),
    [
        (TOENAIL, "toenail", 1250.871, "importance"),
        (EPILEPSY, "epilepsy", 1402.107, "quadrature"),
        pytest.param(TOENAIL, "toenail", 1250.871, "quadrature", marks=pytest.mark.slow),
        pytest.param(EPILEPSY, "epilepsy", 1402.107, "importance", marks=pytest.mark.slow),
    ],
)
def test_the_reference_likelihoods(shared, model, name, deviance, method):
    found = nlme.log_likelihood(model, shared / "discrete" / f"{name}.csv", method=method)
    assert -2 * found.total == pytest.approx(deviance, abs=0.1)


def test_lung_has_no_random_effect_and_works_in_every_call(shared):
    path = shared / "discrete" / "lung.csv"
    data = nlme.read_data(path, columns={"dv": "status"}, ignore=["cens"])
    for method in ("importance", "quadrature", "laplace"):
        found = nlme.log_likelihood(LUNG, data, method=method)
        assert (-2 * found.total, found.standard_error) == pytest.approx((2268.989, 0), abs=0.01)
    modes = nlme.laplace(LUNG, data)
    assert modes.converged.all() and modes.covariance.shape == (data.n_subjects, 0, 0)
    np.testing.assert_allclose(modes.mode, [[421.71, 1.3210]] * data.n_subjects)
    for kernel in ("auto", "imh", "nuts"):
        posterior = nlme.sample(LUNG, data, kernel=kernel)
        assert posterior.summary().empty and posterior.diagnostics["reliable"].all()
    expected = -np.log(stats.weibull_min(1.321, scale=421.71).sf(data.to_frame()["time"])).sum()
    events = nlme.simulate(LUNG, data).to_frame()["dv"].sum()
    assert abs(events - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("sds_out", [0, 6, -6])
def test_one_binary_observation_from_any_start(sds_out):
    """Laid out like the toenail trial, whose compiled programs it then shares."""
    table = pd.DataFrame({"id": np.arange(294), "time": 0.0, "treatment": 0, "dv": [0, 1] * 147})
    table = pd.concat([table, table.loc[[293] * 6]])
    initial = pd.DataFrame({"b0": sds_out * 4.0043}, table["id"].unique())
    posterior = nlme.sample(TOENAIL, table, initial=initial, draws=250)
    grid = np.linspace(-30, 30, 6001)
    for dv in (0, 1):
        logs = special.log_expit((2 * dv - 1) * grid) + stats.norm(-1.6971, 4.0043).logpdf(grid)
        draws = posterior.draws["b0"].isel(id=slice(dv, 292, 2)).to_numpy()
        assert_draws_follow(draws, on_grid(logs, grid)[1], draws.size / 4, grid)


@pytest.mark.parametrize("kernel", ["imh", pytest.param("auto", marks=pytest.mark.slow)])
def test_a_logit_normal_share_with_no_success_in_ten(kernel):
    parameters = {"share": nlme.LogitNormal(0.3, omega=1.0)}
    model = nlme.Model(lambda share: logit(share), parameters, obs.Binomial(10))
    posterior = nlme.sample(model, pd.DataFrame({"id": [1], "dv": 0}), draws=10_000, kernel=kernel)
    grid = np.linspace(-12, 12, 4801)
    logs = 10 * special.log_expit(-grid) + stats.norm(special.logit(0.3)).logpdf(grid)
    draws = special.logit(posterior.draws["share"].to_numpy())
    assert_draws_follow(draws, on_grid(logs, grid)[1], draws.size / 4, grid)
