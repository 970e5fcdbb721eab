import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import printed_model, scripts_model

import jaxnlme as nlme
from jaxnlme_kernels import _linalg


@pytest.fixture(scope="module")
def warfarin(shared):
    return nlme.read_data(shared / "warfarin" / "warfarin_pk.csv")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "mode", "sds"),
    [
        (printed_model(), [-0.2434, -0.1247, 0.6703], [0.1247, 0.0340, 0.0703]),
        (scripts_model(), [-0.1181, -0.0710, 0.5066], [0.1793, 0.0437, 0.0893]),
    ],
)
def test_the_papers_subject(warfarin, model, mode, sds):
    found = nlme.laplace(model, warfarin)
    assert found.converged.all()
    np.testing.assert_allclose(found.eta.loc[12], mode, atol=6e-5)
    np.testing.assert_allclose(found.mode.loc[12], [1, 8, 0.01] * np.exp(mode), rtol=1e-4)
    covariance = found.covariance[found.eta.index.get_loc(12)]
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), sds, atol=6e-5)


def test_lbfgs_finds_the_same_modes(warfarin):
    found = nlme.laplace(printed_model(), warfarin, optimizer=optax.lbfgs())
    assert found.converged.all()
    np.testing.assert_allclose(found.eta, nlme.laplace(printed_model(), warfarin).eta, atol=1e-5)


def test_a_search_that_gets_nowhere_says_so():
    model = nlme.Model(lambda a: a, {"a": nlme.Normal(0.0, 1.0)}, nlme.obs.Normal(1.0))
    data = pd.DataFrame({"id": ["still", "far"], "dv": [0.0, 5.0]})
    with pytest.warns(nlme.ReliabilityWarning, match="did not converge for subjects far"):
        found = nlme.laplace(model, data, optimizer=optax.sgd(1e-9))
    assert found.converged.tolist() == [True, False]


def test_both_curvatures_with_an_error_that_depends_on_the_prediction():
    model = nlme.Model(lambda a: a, {"a": nlme.LogNormal(2.0, 0.5)}, nlme.obs.Normal(0.3, 0.2))
    dv = np.array([1.0, 4.0, 5.0])
    data = pd.DataFrame({"id": 1, "dv": dv})

    def log_density(eta):
        sd = 0.3 + 0.4 * np.exp(eta)
        return (-0.5 * ((dv - 2 * np.exp(eta)) / sd) ** 2 - np.log(sd)).sum() - 2 * eta**2

    expected, observed = (nlme.laplace(model, data, curvature=c) for c in ("expected", "observed"))
    eta, step = expected.eta.iloc[0, 0], 1e-4
    below, at, above = (log_density(eta + shift) for shift in (-step, 0, step))
    assert abs(above - below) / step < 1e-5
    np.testing.assert_allclose(1 / observed.covariance, (2 * at - above - below) / step**2, 1e-5)
    f = 2 * np.exp(eta)
    information = 3 * (f**2 + 2 * (0.2 * f) ** 2) / (0.3 + 0.2 * f) ** 2 + 4
    np.testing.assert_allclose(1 / expected.covariance, information)


def test_a_hessian_that_is_not_positive_definite_is_repaired_and_reported():
    # By symmetry the search stays at 0, which for the second subject is a minimum.
    model = nlme.Model(lambda a: a**2, {"a": nlme.Normal(0.0, 1.0)}, nlme.obs.Normal(1.0))
    data = pd.DataFrame({"id": [1, 2], "dv": [0.0, 4.0]})
    with pytest.warns(nlme.ReliabilityWarning, match="repaired, for subjects 2"):
        found = nlme.laplace(model, data, curvature="observed")
    assert found.repaired.tolist() == [False, True]
    assert (found.covariance > 0).all()


@jax.jit
def _all_of_linalg(matrix, vector):
    ones = jnp.ones_like(vector)
    factor, repaired = _linalg.factor_of_inverse(matrix, ones)
    return _linalg.cholesky(matrix), factor, repaired, _linalg.solve(matrix, vector, ones)


@settings(max_examples=40)
@given(st.sampled_from([1, 3, 7]), st.integers(0, 1000), st.booleans())
def test_small_matrices_against_lapack(p, seed, definite):
    random = np.random.default_rng(seed)
    root, vector = random.normal(size=(p, p)), random.normal(size=p)
    matrix = root @ root.T + 0.1 * np.eye(p)
    if not definite:
        matrix -= (np.linalg.eigvalsh(matrix)[0] + 0.5) * np.eye(p)
    with jax.enable_x64():
        lower, factor, repaired, solution = map(np.asarray, _all_of_linalg(matrix, vector))
    assert repaired != definite
    if definite:
        np.testing.assert_allclose(lower, np.linalg.cholesky(matrix), atol=1e-9)
        np.testing.assert_allclose(factor, np.linalg.cholesky(np.linalg.inv(matrix)), atol=1e-9)
        np.testing.assert_allclose(solution, np.linalg.solve(matrix, vector), atol=1e-9)
    else:
        assert np.isnan(lower).all()
        assert (np.diag(factor) > 0).all()
        assert solution @ vector > 0
