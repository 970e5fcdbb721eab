"""The random effects' half of a Gibbs sweep, and the coordinates in which they wait for theta's.

Holding eta while theta moves is slow for subjects with many data, and holding their parameters is
slow for those with few. So a chain holds z, with ``eta = mean(theta) + scale(theta) * z``. The mean
and the scale follow theta about as they would if the subject's likelihood were Gaussian. Then z
says little about theta in either case. Any such map is exact, with its Jacobian in the density.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlme._density import conditional, data_log_density, record_by_record
from jaxnlme._model import Model
from jaxnlme._records import Subject
from jaxnlme._traced import location, mean_precision, proposals
from jaxnlme_kernels._base import screened
from jaxnlme_kernels._batch_proposals import by_size, no_proposal, streams
from jaxnlme_kernels._chunks import chunk_width, row
from jaxnlme_kernels._gaussian import Gaussian
from jaxnlme_kernels._imh import Candidates, IMHState, advance
from jaxnlme_kernels._linalg import diagonal, dot, solve, times
from jaxnlme_kernels._mixture import Mixture
from jaxnlme_kernels._noise import noise

CANDIDATES = 3  # in a block; with the current position they fill a CPU's vector
_MOST_BLOCKS = 16


class Frame(NamedTuple):
    """One subject's map from z to eta, as of the theta at which it was tuned.

    A batch has the subjects along the last axis, which keeps theta's gradient vectorised.
    """

    location: Array  # (p,)
    omega: Array  # (p,)
    mean: Array  # (p,) of eta
    pull: Array  # (p, p): how far the data hold the parameters back when the location moves
    share: Array  # (p,): the prior's part of the curvature
    level: Array  # about the log-density; it is taken off, so that float32 can hold the sum

    def at(self, model: Model, subject: Subject) -> tuple[Array, Array]:
        """The mean and the scale (p,) at the model's theta."""
        ratio = _omega(model) / self.omega
        scale = ratio * lax.rsqrt(self.share + (1 - self.share) * ratio**2)
        held_back = times(self.pull, location(model, subject) - self.location)
        return scale**2 * (self.mean - held_back), scale


class Tuning(NamedTuple):
    """What the warm-up settles for each subject. None of it depends on the subject's draws."""

    frame: Frame
    mixture: Mixture  # of z
    blocks: Array  # of candidates in each sweep
    trusted: Array  # whether the proposal did well enough in its pilot


def untuned(count: int, p: int, dtype: Any) -> Tuning:
    """In the shape of a `Tuning`."""
    vector, matrix = jnp.zeros((p, count), dtype), jnp.zeros((p, p, count), dtype)
    frame = Frame(vector, vector, vector, matrix, vector, vector[0])
    none = no_proposal(Gaussian(vector.T, matrix.T))
    return Tuning(frame, none.mixture, none.modes, none.unseen_modes)


def tune(key: Array, model: Model, batch: Subject, count: int) -> Tuning:
    found = proposals(model, batch, streams(key, count))
    prior = model._prior().precision
    least, identity = diagonal(prior), jnp.eye(len(prior), dtype=prior.dtype)

    def one(subject: Subject, mixture: Mixture) -> tuple[Frame, Mixture]:
        weights, components, reference = mixture
        mean = dot(weights[:, None] / weights.sum(), components.mean)
        precision = mean_precision(mixture)
        precision += identity * jnp.maximum(least - diagonal(precision), 0)
        pull = identity - jax.vmap(solve, (None, 1, None), 1)(precision, prior, least)
        level = conditional(model, subject).logdensity(components.mean[0])
        level = jnp.where(jnp.isfinite(level), level, 0)
        share = least / diagonal(precision)
        laws = (Gaussian(law.mean - mean, law.factor) for law in (components, reference))
        frame = Frame(location(model, subject), _omega(model), mean, pull, share, level)
        return frame, Mixture(weights, *laws)

    frames, mixtures = jax.vmap(one, out_axes=(-1, 0))(batch, found.mixture)
    blocks = jnp.ceil(found.slowness / 2).astype(jnp.int32)
    trusted = (blocks <= 2 * _MOST_BLOCKS) & ~found.unseen_modes
    return Tuning(frames, mixtures, jnp.clip(blocks, 1, _MOST_BLOCKS), trusted)


def _omega(model: Model) -> Array:
    return jnp.abs(jnp.stack([model._theta[each.omega] for each in model._layout.random]))


def _maps(model: Model, batch: Subject, frames: Frame) -> tuple[Array, Array]:
    return jax.vmap(Frame.at, (-1, None, 0))(frames, model, batch)


def etas(model: Model, batch: Subject, frames: Frame, z: Array) -> Array:
    """(subjects, p)"""
    mean, scale = _maps(model, batch, frames)
    return mean + scale * z


def log_joint(model: Model, across: Subject, frames: Frame, z: Array) -> Array:
    """log p(y, z | theta) of all subjects, up to a constant. `across` has them on its last axes."""
    prior = model._prior()
    long = sum(len(endpoint.real) for endpoint in across.endpoints) > len(z)

    def one(subject: Subject, frame: Frame, z: Array) -> Array:
        mean, scale = frame.at(model, subject)
        eta = mean + scale * z
        data = (data_log_density if long else record_by_record)(model, subject, eta)
        return data + prior.logdensity(eta) + jnp.log(scale).sum() - frame.level

    return jax.vmap(one, -1)(across, frames, z.T).sum()


def move(key: Array, model: Model, batch: Subject, tuning: Tuning, z: Array) -> Array:
    """Independent Metropolis-Hastings for every subject's z (subjects, p), given theta."""
    keys, maps = streams(key, len(z)), _maps(model, batch, tuning.frame)

    def round_(number: Array, z: Array) -> Array:
        def one(index: Array, mixture: Mixture) -> Array:
            subject, (mean, scale), current = row((batch, maps, z), index)
            rows = mixture.noise_rows
            own = jax.random.fold_in(keys[index], number)
            normal, uniform = noise(own, rows[0], rows[1] + 1, 1 + CANDIDATES)
            # The current position's weight has changed with theta. It takes the first lane.
            points = mixture.from_noise(normal, uniform[1:])[0]
            points = jnp.where(jnp.arange(1 + CANDIDATES) == 0, current[:, None], points)
            eta = mean[:, None] + scale[:, None] * points
            log_target = conditional(model, subject).logdensities(eta)
            log_weights, invalid = screened(log_target - mixture.logdensity(points))
            block = Candidates(points, log_weights, invalid, jnp.log(uniform[0]))
            block = jax.tree.map(lambda array: array[..., 1:], block)
            return advance(IMHState(current, log_weights[0]), block)[0].position

        width = chunk_width(16 * (1 + CANDIDATES))
        return by_size(one, tuning.mixture, tuning.blocks > number, z, width)

    return lax.fori_loop(jnp.int32(0), tuning.blocks.max(), round_, z)
