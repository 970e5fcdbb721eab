"""SAEM's maximisation step. Theta is a vector here, with each term on its link's scale."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlme._density import each_record, record_log_densities
from jaxnlme._estimation.terms import Terms
from jaxnlme._model import Model
from jaxnlme._records import Subject
from jaxnlme_kernels._base import screened
from jaxnlme_kernels._gaussian import Gaussian
from jaxnlme_kernels._linalg import diagonal, matmul, solve
from jaxnlme_kernels._mode import find_mode
from jaxnlme_kernels._target import Quadratic, Target, exact_quadratic

# Correlations that reach 1 would never leave it, so SAEM keeps them just inside.
_SHRINK = 0.999


class Problem(NamedTuple):
    """What stays the same through a run of SAEM."""

    model: Model  # with the fixed terms
    batch: Subject
    shares: Array  # (subjects,): equal, summing to 1, and 0 for those that only fill the batch
    covariates: Array  # (subjects, linear), in the units of `basis`
    basis: Array  # (all, all): as in `Coordinates`, with a column for each term


def model_at(terms: Terms, model: Model, linked: Array, places: Any = None) -> Model:
    """With the given terms, by default the free ones, taken from `linked`."""
    places = terms.free if places is None else places
    return model.with_theta({terms.names[i]: terms.links[i].back(linked[i]) for i in places})


def move_means(terms: Terms, problem: Problem, model: Model, means: Array) -> tuple[Array, Array]:
    """Generalised least squares on the subjects' mean eta (subjects, p).

    Returns the change in theta, and the change in each subject's location.
    """
    if not terms.linear:
        return jnp.zeros(len(terms.names), means.dtype), jnp.zeros_like(means)
    targets = jnp.asarray(terms.targets(means.shape[1]), means.dtype)
    pull = matmul(targets, model._prior().precision)
    weighted = problem.covariates * problem.shares[:, None]
    normal = matmul(weighted.T, problem.covariates) * matmul(pull, targets.T)
    # The ridge leaves a term where it is if these subjects say nothing of it.
    ridge = 1e-5 * diagonal(normal) + 1e-12
    step = solve(normal + jnp.diag(ridge), (weighted * matmul(means, pull.T)).sum(axis=0), ridge)
    change = matmul(problem.basis[:, np.array(terms.linear)], step)
    return change, matmul(problem.covariates * step, targets)


def best_omega(terms: Terms, model: Model, linked: Array, second: Array) -> Array:
    """Theta with the Omega of the model's pattern that best fits eta's second moments."""
    layout = model._layout
    if not _has_closed_form(terms, model):
        return _search_omega(terms, model, linked, second)
    values, sd = list(linked), jnp.sqrt(diagonal(second))
    for position, parameter in enumerate(layout.random):
        if (place := terms.names.index(parameter.omega)) in terms.omegas:
            values[place] = jnp.log(sd[position])
    for pair in layout.correlations:
        place, i, j = terms.names.index(pair.name), pair.first, pair.second
        values[place] = terms.links[place].forward(_SHRINK * second[i, j] / (sd[i] * sd[j]))
    return jnp.stack(values)


def _has_closed_form(terms: Terms, model: Model) -> bool:
    """Whether the correlations form complete blocks, in which nothing is fixed."""
    layout = model._layout
    pairs = [pair.name for pair in layout.correlations]
    joined = layout.correlation_matrix(dict.fromkeys(pairs, 1)) > 0
    omegas = [p.omega for p, row in zip(layout.random, joined, strict=True) if row.sum() > 1]
    return {*pairs, *omegas} <= {*terms.named(terms.free)} and (joined @ joined == joined).all()


def _search_omega(terms: Terms, model: Model, linked: Array, second: Array) -> Array:
    places = terms.omegas + terms.correlations
    if not places:
        return linked
    directions = jnp.asarray(np.eye(len(linked))[:, list(places)], linked.dtype)

    def expected(step: Array) -> Array:
        prior = model_at(terms, model, linked + matmul(directions, step), places)._prior()
        padded = second + (1 - _SHRINK) * jnp.diag(diagonal(second))
        return prior.log_peak - (prior.precision * padded).sum() / 2

    step = _climb(lambda step: exact_quadratic(expected, step), len(places), linked.dtype, 6)
    return linked + matmul(directions, step)


def best_direct(terms: Terms, problem: Problem, model: Model, linked: Array, eta: Array) -> Array:
    """The change in the direct terms toward the maximum of the data's density at these etas."""
    if not terms.direct:
        return jnp.zeros_like(linked)
    if len(terms.scales) == len(terms.direct):
        return _best_scales(terms, problem, model, linked, eta)
    directions = problem.basis[:, np.array(terms.direct)]
    of_errors = {name for outcome in model._layout.outcomes for name in outcome.names}
    structural = [place for place in terms.direct if terms.names[place] not in of_errors]
    names = [parameter.name for parameter in model._layout.parameters]

    def at(step: Array, places: Any) -> Model:
        return model_at(terms, model, linked + matmul(directions, step), places)

    def one(step: Array, subject: Subject, eta: Array) -> Quadratic:
        """Gauss-Newton: predictions and parameters are taken as linear, and the rest as it is."""

        def evaluate(step: Array) -> tuple[list[Any], Any]:
            found = each_record(lambda _, *pair: pair, at(step, structural), subject, eta)
            moving = [(value, {n: each.inputs[n] for n in names}) for value, each in found]
            return moving, (moving, [records for _, records in found])

        if structural:
            slopes, (values, records) = jax.jacfwd(evaluate, has_aux=True)(step)
        else:
            slopes, (values, records) = None, evaluate(step)[1]

        def density(offset: Array) -> Array:
            moved = values
            if slopes is not None:
                moved = jax.tree.map(lambda v, slope: v + (slope * offset).sum(-1), values, slopes)
            total = jnp.zeros((), offset.dtype)
            observations = at(step + offset, terms.direct)._observations
            for observation, (prediction, inputs), own, endpoint in zip(
                observations, moved, records, subject.endpoints, strict=True
            ):
                own = own._replace(inputs=own.inputs | inputs)
                each = jax.vmap(observation.log_density)(prediction, own)
                total += jnp.where(endpoint.real, each, 0).sum()
            return total

        return exact_quadratic(density, jnp.zeros_like(step))

    def quadratic(step: Array) -> Quadratic:
        return _average(problem, partial(one, step), eta)

    return matmul(directions, _climb(quadratic, len(terms.direct), linked.dtype, 3))


