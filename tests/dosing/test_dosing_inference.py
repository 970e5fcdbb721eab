"""Both structures under every kernel, both curvatures, the likelihood and the fit."""

import jax.numpy as jnp
import numpy as np
import pytest
from dosing_tools import concentration, dose, seen, subjects, table
from scipy.stats import norm

import jaxnlme as nlme

OMEGA, SD, TIMES, DV = 0.25, 0.5, np.array([6.0, 10.0, 20.0]), np.array([5.1, 3.3, 5.4])


def explosive(central, CL, V, ceiling):
    """Above its ceiling for CL, a subject's amount becomes infinite within the hour."""
    return {"central": jnp.where(ceiling < CL, central**2, -CL / V * central)}


STRUCTURES = {
    "linear": nlme.pk.linear(),
    "ode": nlme.ODE(explosive, ["central"], concentration, dosing={"lag": "lag"}, max_steps=200),
}
LAWS = {
    "CL": nlme.LogNormal(1.0, OMEGA),
    "lag": nlme.LogNormal(1.0, OMEGA),
    "V": nlme.LogNormal(10.0),
}
MODELS = {
    name: nlme.Model(each, LAWS, nlme.obs.Normal(additive=SD)) for name, each in STRUCTURES.items()
}
SUBJECT = table(dose(0, ii=12, addl=1), seen(*TIMES)).assign(dv=[np.nan, *DV], ceiling=1e6)


def log_joint(clearance, lag):
    """At these two etas."""
    age = TIMES[:, None] - [0, 12] - np.exp(lag)[..., None, None]
    levels = (10 * np.exp(-np.exp(clearance)[..., None, None] / 10 * abs(age)) * (age > 0)).sum(-1)
    return norm.logpdf(DV, levels, SD).sum(-1) + norm.logpdf([clearance, lag], 0, OMEGA).sum(0)


AXIS, STEP = np.linspace(-1.7, 1.7, 301, retstep=True)
GRID = np.array(np.meshgrid(AXIS, AXIS, indexing="ij"))
MASS = np.exp(log_joint(*GRID)) * STEP**2


def cases(*options, in_ci):
    return [
        pytest.param(name, each, marks=[] if (name, each) in in_ci else pytest.mark.slow)
        for name in MODELS
        for each in options
    ]


@pytest.mark.parametrize(
    ("structure", "kernel"),
    cases(
        *("auto", "imh", "rwm", "mala", "amala", "hmc", "nuts"),
        in_ci={("ode", "mala")},
    ),
)
def test_every_kernel_matches_quadrature(structure, kernel):
    posterior = nlme.sample(MODELS[structure], SUBJECT, kernel=kernel, draws=4000)
    mean = (GRID * MASS).sum((1, 2)) / MASS.sum()
    sd = np.sqrt((GRID**2 * MASS).sum((1, 2)) / MASS.sum() - mean**2)
    etas = posterior.eta.to_dataarray().to_numpy().reshape(2, -1)
    ess = posterior.diagnostics[["ess", "ess_squares"]].min(axis=None)
    assert ess > 200
    assert (abs(etas.mean(axis=1) - mean) < 4 * sd / ess**0.5).all()
    assert (abs(etas.std(axis=1) / sd - 1) < 4 / (2 * ess) ** 0.5).all()


@pytest.mark.parametrize("structure", MODELS)
@pytest.mark.slow
def test_the_observed_curvature_is_the_hessian(structure):
    found = nlme.laplace(MODELS[structure], SUBJECT, curvature="observed")
    mode, moves = found.eta.to_numpy()[0], 1e-3 * np.eye(2)
    hessian = [
        [
            sum(s * t * log_joint(*(mode + s * a + t * b)) for s in (1, -1) for t in (1, -1))
            for a in moves
        ]
        for b in moves
    ]
    np.testing.assert_allclose(
        np.linalg.inv(found.covariance[0]), np.divide(hessian, -4e-6), rtol=1e-3
    )


@pytest.mark.parametrize(("structure", "method"), cases("importance", "quadrature", in_ci=()))
def test_the_likelihood_matches_quadrature(structure, method):
    found = nlme.log_likelihood(MODELS[structure], SUBJECT, method=method)
    assert found.total == pytest.approx(np.log(MASS.sum()), abs=4 * found.standard_error + 1e-3)


@pytest.mark.slow
def test_both_structures_reach_the_same_fit():
    data = nlme.simulate(MODELS["linear"], subjects(*[SUBJECT] * 60), seed=1)
    closed, solved = (
        nlme.fit(
            model.with_theta({"CL": 2.0, "V": 6.0}), data, fixed=["lag", "omega_lag"], starts=1
        )
        for model in MODELS.values()
    )
    free = closed.estimates.loc[["CL", "V", "omega_CL", "additive"]]
    assert (abs(free["estimate"] - [1.0, 10.0, OMEGA, SD]) < 4 * free["se"]).all()
    other = solved.estimates.loc[free.index]
    assert (abs(other["estimate"] - free["estimate"]) < 0.2 * free["se"]).all()
    np.testing.assert_allclose(other["se"], free["se"], rtol=0.05)


def test_a_failed_solve_costs_only_its_own_candidate():
    frame = subjects(*[SUBJECT] * 100)

    def sampled(ceiling):
        data = frame.assign(ceiling=np.where(frame["id"] == 7, ceiling, 1e6))
        return nlme.sample(MODELS["ode"], data, kernel="imh", chains=1, draws=200)

    healthy = sampled(1e6)
    ceiling = float(healthy.draws["CL"].sel(id=7).max()) * 0.9999
    troubled = sampled(ceiling)
    assert troubled.diagnostics["invalid"].to_numpy().nonzero()[0].tolist() == [6]
    assert troubled.draws["CL"].sel(id=7).max() <= ceiling
    assert troubled.draws.drop_sel(id=7).equals(healthy.draws.drop_sel(id=7))
    with pytest.raises(nlme.ModelError, match=r"for subjects 7 \(.*solver may have failed"):
        sampled(0.5)
