import numpy as np
import pytest
from skewed_counts import COPIES, KERNELS, MODEL, SIZE, etas, posterior_of, quadrature, table

import jaxnlme as nlme
from jaxnlme.kernels import MALA

ITERATIONS = SIZE["chains"] * SIZE["draws"]


@pytest.fixture(scope="module")
def compared():
    return nlme.compare(MODEL, table(), ["nuts", "imh", "rwm", MALA(step=1e-7)], **SIZE)


def test_the_table_describes_the_runs_that_sample_gives(compared):
    assert list(compared.index) == ["nuts", "imh", "rwm", "mala(step=1e-07)"]
    for kernel in ("nuts", "imh", "rwm"):
        row, posterior = compared.loc[kernel], posterior_of(kernel)
        diagnostics = posterior.diagnostics
        assert row["ess_per_iteration"] == pytest.approx(diagnostics["ess"].mean() / ITERATIONS)
        assert row["ess_per_second"] * row["seconds"] == pytest.approx(diagnostics["ess"].sum())
        assert row["acceptance"] == pytest.approx(diagnostics["acceptance"].mean())
        assert row["gradients"] == pytest.approx(diagnostics["gradients"].mean() / ITERATIONS)
        assert row["msjd"] == pytest.approx((np.diff(etas(posterior)) ** 2).sum(axis=1).mean())
    assert (
        compared.loc["nuts", "divergences"] == posterior_of("nuts").diagnostics["divergences"].sum()
    )
    # A step this short is always accepted, and jumps by N(0, 2 step) in two coordinates.
    assert compared.iloc[-1]["msjd"] == pytest.approx(4e-7, rel=4 / np.sqrt(60 * ITERATIONS))


def test_right_kernels_agree_and_a_stuck_one_does_not(compared):
    # Six comparisons at four standard errors: one subject in 2,600 fails by chance.
    assert (compared["agreement"][["nuts", "rwm"]] >= 59 / 60).all()
    assert compared.iloc[-1]["agreement"] < 0.1
    assert compared.iloc[-1]["reliable"] == 0


def test_by_parameter_and_by_subject():
    kernels = {"once": "imh", "again": "imh"}
    by_subject = nlme.compare(MODEL, table(), kernels, by="subject", **SIZE)
    assert by_subject.index.names == ["kernel", "id"] and len(by_subject) == 2 * 3 * COPIES
    np.testing.assert_allclose(
        by_subject.loc["again", "ess"], posterior_of("imh").diagnostics["ess"]
    )

    by_parameter = nlme.compare(MODEL, table(), "imh", by="parameter", **SIZE).loc["imh"]
    assert list(by_parameter.index) == ["size", "rate"]
    assert by_parameter["msjd"].sum() == pytest.approx(by_subject.loc["again", "msjd"].mean())
    # Independent draws would jump by twice the variance, and a chain that rejects some by less.
    variances = [np.diag(np.cov(p, aweights=w, bias=True)) for p, w in map(quadrature, range(3))]
    assert (by_parameter["msjd"] / (2 * np.mean(variances, axis=0))).between(0.6, 1).all()


@pytest.mark.parametrize(
    ("arguments", "error", "said"),
    [
        ({"kernels": [*KERNELS, "nutz"]}, nlme.ModelError, "Did you mean 'nuts'"),
        ({"kernels": ["mala", MALA()]}, nlme.ModelError, "twice"),
        ({"kernels": []}, nlme.ModelError, "empty"),
        ({"by": "chain"}, ValueError, "'parameter', 'subject'"),
        ({"draws": 3}, ValueError, "at least 10"),
        ({"kernel": "imh"}, TypeError, "Did you mean 'kernels'"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(arguments, error, said):
    with pytest.raises(error, match=said):
        nlme.compare(MODEL, "no such file.csv", **arguments)