def _best_scales(terms: Terms, problem: Problem, model: Model, linked: Array, eta: Array) -> Array:
    """In closed form: the slope of a record's density in log SD is its squared residual less 1."""
    places = [place for place, _ in terms.scales]

    def one(subject: Subject, eta: Array) -> Any:
        def densities(shift: Array) -> list[Array]:
            shifted = model_at(terms, model, linked + shift, places)
            return [each.sum() for each in record_log_densities(shifted, subject, eta)]

        zero = jnp.zeros((), linked.dtype)
        counts = [each.real.sum(dtype=linked.dtype) for each in subject.endpoints]
        return jax.jvp(densities, (zero,), (zero + 1,))[1], counts

    slopes, counts = _average(problem, one, eta)
    change = jnp.zeros_like(linked)
    for place, endpoint in terms.scales:
        ratio = jnp.where(counts[endpoint] > 0, 1 + slopes[endpoint] / counts[endpoint], 1)
        change += (np.arange(len(linked)) == place) * jnp.log(jnp.maximum(ratio, 1e-2)) / 2
    return change


def _average(problem: Problem, function: Any, eta: Array) -> Any:
    """The mean of ``function(subject, eta)`` over the subjects and their chains."""
    values = jax.vmap(jax.vmap(function, (None, 1)))(problem.batch, eta)

    def mean(value: Array) -> Array:
        shares = problem.shares.reshape(-1, *(1,) * (value.ndim - 1))
        return (value * shares).sum(axis=(0, 1)) / value.shape[1]

    return jax.tree.map(mean, values)


def _climb(quadratic: Any, size: int, dtype: Any, steps: int) -> Array:
    """A few damped Newton steps from 0, none longer than 1."""
    reference = Gaussian(jnp.zeros(size, dtype), jnp.eye(size, dtype=dtype) / 2)

    def scaled(step: Array) -> Quadratic:
        # As if of a hundred subjects, so that the reference only limits the steps.
        value, gradient, curvature = jax.tree.map(lambda part: 100 * part, quadratic(step))
        return Quadratic(screened(value)[0], gradient, curvature)

    target = Target(lambda step: scaled(step).value, None, scaled, reference)  # type: ignore[arg-type]
    # More steps are allowed than are needed as a rule, for those that have to be taken back.
    return find_mode(target, reference.mean, max_steps=2 * steps, tolerance=0.05).laplace.mean
