import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import stats
from skewed_counts import COUNTS, COVARIANCE, MODEL, TIMES, log_joint, quadrature, table

import jaxnlme as nlme


def joint(numpyro_model, values, *arguments):
    return jax.jit(lambda *both: log_density(numpyro_model, both[1:], {}, both[0])[0])(
        values, *arguments
    )


@pytest.mark.quick
def test_the_joint_density_is_scipys():
    eta = np.random.default_rng(0).normal(size=(60, 2)) / 2
    exact = log_joint(COUNTS[np.arange(60) % 3], eta).sum()
    factor = np.linalg.cholesky(COVARIANCE)
    with jax.enable_x64():
        centred = joint(nlme.to_numpyro(MODEL, table(), centred=True), {"eta": eta})
        white = np.linalg.solve(factor, eta.T).T
        plain = joint(nlme.to_numpyro(MODEL, table()), {"eta_white": white})
    assert float(centred) == pytest.approx(exact, rel=1e-10)
    assert float(plain) - 60 * np.log(np.linalg.det(factor)) == pytest.approx(exact, rel=1e-10)


@pytest.mark.slow
def test_plain_mcmc_matches_quadrature():
    mcmc = MCMC(
        NUTS(nlme.to_numpyro(MODEL, table())), num_warmup=150, num_samples=400, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    draws = jax.tree.map(np.asarray, mcmc.get_samples())
    np.testing.assert_allclose(draws["size"], 2 * np.exp(draws["eta"][..., 0]), rtol=1e-5)
    for kind in range(3):
        points, mass = quadrature(kind)
        for power in (1, 2):
            means = (draws["eta"][:, kind::3] ** power).mean(axis=0)
            assert (
                np.abs(means.mean(axis=0) - points**power @ mass) < 4.5 * stats.sem(means)
            ).all()


def test_theta_can_come_from_an_outer_model():
    def outer(built_inside):
        typical = numpyro.sample("typical_size", dist.Normal(0, 10))
        if built_inside:
            nlme.to_numpyro(MODEL, table(), centred=True)({"size": typical})
        else:
            nlme.to_numpyro(MODEL.with_theta({"size": typical}), table(), centred=True)()

    means = 3 * np.exp(-0.4 * TIMES)
    exact = 20 * stats.poisson.logpmf(COUNTS, means).sum() + stats.norm(0, 10).logpdf(3)
    exact += 60 * stats.multivariate_normal(cov=COVARIANCE).logpdf([0, 0])
    for way in (True, False):
        found = joint(lambda way=way: outer(way), {"typical_size": 3.0, "eta": np.zeros((60, 2))})
        assert found == pytest.approx(exact, rel=1e-5)


def test_subjects_of_very_different_lengths_keep_their_order():
    """And a parameter may be called eta."""
    model = nlme.Model(
        lambda eta: eta, {"eta": nlme.Normal(0.0, 1.0)}, nlme.obs.Normal(additive=1.0)
    )
    lengths = np.where(np.arange(40) == 17, 3000, 1)
    data = pd.DataFrame({"id": np.repeat(np.arange(40), lengths), "dv": 0.0})
    values = np.linspace(-1, 1, 40)

    def terms(eta):
        inner = numpyro.handlers.substitute(numpyro_model, {"eta_": eta})
        return numpyro.handlers.trace(inner).get_trace()["log_likelihood"]["fn"].log_factor

    numpyro_model = nlme.to_numpyro(model, data, centred=True)
    exact = lengths * stats.norm.logpdf(values)
    np.testing.assert_allclose(jax.jit(terms)(values[:, None]), exact, rtol=1e-4)


def test_mistakes_are_named():
    with pytest.raises(nlme.ModelError, match="NaN or infinite at the typical values"):
        nlme.to_numpyro(MODEL, table().assign(wall=1.0))
    with pytest.raises(nlme.ModelError, match="Did you mean 'size'"):
        nlme.to_numpyro(MODEL, table())({"sise": 1.0})
    late = table().eval("time = time + 1.7e9").assign(dv=0)
    with pytest.raises(nlme.DataError, match=r"float32 cannot hold 'time'.*enable_x64"):
        nlme.to_numpyro(MODEL, late)()
