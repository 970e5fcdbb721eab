"""One suite over every observation model."""

import re
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from observation_cases import (
    CASES,
    GRID,
    SCALAR,
    TRIALS,
    VECTOR,
    assert_draws_follow,
    conditional_of,
    model_of,
    table_of,
)
from scipy import stats

import jaxnlme as nlme
from jaxnlme._density import conditional, data_log_density, each_record
from jaxnlme._endpoints import kinds
from jaxnlme._study import Study

pytestmark = pytest.mark.filterwarnings("error::jaxnlme.ReliabilityWarning")
every = pytest.mark.parametrize("name", CASES)
with_a_law = pytest.mark.parametrize("name", [name for name in CASES if CASES[name].law])
slow = pytest.mark.slow
both_precisions = pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])

NEAR, FAR = (-2.0, 0.0, 0.3, 2.5), (-15.0, -8.0, 8.0, 15.0)
SIMULATED = 4000
# Censoring from above with a proportional error makes a wall, at which the usual step diverges.
CAUTIOUS = {
    "hmc": nlme.kernels.HMC(target_acceptance=0.99),
    "nuts": nlme.kernels.NUTS(target_acceptance=0.99),
}


def subjects(table, name):
    return table[table["dvid"] == name].groupby("id")


def _evaluate(model, subject, key):
    def value_and_slope(x):
        return jax.value_and_grad(lambda x: data_log_density(model, subject, x[None]))(x)

    def summarise(observation, prediction, record):
        scalar = prediction.ndim == 0
        information = observation.information(prediction, record) if scalar else jnp.nan
        return jnp.stack([*observation.moments(prediction, record), information])

    zero = model._prior().mean[0]
    (value, slope), (_, curvature) = jax.jvp(value_and_slope, (zero,), (jnp.ones_like(zero),))
    summary = each_record(summarise, model, subject, zero[None])[0][0]
    return jnp.stack([value, slope, curvature, *summary])


@cache
def evaluated(name, dtype):
    """By subject: its log-density, slope and curvature, and then `summary` of its first record."""
    case = {name: CASES[name]}
    table = table_of(case, NEAR + FAR)
    return table, Study(model_of(case), table, dtype=dtype).map(_evaluate)


def summary(name):
    """The mean, the SD and the information of an uncensored record, at x = 0.3."""
    return evaluated(name, "float64")[1][NEAR.index(0.3), 3:]


@every
@both_precisions
def test_its_density_and_two_derivatives_are_scipys(name, dtype):
    table, found = evaluated(name, dtype)
    for subject, rows in subjects(table[table["shift"].isin(NEAR)], name):
        left, at, right = CASES[name].log_density(rows, rows["shift"].iloc[0] + np.r_[-1:2] / 4000)
        expected = [at, (right - left) * 2000, (right - 2 * at + left) * 4000**2]
        tolerance = np.array([1e-7, 1e-5, 1e-4] if dtype == "float64" else [2e-5, 2e-4, 2e-3])
        np.testing.assert_array_less(abs(found[subject, :3] - expected), tolerance * (1 + abs(at)))


@every
@both_precisions
def test_far_into_the_tails_it_is_right_and_has_finite_derivatives(name, dtype):
    table, found = evaluated(name, dtype)
    for subject, rows in subjects(table[table["shift"].isin(FAR)], name):
        assert np.isfinite(found[subject, :3]).all(), rows
        expected = CASES[name].log_density(rows, rows["shift"].to_numpy()[:1])[0]
        if np.isfinite(expected):  # SciPy gives up first
            tolerance = 1e-6 if dtype == "float64" else 1e-4
            assert found[subject, 0] == pytest.approx(expected, rel=tolerance, abs=tolerance), rows


@cache
def simulated():
    """Each subject has a row of every endpoint."""
    shifts = np.random.default_rng(0).uniform(-2, 2.5, SIMULATED)
    design = pd.DataFrame({"id": np.arange(SIMULATED), "time": 1.0, "shift": shifts})
    cases = {name: case for name, case in CASES.items() if case.law}
    design = design.merge(pd.DataFrame({"dvid": list(cases), "size": TRIALS}), how="cross")
    return nlme.simulate(model_of(cases, omega=0), design, seed=1).to_frame()


@with_a_law
def test_its_simulation_follows_its_density(name):
    rows = simulated().query("dvid == @name")
    law, dv = CASES[name].law(rows["shift"].to_numpy()), rows["dv"].to_numpy()
    assert len(dv) == SIMULATED
    uniform = law.cdf(dv)
    if hasattr(law, "logpmf"):
        assert (dv % 1 == 0).all()
        uniform -= np.random.default_rng(1).random(len(dv)) * (uniform - law.cdf(dv - 0.5))
    for part in (rows["shift"] < 0, rows["shift"] >= 0):
        assert stats.kstest(uniform[part], "uniform").pvalue > 1e-4


