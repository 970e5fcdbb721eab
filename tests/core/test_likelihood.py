import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import exact_set, exponentials_model, oral_design

import jaxnlme as nlme


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["rich", "sparse", "flipflop"])
def test_importance_is_within_its_own_error_of_the_exact_total(shared, name, dtype):
    model, data, exact = exact_set(shared, name)
    found = nlme.log_likelihood(model, data, dtype=dtype, draws=4096)
    assert 0 < found.standard_error < 0.5
    assert abs(found.total - exact["log_marginal"].sum()) < 4 * found.standard_error
    errors = found.by_subject - exact["log_marginal"]
    assert np.sqrt((errors**2).sum()) == pytest.approx(found.standard_error, rel=0.5)
    assert found.reliable.all()


def test_quadrature_counts_both_modes_and_marks_what_it_cannot_settle(shared):
    model, data, exact = exact_set(shared, "flipflop")
    found = nlme.log_likelihood(model, data, method="quadrature")
    assert (found.by_subject - exact["log_marginal"])[found.reliable].abs().max() < 0.05
    with pytest.warns(nlme.ReliabilityWarning, match="several modes"):
        rough = nlme.log_likelihood(model, data, method="laplace")
    assert (~rough.reliable).sum() > 10
    assert found.reliable[~rough.reliable].mean() > 0.8


@pytest.mark.quick
@pytest.mark.parametrize("method", ["importance", "quadrature", "laplace"])
def test_a_linear_model_has_its_normal_likelihood(method):
    model = nlme.Model(lambda a, time: a * time, {"a": nlme.Normal(1.0, 2.0)}, nlme.obs.Normal(0.7))
    time, dv = np.array([1.0, 2, 3]), np.array([0.5, 3, 2])
    exact = stats.multivariate_normal(time, 4 * np.outer(time, time) + 0.49 * np.eye(3)).logpdf(dv)
    found = nlme.log_likelihood(
        model, pd.DataFrame({"id": 1, "time": time, "dv": dv}), method=method
    )
    assert found.total == pytest.approx(exact, abs=1e-9 + 4 * found.standard_error)
    assert f"{-2 * found.total:.3f}" in repr(found)


def test_bad_requests():
    model, data = exponentials_model(20), oral_design(1, (1,)).assign(dv=20.0)
    with pytest.raises(nlme.ModelError, match="'importance', 'quadrature', 'laplace'"):
        nlme.log_likelihood(model, data, method="foce")
    with pytest.raises(nlme.ModelError, match=r"20 random effects is too large.*importance"):
        nlme.log_likelihood(model, data, method="quadrature")
