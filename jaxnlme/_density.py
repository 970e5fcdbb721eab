"""One subject's predictions and log-density, as pure functions of eta."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlme._columns import level_name
from jaxnlme._errors import ModelError, listing
from jaxnlme._model import Model
from jaxnlme._records import Endpoint, Record, Subject
from jaxnlme.obs._base import Observation
from jaxnlme_kernels._linalg import dot, times, weighted_outer
from jaxnlme_kernels._target import Quadratic, Target, exact_quadratic

# Up to here the loop over records is written out, and XLA fuses it into one pass over the draws.
_UNROLLED_RECORDS = 16

# From one record of an endpoint to its prediction, and the record with all its inputs filled in.
Evaluate = Callable[[Endpoint], tuple[Any, Record]]


def _endpoints(
    model: Model, subject: Subject, eta: Array
) -> Iterator[tuple[Observation, Endpoint, Evaluate]]:
    """For each endpoint: its observation model, its records, and how to evaluate one of them."""

    def inputs_at(model: Model, eta: Array, varying: Mapping[str, Array]) -> dict[str, Array]:
        columns = {**subject.baseline, **varying}
        return columns | model._parameters(eta, columns)

    def evaluate(dvid: Any, shared: tuple[Model, Array, Any], one: Endpoint) -> tuple[Any, Record]:
        model, eta, solution = shared

        def at_point(point: dict[str, Array]) -> Any:
            times = {key: point[key] for key in point if key in subject.baseline}
            inputs = inputs_at(model, eta, one.records.inputs | times)
            prediction = _pick(model._structure.predict(inputs, point, solution), dvid)
            return jnp.asarray(prediction, dtype=one.records.dv.dtype)

        prediction = (jax.vmap(at_point) if "#" in one.points else at_point)(one.points)
        return prediction, one.records._replace(inputs=inputs_at(model, eta, one.records.inputs))

    solution = model._structure.solve(partial(inputs_at, model, eta), subject)
    for outcome, endpoint in zip(model._layout.outcomes, subject.endpoints, strict=True):
        shared = (model, eta, solution)
        if subject.has_gaps:
            # With no record of its own to repeat, a subject's padding may be NaN: keep that out
            # of reverse-mode gradients.
            shared = jax.tree.map(partial(_only_if, endpoint.real.any()), shared)
        yield (
            outcome.observation(shared[0]._theta),
            endpoint,
            partial(evaluate, outcome.dvid, shared),
        )


def _only_if(condition: Array, value: Any) -> Any:
    if not isinstance(value, jax.core.Tracer):
        return value
    return jnp.where(condition, value, lax.stop_gradient(value))


def _pick(prediction: Any, dvid: Any) -> Any:
    if not isinstance(prediction, Mapping):
        if prediction is None:
            raise ModelError("`predict` returns None. Is its `return` missing?")
        return prediction
    by_name = {level_name(key): value for key, value in prediction.items()}
    if dvid is None:
        raise ModelError(
            f"`predict` returns the endpoints {listing(by_name)}, so `observation` must be a dict "
            "with the same keys."
        )
    if level_name(dvid) not in by_name:
        raise ModelError(
            f"`observation` has the endpoint {dvid!r}, but `predict` has only {listing(by_name)}."
        )
    return by_name[level_name(dvid)]


def _term(observation: Observation, evaluate: Evaluate, one: Endpoint) -> Array:
    prediction, record = evaluate(one)
    value = observation.log_density(prediction, record)
    if jnp.shape(value) != ():
        raise ModelError(
            f"obs.{type(observation).__name__} got a prediction of shape {jnp.shape(prediction)} "
            "for one record. Write `predict` for a single record, and return one number."
        )
    return jnp.where(one.real, value, 0)


def each_record(
    function: Callable[[Observation, Any, Record], Any], model: Model, subject: Subject, eta: Array
) -> list[Any]:
    """``function(observation, prediction, record)`` at every record, padding included.

    Returns (records, ...) arrays for each endpoint.
    """
    return [
        jax.vmap(lambda one, o=observation, e=evaluate: function(o, *e(one)))(endpoint)
        for observation, endpoint, evaluate in _endpoints(model, subject, eta)
    ]


def predictions(model: Model, subject: Subject, eta: Array) -> list[Array]:
    """For each endpoint, (records, ...)."""
    return each_record(lambda observation, prediction, record: prediction, model, subject, eta)


def record_log_densities(model: Model, subject: Subject, eta: Array) -> list[Array]:
    """For each endpoint, (records,), and 0 on padding."""
    return [
        jax.vmap(partial(_term, observation, evaluate))(endpoint)
        for observation, endpoint, evaluate in _endpoints(model, subject, eta)
    ]


def data_log_density(model: Model, subject: Subject, eta: Array) -> Array:
    """log p(y | eta) at one eta (p,), vectorised over the records."""
    return sum(terms.sum() for terms in record_log_densities(model, subject, eta))  # type: ignore[return-value]


def record_by_record(model: Model, subject: Subject, eta: Array, unroll: bool = False) -> Array:
    """`data_log_density` as a loop, which `vmap` vectorises over draws or over subjects."""
    total = jnp.zeros((), eta.dtype)
    for observation, endpoint, evaluate in _endpoints(model, subject, eta):

        def add(total: Array, one: Endpoint, o: Any = observation, e: Any = evaluate) -> Any:
            return total + _term(o, e, one), None

        plain = unroll and model._structure.cost(subject.plan) == 1
        plain &= observation._is_light(endpoint.records.extras)
        short = len(endpoint.real) <= _UNROLLED_RECORDS
        total, _ = lax.scan(add, total, endpoint, unroll=(short or 4) if plain else 1)
    return total


def data_log_densities(model: Model, subject: Subject, etas: Array, unroll: bool = True) -> Array:
    """log p(y | eta) at a block of etas (p, draws).

    It is vectorised over the draws and loops over the records, which is faster for a block, and
    keeps memory from growing with draws times records. Slopes cost half as much with no `unroll`.
    """
    return jax.vmap(partial(record_by_record, model, subject, unroll=unroll), in_axes=1)(etas)


def _linearises(model: Model, subject: Subject) -> bool:
    """Whether the expected information has the form J'WJ, with one weight for each record."""
    eta = model._prior().mean
    shapes = jax.eval_shape(predictions, model, subject, eta)
    return model._layout.through_prediction and all(shape.ndim == 1 for shape in shapes)


