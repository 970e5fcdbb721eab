"""Each subject's log-likelihood and conditional means, from weighted draws and their gradients.

By Fisher's identity, the slope of the log-likelihood is the conditional mean of the slope of
log p(y, eta). The gradient u of log p(y, eta) in eta has the conditional mean 0 and the covariance
-I with eta (Stein's identities), so it serves as a control variate. The means are then exact for
a Gaussian conditional law, and stay precise as an omega goes to 0, where plain ones are all noise.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlme._density import data_log_densities, data_log_density
from jaxnlme._model import Model
from jaxnlme._records import Subject
from jaxnlme_kernels._base import screened
from jaxnlme_kernels._gaussian import Gaussian
from jaxnlme_kernels._integrals import BLOCK as NET
from jaxnlme_kernels._integrals import even_draws
from jaxnlme_kernels._linalg import matmul, times
from jaxnlme_kernels._mixture import Mixture
from jaxnlme_kernels._noise import apart

BLOCK = 32


class Sums(NamedTuple):
    """Weighted sums over the even and over the odd blocks, in units of ``exp(top)``.

    The features are 1, eta and u (both in the first component's SDs), and the direct terms' slopes.
    """

    top: Array
    products: Array  # (2, features, features)
    squared_weights: Array


def weighted_sums(
    model: Model,
    subject: Subject,
    key: Array,
    weights: Array,
    components: Gaussian,
    *,
    direct: tuple[str, ...],
    blocks: Array,
) -> Sums:
    prior = model._prior()
    proposal = Mixture(weights, components, prior)
    first = Gaussian(components.mean[0], components.factor[0])
    p, dtype = len(prior.mean), prior.mean.dtype

    def add(number: Array, sums: Sums) -> Sums:
        points, log_proposal = _block(key, number, proposal)

        def densities(offset: Array) -> tuple[Array, Array]:
            moved = _moved(model, direct, offset[p:])
            values = data_log_densities(moved, subject, points + offset[:p, None], unroll=False)
            return values, values

        def with_slopes(offset: Array) -> tuple[Array, Array]:
            def along(direction: Array) -> tuple[Array, Array]:
                return jax.jvp(densities, (offset,), (direction,), has_aux=True)[1:]

            return jax.vmap(along, out_axes=(0, None))(jnp.eye(len(offset), dtype=dtype))

        slopes, values = apart(with_slopes, jnp.zeros(p + len(direct), dtype))
        log_weights = screened(values + prior.logdensity(points) - log_proposal)[0]
        top = jnp.maximum(sums.top, log_weights.max())
        root, change = jnp.exp((log_weights - top) / 2), jnp.exp(sums.top - top)
        gradient = times(first.factor.T, slopes[:p] - times(prior.precision, points))
        features = [jnp.ones((1, BLOCK), dtype), first.whiten(points), gradient, slopes[p:]]
        # Where the weight is nothing, a gradient may be NaN.
        rows = jnp.where(root > 1e-10, root * jnp.concatenate(features), 0)
        half = (jnp.arange(2) == number % 2)[:, None, None]
        return Sums(
            top,
            sums.products * change + jnp.where(half, matmul(rows, rows.T), 0),
            sums.squared_weights * change**2 + (root**4).sum(),
        )

    size, zero = 1 + 2 * p + len(direct), jnp.zeros((), dtype)
    nothing = Sums(zero + jnp.finfo(dtype).min, jnp.zeros((2, size, size), dtype), zero)
    return lax.fori_loop(jnp.int32(0), blocks, add, nothing)


def without_eta(model: Model, subject: Subject, key: Array, *, direct: tuple[str, ...]) -> tuple:
    """The log-likelihood and its slopes, for a model with no random effect."""
    dtype = subject.endpoints[0].records.dv.dtype

    def density(offset: Array) -> tuple[Array, Array]:
        value = data_log_density(_moved(model, direct, offset), subject, jnp.zeros(0, dtype))
        return value, value

    return jax.jacfwd(density, has_aux=True)(jnp.zeros(len(direct), dtype))[::-1]


def _moved(model: Model, names: tuple[str, ...], offset: Array) -> Model:
    theta = model.theta
    return model.with_theta({name: theta[name] + offset[i] for i, name in enumerate(names)})


def _block(key: Array, number: Array, proposal: Mixture) -> tuple[Array, Array]:
    """One block of a shifted Sobol net. Even and odd blocks go through nets of their own."""
    net, part = jnp.divmod(number // 2, NET // BLOCK)
    return even_draws(jax.random.fold_in(key, 2 * net + number % 2), proposal, part, BLOCK)


class Moments(NamedTuple):
    """Conditional moments, on the host. The subjects are on the last axis."""

    mean: np.ndarray  # (p, subjects), of eta
    covariance: np.ndarray  # (p, p, subjects)
    slopes: np.ndarray  # (direct, subjects): the means of the direct terms' slopes
    stein: np.ndarray  # (2 p, subjects): what Stein's identities say is 0


def moments(products: np.ndarray, first: Gaussian, controlled: bool) -> Moments:
    """From `Sums.products` (features, features, subjects) and the law that whitened them."""
    p = len(first.mean)
    eta, u, direct = slice(p), slice(p, 2 * p), slice(2 * p, None)
    mean = products[0, 1:] / products[0, 0]
    covariance = products[1:, 1:] / products[0, 0] - mean[:, None] * mean
    surplus = covariance[u, eta] + np.eye(p)[..., None]
    stein = np.concatenate([mean[u], np.einsum("iis->is", surplus) + mean[u] * mean[eta]])
    spread = covariance[eta, eta]
    if controlled:
        # Regress every feature on u. Where u is not finite, the plain means stand.
        coefficients = _solve(covariance[u, u], covariance[u])
        usable = np.isfinite(coefficients[:, eta].sum(axis=(0, 1)))
        mean = mean - np.where(usable, np.einsum("ijs,is->js", coefficients, mean[u]), 0)
        excess = np.where(usable, np.einsum("kis,kjs->ijs", coefficients[:, eta], surplus), 0)
        spread = spread - (excess + excess.swapaxes(0, 1)) / 2
    return Moments(
        first.mean + np.einsum("ijs,js->is", first.factor, mean[eta]),
        np.einsum("iks,jks->ijs", np.einsum("ijs,jks->iks", first.factor, spread), first.factor),
        mean[direct],
        np.nan_to_num(stein, posinf=0, neginf=0),
    )


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Gauss-Jordan across the subjects: quicker than LAPACK for each, and it never raises."""
    p = len(matrix)
    rows = np.concatenate([matrix + 1e-9 * np.eye(p)[..., None], right], axis=1)
    for j in range(p):
        pivot = rows[j] / rows[j, j]
        rows -= rows[:, j, None] * pivot
        rows[j] = pivot
    return rows[:, p:]
