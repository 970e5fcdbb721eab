"""A linear mixed model, whose likelihood, maximum and information are known in closed form."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import binomtest, multivariate_normal

import jaxnlme as nlme
from jaxnlme._estimation.slab import Slab

TIMES = np.linspace(-1, 1, 8)
POWERS = np.vander(TIMES, 3, increasing=True)
PAIRS = [("a", "b"), ("a", "c"), ("b", "c")]
MODEL = nlme.Model(
    lambda time, a, b, c: a + b * time + c * time**2,
    {"a": nlme.Normal(10.0, 2.0), "b": nlme.Normal(2.0, 1.0), "c": nlme.Normal(-1.0, 1.5)},
    nlme.obs.Normal(additive=0.5),
    dict(zip(PAIRS, (0.4, 0.0, -0.3), strict=True)),
)
NEWTON = {"iterations": (0, 0), "starts": 1}


def law(theta):
    correlation = np.eye(3)
    for (i, j), pair in zip([(0, 1), (0, 2), (1, 2)], PAIRS, strict=True):
        correlation[i, j] = correlation[j, i] = theta["corr_{}_{}".format(*pair)]
    sd = [theta[f"omega_{name}"] for name in "abc"]
    omega = correlation * np.outer(sd, sd)
    covariance = POWERS @ omega @ POWERS.T + theta["additive"] ** 2 * np.eye(len(TIMES))
    return multivariate_normal(POWERS @ [theta[name] for name in "abc"], covariance), omega


def study(seed, subjects=16, **changes):
    values = law(MODEL.theta | changes)[0].rvs(subjects, random_state=seed)
    ids = np.repeat(np.arange(subjects), len(TIMES))
    return values, pd.DataFrame({"id": ids, "time": np.tile(TIMES, subjects), "dv": values.ravel()})


def exact_maximum(values):
    def loss(x):
        factor = np.zeros((3, 3))
        factor[np.tril_indices(3)] = x[:6]
        covariance = POWERS @ factor @ factor.T @ POWERS.T + np.exp(x[6]) * np.eye(len(TIMES))
        return -multivariate_normal(POWERS @ x[7:], covariance).logpdf(values).sum()

    return -minimize(loss, [2, 0, 1, 0, 0, 0.5, -1, 10, 2, -1]).fun


def exact_slope_and_information(values, theta, names):
    def at(shift):
        moved = {name: theta[name] + step for name, step in zip(names, shift, strict=True)}
        return law(theta | moved)[0].logpdf(values).sum()

    steps = 1e-4 * np.eye(len(names))
    second = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps]
    return np.array([at(a) - at(-a) for a in steps]) / 2e-4, -np.array(second) / 4e-8


def assert_exact(result, values):
    free = list(result.correlation.index)
    slope, information = exact_slope_and_information(values, result.model.theta, free)
    covariance = np.linalg.inv(information)
    se = np.sqrt(np.diag(covariance))
    assert result.converged and slope @ covariance @ slope / 2 < 0.01
    np.testing.assert_allclose(result.estimates.loc[free, "se"], se, rtol=0.03)
    np.testing.assert_allclose(result.correlation, covariance / np.outer(se, se), atol=0.03)


def test_all_that_a_fit_reports_is_exact():
    values, table = study(1)
    start = {n: 0.0 if "corr" in n else 3 * value for n, value in MODEL.theta.items()}
    result = nlme.fit(MODEL.with_theta(start), table)
    assert_exact(result, values)
    marginal, omega = law(result.model.theta)
    likelihood = result.log_likelihood
    assert abs(likelihood.total - marginal.logpdf(values).sum()) < 4 * likelihood.standard_error
    assert result.aic == pytest.approx(-2 * likelihood.total + 2 * 10)
    assert result.bic == pytest.approx(-2 * likelihood.total + np.log(16) * 10)

    gain = omega @ POWERS.T @ np.linalg.inv(marginal.cov)
    means = (values - marginal.mean) @ gain.T
    np.testing.assert_allclose(result.individual, means, atol=1e-4)
    sd = np.sqrt(np.diag(omega - gain @ POWERS @ omega))
    np.testing.assert_allclose(result.individual_sd, np.tile(sd, (16, 1)), atol=1e-4)
    shrinkage = 1 - means.std(axis=0) / np.sqrt(np.diag(omega))
    np.testing.assert_allclose(result.shrinkage, shrinkage, atol=1e-4)

    # SAEM's closed forms alone come within Monte Carlo error of the maximum.
    trace = result.trace.set_index("phase")
    assert trace.iloc[0].to_dict() == start and trace.iloc[-1].to_dict() == result.model.theta
    by_saem = trace.loc["smooth"].iloc[-1].to_dict()
    assert law(by_saem)[0].logpdf(values).sum() > exact_maximum(values) - 0.1


def test_fixed_terms_stay_and_the_rest_are_at_their_maximum():
    values, table = study(1)
    fixed = ["b", "omega_a", "corr_a_c"]
    result = nlme.fit(MODEL, table, fixed=fixed, iterations=(20, 10), starts=1)
    assert_exact(result, values)
    assert (result.trace[fixed] == [MODEL.theta[name] for name in fixed]).all(axis=None)
    assert list(result.estimates.index[result.estimates["fixed"]]) == fixed
    assert result.estimates.loc[fixed, "se"].isna().all()
    assert result.aic == pytest.approx(-2 * result.log_likelihood.total + 2 * 7)
    by_saem = result.trace.query("phase == 'smooth'").iloc[-1].to_dict()
    assert law(by_saem)[0].logpdf(values).sum() > result.log_likelihood.total - 0.1


def has_a_singular_omega(values):
    """In some direction, the subjects' own curves scatter less than the errors alone would."""
    own = values @ np.linalg.pinv(POWERS).T
    error = ((values - own @ POWERS.T) ** 2).sum() / (values.size - own.size)
    return np.linalg.eigvals(np.cov(own.T, bias=True) @ POWERS.T @ POWERS).real.min() < 0.9 * error