def _linearised(model: Model, subject: Subject, eta: Array) -> Quadratic:
    """log p(y | eta), its gradient and the expected information, from one Jacobian."""

    def evaluate(eta: Array) -> Any:
        return each_record(lambda _, prediction, record: (prediction, record), model, subject, eta)

    def with_values(eta: Array) -> Any:
        evaluated = evaluate(eta)
        return [prediction for prediction, _ in evaluated], evaluated

    jacobians, evaluated = jax.jacfwd(with_values, has_aux=True)(eta)
    parts = []
    for observation, endpoint, jacobian, (prediction, records) in zip(
        model._observations, subject.endpoints, jacobians, evaluated, strict=True
    ):
        value, slope = jax.vmap(jax.value_and_grad(observation.log_density))(prediction, records)
        weight = jax.vmap(observation.information)(prediction, records)
        value, slope, weight, jacobian = (
            jnp.where(endpoint.real, array, 0) for array in (value, slope, weight, jacobian.T)
        )
        parts.append(
            Quadratic(value.sum(), (slope * jacobian).sum(axis=1), weighted_outer(jacobian, weight))
        )
    return jax.tree.map(lambda *terms: sum(terms), *parts)


def conditional(model: Model, subject: Subject, curvature: str = "expected") -> Target:
    """The target of every sampler: log p(y, eta), with all its constants.

    The expected information exists where each record's density depends on eta through one scalar
    prediction. Any other model gets the observed information, whichever is asked for.
    """
    prior = model._prior()
    precision, peak = prior.precision, prior.log_peak

    def logdensity(eta: Array) -> Array:
        return data_log_density(model, subject, eta) + prior.logdensity(eta)

    def logdensities(etas: Array) -> Array:
        return data_log_densities(model, subject, etas) + prior.logdensity(etas)

    def quadratic(eta: Array) -> Quadratic:
        if curvature == "expected" and _linearises(model, subject):
            data = _linearised(model, subject, eta)
        else:
            data = exact_quadratic(partial(data_log_density, model, subject), eta)
        pull = times(precision, eta)
        return jax.tree.map(jnp.add, data, Quadratic(peak - dot(eta, pull) / 2, -pull, precision))

    return Target(logdensity, logdensities, quadratic, prior)
