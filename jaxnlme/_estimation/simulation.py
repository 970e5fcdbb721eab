"""SAEM's simulation step: a few transitions of every subject's chains."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxnlme._density import conditional
from jaxnlme._model import Model
from jaxnlme._records import Subject
from jaxnlme_kernels._base import accepts, choose, screened
from jaxnlme_kernels._gaussian import Gaussian, standard_normal
from jaxnlme_kernels._mixture import Mixture
from jaxnlme_kernels._mode import find_mode
from jaxnlme_kernels._noise import apart, noise
from jaxnlme_kernels._rwm import RWM, rwm_cycle

TRANSITIONS = 3  # of the independent sampler, in each iteration
_SCOUT_EVERY = 5


class Chains(NamedTuple):
    eta: Array  # (subjects, p, chains)
    modes: Array  # (subjects, p): where the next mode search starts
    steps: Array  # (p + 1,): of the random walks


def independent(
    key: Array, model: Model, batch: Subject, chains: Chains, iteration: Array, *, serial: bool
) -> tuple[Chains, Array]:
    """Independent Metropolis-Hastings around each mode, which makes SAEM into f-SAEM.

    The candidates' weights also estimate each subject's log-likelihood, which is returned.
    """
    subjects, p, count = chains.eta.shape
    scout_key, key = jax.random.split(key)
    laplace = _modes(scout_key, model, batch, chains.modes, iteration, serial)
    prior = model._prior()

    def proposal_at(law: Gaussian) -> Mixture:
        return Mixture(jnp.ones(1, law.mean.dtype), jax.tree.map(lambda a: a[None], law), prior)

    def one(subject: Subject, law: Gaussian, eta: Array, normal: Array, uniform: Array) -> tuple:
        proposal = proposal_at(law)
        # Theta has changed, so the chains' positions are weighed again, with the candidates.
        points = jnp.concatenate([eta, apart(Mixture._points, proposal, normal, uniform[1:])], 1)
        log_target = apart(jax.vmap(conditional(model, subject).logdensity, 1), points)
        log_weights = screened(log_target - proposal.logdensity(points))[0].reshape(-1, count)
        log_u, points = jnp.log(uniform[0]).reshape(-1, count), points.reshape(p, -1, count)
        held = (eta, log_weights[0])
        for step in range(1, 1 + TRANSITIONS):
            accepted = accepts(log_u[step - 1], log_weights[step] - held[1])
            held = choose(accepted, (points[:, step], log_weights[step]), held)
        return held[0], logsumexp(log_weights[1:], b=1 / (TRANSITIONS * count))

    normals, uniforms = proposal_at(prior).noise_rows
    rows = noise(key, normals, 1 + uniforms, subjects * TRANSITIONS * count)
    normal, uniform = (part.reshape(len(part), subjects, -1) for part in rows)
    eta, log_likelihood = jax.vmap(one, (0, 0, 0, 1, 1))(
        batch, laplace, chains.eta, normal, uniform
    )
    return chains._replace(eta=eta, modes=laplace.mean), log_likelihood


def _modes(
    key: Array, model: Model, batch: Subject, last: Array, iteration: Array, serial: bool
) -> Gaussian:
    """Follow each mode from the last iteration's, and never from a chain's position.

    Now and then a scout climbs from a draw of the prior, and replaces a lower mode. With
    `serial`, the subjects are taken one at a time.
    """
    subjects, p = last.shape
    prior = model._prior()
    scouts = prior.colour(standard_normal(key, (p, subjects), last.dtype)).T

    def search(scouting: Array, best: tuple[Gaussian, Array]) -> tuple[Gaussian, Array]:
        steps = jnp.where(iteration < 2, 30, jnp.where(scouting, 10, 5))

        def one(subject: Subject, start: Array, best: tuple[Gaussian, Array]) -> tuple:
            mode = find_mode(conditional(model, subject), start, max_steps=steps, tolerance=0.3)
            return choose(mode.logdensity > best[1], (mode.laplace, mode.logdensity), best)

        own = batch, jnp.where(scouting, scouts, last), best
        return lax.map(lambda row: one(*row), own) if serial else jax.vmap(one)(*own)

    broad = jax.tree.map(lambda part: jnp.broadcast_to(part, (subjects, *part.shape)), prior)
    nothing = broad, jnp.full(subjects, -jnp.inf, last.dtype)
    searches = jnp.where(iteration % _SCOUT_EVERY == 0, jnp.int32(2), jnp.int32(1))
    return lax.fori_loop(jnp.int32(0), searches, search, nothing)[0]


def random_walk(
    key: Array, model: Model, batch: Subject, chains: Chains, iteration: Array, *, serial: bool
) -> tuple[Chains, Array]:
    """One cycle of the classical kernel, whose steps all subjects share. It has no likelihood."""
    subjects, _, count = chains.eta.shape
    prior = model._prior()
    drawn = rwm_cycle(prior.logdensity, prior).noise(key, subjects * count)

    def one(subject: Subject, eta: Array, noise: tuple) -> tuple[Array, Array]:
        cycle = rwm_cycle(conditional(model, subject).logdensity, prior)
        state, info = cycle.transition(noise, cycle.init(eta), chains.steps)
        return state.position, info.step_rates

    drawn = jax.tree.map(lambda part: part.reshape(subjects, count, *part.shape[1:]), drawn)
    eta, rates = jax.vmap(jax.vmap(one, (None, 1, 0), (1, 0)))(batch, chains.eta, drawn)
    # A factor for each of the cycle's sweeps, as Monolix and saemix adapt them.
    change = (1 + 0.4 * (rates.mean(axis=(0, 1)) - RWM.target_acceptance)) ** RWM.sweeps
    return chains._replace(eta=eta, steps=chains.steps * change), jnp.zeros(subjects, eta.dtype)


KERNELS = {"imh": independent, "rwm": random_walk}