@pytest.mark.parametrize("seed", range(3))
def test_a_variance_of_zero_ends_at_a_flagged_boundary(seed):
    studies = (study(each, subjects=10, omega_c=0.0) for each in range(seed, 100, 3))
    values, table = next(each for each in studies if has_a_singular_omega(each[0]))
    with pytest.warns(nlme.ReliabilityWarning, match="boundary"):
        result = nlme.fit(MODEL, table, seed=seed, starts=1)
    flagged = result.estimates.query("boundary")
    assert result.converged and flagged["se"].isna().all()
    assert set(flagged.index) <= {"omega_c", "corr_a_c", "corr_b_c"}
    assert result.estimates.loc[["a", "b", "c", "additive"], "se"].notna().all()
    assert law(result.model.theta)[0].logpdf(values).sum() > exact_maximum(values) - 0.05


def test_an_omega_at_zero_leaves_its_typical_value_the_right_error():
    values, table = study(3, omega_c=0.0)
    # Take out what scatter there is along c, so that the maximum is surely at 0.
    along = np.linalg.pinv(POWERS)[2]
    values -= np.outer((values - values.mean(axis=0)) @ along, along) / (along @ along)
    fixed = ["corr_a_c", "corr_b_c"]
    start = MODEL.with_theta(dict.fromkeys(fixed, 0.0))
    with pytest.warns(nlme.ReliabilityWarning, match="omega_c is at the boundary.*omega=0"):
        result = nlme.fit(start, table.assign(dv=values.ravel()), fixed=fixed, **NEWTON)
    free = list(result.estimates.dropna().index)
    information = exact_slope_and_information(values, result.model.theta, free)[1]
    assert result.converged and len(free) == 7
    se = np.sqrt(np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose(result.estimates.loc[free, "se"], se, rtol=0.03)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    """A short form of validation/coverage_study.py."""
    free, covered = ["b", "omega_a", "additive"], []
    fixed = [name for name in MODEL.theta if name not in free]
    truth = pd.Series(MODEL.theta)[free]
    for seed in range(30):
        table = nlme.fit(MODEL, study(seed)[1], fixed=fixed, **NEWTON).estimates.loc[free]
        covered += list((table["lower"] < truth) & (truth < table["upper"]))
    assert binomtest(sum(covered), len(covered), 0.95).pvalue > 0.01


def test_an_interrupted_fit_goes_on_to_the_same_result(tmp_path, monkeypatch):
    table, reduced, calls, limit = study(1)[1], Slab.reduced, [], [np.inf]

    def counted(*arguments):
        if len(calls) >= limit[0]:
            raise KeyboardInterrupt
        calls.append(None)
        return reduced(*arguments)

    monkeypatch.setattr(Slab, "reduced", counted)
    how = {"iterations": (3, 0), "starts": 1}
    whole, needed = nlme.fit(MODEL, table, **how), len(calls)
    limit[0] = needed + needed // 2
    with pytest.raises(KeyboardInterrupt):
        nlme.fit(MODEL, table, checkpoint=tmp_path, **how)
    limit[0] = np.inf
    resumed = nlme.fit(MODEL, table, checkpoint=tmp_path, **how)
    assert len(calls) <= 2 * needed + 1
    pd.testing.assert_frame_equal(resumed.estimates, whole.estimates, check_exact=True)
    assert resumed.log_likelihood.total == whole.log_likelihood.total

    for model, data, other, words in [
        (MODEL, table, {"seed": 1}, "seed"),
        (MODEL, table, {"fixed": ["a"]}, "free"),
        (MODEL, study(2)[1], {}, "another data set"),
        (MODEL.with_theta({"a": 9.0}), table, {}, "another model"),
    ]:
        with pytest.raises(nlme.DataError, match=words):
            nlme.fit(model, data, checkpoint=tmp_path, **how, **other)


def test_with_everything_fixed_it_gives_the_likelihood():
    values, table = study(1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", nlme.ReliabilityWarning)
        result = nlme.fit(MODEL, table, fixed=list(MODEL.theta))
    assert result.converged and result.model.theta == MODEL.theta
    assert result.log_likelihood.total == pytest.approx(
        law(MODEL.theta)[0].logpdf(values).sum(), abs=4 * result.log_likelihood.standard_error
    )


@pytest.mark.parametrize("subjects", [pytest.param(16, marks=pytest.mark.slow), 20_000])
def test_float32_and_many_subjects_are_as_exact(subjects):
    """With many, a bias in each subject's score that is far below its noise moves the estimate."""
    values, table = study(1, subjects)
    start = MODEL.with_theta({"a": 3.0, "omega_b": 3.0, "additive": 1.5})
    assert_exact(nlme.fit(start, table, dtype="float32"), values)
