"""A skewed study of small counts, in one shape, so that each kernel is compiled only once."""

import warnings
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxnlme as nlme

KERNELS = ("auto", "imh", "rwm", "mala", "amala", "hmc", "nuts")
SIZE = {"chains": 2, "draws": 1500}
TIMES = np.array([0.0, 1, 2, 4])
COUNTS = np.array([[0, 0, 0, 0], [3, 0, 1, 0], [1, 4, 2, 3]])
COPIES = 20
COVARIANCE = np.array([[0.81, 0.162], [0.162, 0.36]])


def mean_count(time, wall, size, rate):
    return jnp.where(size < wall, size * jnp.exp(-rate * time), jnp.nan)


MODEL = nlme.Model(
    mean_count,
    {"size": nlme.LogNormal(2.0, omega=0.9), "rate": nlme.LogNormal(0.4, omega=0.6)},
    nlme.obs.Poisson(),
    correlations={("size", "rate"): 0.3},
)


def table():
    """Subject `i` has the counts `i % 3`. Its copies give independent replicates."""
    subjects = len(COUNTS) * COPIES
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(subjects), len(TIMES)),
            "time": np.tile(TIMES, subjects),
            "wall": 1e9,
            "dv": np.tile(COUNTS.ravel(), COPIES),
        }
    )


def run(kernel, data=None, **options):
    with warnings.catch_warnings(action="ignore", category=nlme.ReliabilityWarning):
        data = table() if data is None else data
        return nlme.sample(MODEL, data, kernel=kernel, **SIZE | options)


posterior_of = cache(run)


def etas(posterior):
    """(subjects, p, chains, draws)."""
    return posterior.eta.to_dataarray().transpose("id", "variable", ...).to_numpy()


def log_joint(counts, eta):
    """By SciPy, at eta (..., 2)."""
    mean = 2 * np.exp(eta[..., :1] - 0.4 * np.exp(eta[..., 1:]) * TIMES)
    prior = stats.multivariate_normal(cov=COVARIANCE).logpdf(eta)
    return stats.poisson.logpmf(counts, mean).sum(axis=-1) + prior


@cache
def quadrature(kind):
    """Points (2, n) and their probabilities."""
    eta = np.stack(np.meshgrid(*2 * [np.linspace(-6, 4, 201)]), axis=-1).reshape(-1, 2)
    mass = np.exp(log_joint(COUNTS[kind], eta))
    return eta.T, mass / mass.sum()


def errors_in_moments(eta):
    """From `etas`: (kinds, 7) errors of moments up to the third, in standard errors; and these."""

    def moments(points, mean, sd):
        z = (points - mean[:, None]) / sd[:, None]
        return np.concatenate([z, z**2, z**3, z[..., :1, :] * z[..., 1:, :]], axis=-2)

    errors, spreads = [], []
    for kind in range(len(COUNTS)):
        points, mass = quadrature(kind)
        mean = points @ mass
        sd = np.sqrt((points - mean[:, None]) ** 2 @ mass)
        chains = eta[kind :: len(COUNTS)].swapaxes(1, 2).reshape(-1, 2, eta.shape[-1])
        found = moments(chains, mean, sd).mean(axis=-1)
        spreads.append(stats.sem(found))
        errors.append((found.mean(axis=0) - moments(points, mean, sd) @ mass) / spreads[-1])
    return np.array(errors), np.array(spreads)