@every
def test_its_mean_and_sd_are_scipys_or_are_nan(name):
    expected = [np.nan, np.nan]
    if name not in ("own", "categorical") and CASES[name].observation.kind != "events":
        law = CASES[name].law(np.array([0.3]))
        expected = np.ravel([law.mean(), law.std()])
    np.testing.assert_allclose(summary(name)[:2], expected, rtol=1e-9)


@pytest.mark.parametrize("name", [name for name in SCALAR if name not in ("own", "zero-inflated")])
def test_its_information_is_the_variance_of_its_score(name):
    case, step = CASES[name], 1e-5
    laws = [case.law(np.array(0.3 + each)) for each in (-step, 0, step)]
    if hasattr(laws[1], "logpmf"):
        support = range({"bernoulli": 2, "binomial": TRIALS + 1}.get(name, 80))
        logs = np.array([[law.logpmf(dv) for dv in support] for law in laws])
        shares = np.exp(logs[1])
    else:
        dv = laws[1].ppf((np.arange(200_000) + 0.5) / 200_000)
        logs, shares = np.array([law.logpdf(dv) for law in laws]), 1 / len(dv)
    slope = np.exp(0.3) if case.predict is jnp.exp else 1
    expected = (shares * ((logs[2] - logs[0]) / (2 * step * slope)) ** 2).sum()
    assert summary(name)[2] == pytest.approx(expected, rel=1e-3)


@every
def test_it_knows_its_kind(name):
    case = CASES[name]
    discrete = case.law and hasattr(case.law(np.zeros(1)), "logpmf")
    expected = "events" if "event" in name else "discrete" if discrete else "continuous"
    assert kinds(Study(model_of({name: case}), table_of({name: case}))) == [expected]


@cache
def exact():
    table = table_of(CASES)
    return table, {subject: conditional_of(rows) for subject, rows in table.groupby("id")}


@cache
def run(function, scalar, **options):
    """One call for all the cases of a family."""
    cases, table = SCALAR if scalar else VECTOR, exact()[0]
    return function(model_of(cases), table[table["dvid"].isin(list(cases))], **options)


@every
@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "rwm"},  # a single program to compile
        pytest.param({"kernel": "auto", "dtype": "float32"}, marks=slow),
        *(
            pytest.param({"kernel": kernel}, marks=slow)
            for kernel in ("auto", "mala", "amala", "hmc", "nuts")
        ),
    ],
    ids=lambda options: "-".join(options.values()),
)
def test_its_conditional_draws_match_quadrature(name, options):
    table, answers = exact()
    draws, ess = {"rwm": (400, 800), "auto": (2000, 2500)}.get(options["kernel"], (2000, 500))
    options = options | {"kernel": CAUTIOUS.get(options["kernel"], options["kernel"])}
    posterior = run(nlme.sample, name in SCALAR, draws=draws, **options)
    for subject, _ in subjects(table, name):
        assert_draws_follow(posterior.draws["x"].sel(id=subject), answers[subject][1], ess)


@slow
@every
@pytest.mark.parametrize("method", ["importance", "quadrature"])
def test_its_likelihood_matches_quadrature(name, method):
    table, answers = exact()
    found = run(nlme.log_likelihood, name in SCALAR, method=method)
    for subject, _ in subjects(table, name):
        # The error of the total bounds that of each subject.
        tolerance = max(2 * found.standard_error, 2e-3)
        assert found.by_subject[subject] == pytest.approx(answers[subject][0], abs=tolerance)


@slow
@every
def test_laplace_finds_its_mode(name):
    table, answers = exact()
    found = run(nlme.laplace, name in SCALAR)
    for subject, _ in subjects(table, name):
        logs = np.log(answers[subject][1].clip(1e-300))
        top = logs.argmax()
        assert found.eta.loc[subject, "x"] == pytest.approx(GRID[top], abs=2e-3)
        if name in VECTOR:  # these take the observed information
            variance = -((GRID[1] - GRID[0]) ** 2) / np.diff(logs[top - 1 : top + 2], 2)[0]
            place = found.eta.index.get_loc(subject)
            assert found.covariance[place, 0, 0] == pytest.approx(variance, rel=5e-3)


def test_in_float32_all_lower_for_accelerators_with_no_float64():
    # NumPyro's own formulas take their precision from JAX's setting, which is 64 bits here.
    cases = {name: case for name, case in CASES.items() if name != "zero-inflated"}
    study = Study(model_of(cases), table_of(cases), dtype="float32")
    group = study.design.groups[0]
    batch = study.design.batch(group.subjects[:2], group.lengths, study.dtype)

    def program(model, subject):
        return conditional(model, subject).logdensities(jnp.zeros((1, 8), np.float32))

    with jax.enable_x64(True):
        program = jax.jit(jax.vmap(program, (None, 0)))
        text = jax.export.export(program, platforms=["cuda", "tpu"])(study.model, batch)
    assert not re.findall("xf64", text.mlir_module())
