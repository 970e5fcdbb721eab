"""The random effects' half of a Gibbs sweep, and the coordinates in which they wait for theta's.

Holding eta while theta moves is slow for subjects with many data, and holding their parameters is
slow for those with few. So a chain holds z, with ``eta = mean(theta) + factor(theta) @ z``: the
mean and factor are those that eta would have if the subject's likelihood were Gaussian. Then z says
little about theta in either case. Any such map is exact, since its Jacobian is in the density.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlme._density import conditional
from jaxnlme._model import Model
from jaxnlme._records import Subject
from jaxnlme._traced import location, mean_precision, proposals
from jaxnlme_kernels._base import screened
from jaxnlme_kernels._batch_proposals import by_size, streams
from jaxnlme_kernels._chunks import chunk_width, row
from jaxnlme_kernels._gaussian import Gaussian
from jaxnlme_kernels._imh import Candidates, IMHState, advance
from jaxnlme_kernels._linalg import dot, factor_of_inverse, invert_lower, matmul, times
from jaxnlme_kernels._mixture import Mixture
from jaxnlme_kernels._noise import apart, noise

CANDIDATES = 3  # in a block; with the current position they fill a CPU's vector
_MOST_BLOCKS = 16


class Site(NamedTuple):
    """A Gaussian stand-in for one subject's likelihood, on the transformed scale."""

    centre: Array  # (p,) location + eta
    slope: Array  # (p,) there
    curvature: Array  # (p, p), positive semi-definite
    level: Array  # about the log-density; it is taken off, so that float32 can hold the sum

    def law(self, model: Model, subject: Subject) -> Gaussian:
        """Of eta, given this stand-in and the model's theta."""
        prior = model._prior().precision
        centre = self.centre - location(model, subject)
        factor, _ = factor_of_inverse(self.curvature + prior, jnp.zeros_like(centre))
        pull = self.slope - times(prior, centre)
        return Gaussian(centre + times(factor, times(factor.T, pull)), factor)


class Tuning(NamedTuple):
    """What the warm-up settles for each subject. None of it depends on the subject's draws."""

    site: Site
    mixture: Mixture  # of z
    blocks: Array  # of candidates in each sweep
    trusted: Array  # whether the proposal did well enough in its pilot


def tune(key: Array, model: Model, batch: Subject, count: int) -> Tuning:
    found = proposals(model, batch, streams(key, count))
    prior = model._prior()

    def one(subject: Subject, mixture: Mixture) -> tuple[Site, Mixture]:
        mean = dot(mixture.weights[:, None] / mixture.weights.sum(), mixture.components.mean)
        # In the prior's SDs, the data's curvature is what exceeds 1.
        white = matmul(prior.factor.T, matmul(mean_precision(mixture), prior.factor))
        values, vectors = jnp.linalg.eigh(white)
        root = matmul(vectors.T, invert_lower(prior.factor))
        curvature = matmul(root.T * jnp.maximum(values - 1, 0), root)
        level = conditional(model, subject).logdensity(mixture.components.mean[0])
        site = Site(mean + location(model, subject), times(prior.precision, mean), curvature, level)
        law = site.law(model, subject)

        def whitened(other: Gaussian) -> Gaussian:
            return Gaussian(law.whiten(other.mean), times(invert_lower(law.factor), other.factor))

        level = jnp.where(jnp.isfinite(level), level, 0) - law.log_peak
        components = jax.vmap(whitened)(mixture.components)
        return site._replace(level=level), Mixture(mixture.weights, components, whitened(prior))

    blocks = jnp.ceil(found.slowness / 2).astype(jnp.int32)
    trusted = (blocks <= 2 * _MOST_BLOCKS) & ~found.unseen_modes
    return Tuning(*jax.vmap(one)(batch, found.mixture), jnp.clip(blocks, 1, _MOST_BLOCKS), trusted)


def etas(model: Model, batch: Subject, sites: Site, z: Array) -> Array:
    """(subjects, p)"""
    return jax.vmap(lambda one, site, z: site.law(model, one).colour(z))(batch, sites, z)


def log_joint(model: Model, batch: Subject, sites: Site, z: Array) -> Array:
    """log p(y, z | theta) of all subjects, up to a constant."""

    def one(subject: Subject, site: Site, z: Array) -> Array:
        law = site.law(model, subject)
        return conditional(model, subject).logdensity(law.colour(z)) - law.log_peak - site.level

    return jax.vmap(one)(batch, sites, z).sum()


def move(key: Array, model: Model, batch: Subject, tuning: Tuning, z: Array) -> Array:
    """Independent Metropolis-Hastings for every subject's z (subjects, p), given theta."""
    keys = streams(key, len(z))

    def round_(number: Array, z: Array) -> Array:
        def one(index: Array, mixture: Mixture) -> Array:
            subject, site, current = row((batch, tuning.site, z), index)
            rows = mixture.noise_rows
            own = jax.random.fold_in(keys[index], number)
            normal, uniform = noise(own, rows[0], rows[1] + 1, 1 + CANDIDATES)
            # The current position's weight has changed with theta. It takes the first lane.
            points = mixture.from_noise(normal, uniform[1:])[0]
            points = jnp.where(jnp.arange(1 + CANDIDATES) == 0, current[:, None], points)
            eta = apart(lambda: site.law(model, subject).colour(points))
            log_target = conditional(model, subject).logdensities(eta)
            log_weights, invalid = screened(log_target - mixture.logdensity(points))
            block = Candidates(points, log_weights, invalid, jnp.log(uniform[0]))
            block = jax.tree.map(lambda array: array[..., 1:], block)
            return advance(IMHState(current, log_weights[0]), block)[0].position

        width = chunk_width(16 * (1 + CANDIDATES))
        return by_size(one, tuning.mixture, tuning.blocks > number, z, width)

    return lax.fori_loop(jnp.int32(0), tuning.blocks.max(), round_, z)
