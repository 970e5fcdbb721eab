"""Observation models for outcomes that fall in one of a few categories."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import reduce
from itertools import pairwise
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlme._errors import ModelError, listing
from jaxnlme._records import Record
from jaxnlme.obs._base import Arrays, Observation
from jaxnlme.obs._special import log, log_one_minus_exp, log_sigmoid


class Categories(Observation):
    """DV is one of some stated values, and the prediction is a vector.

    Its elements are handled one by one, because XLA then never builds the vector for each draw.
    """

    kind: ClassVar[str] = "discrete"
    categories: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, categories: Iterable[float]) -> None:
        values = np.array(list(categories) if isinstance(categories, Iterable) else [])
        numeric = values.ndim == 1 and values.dtype.kind in "iuf" and np.isfinite(values).all()
        if not (numeric and len(set(values)) == len(values) > 1):
            raise ModelError(
                f"`categories` must list the two or more numbers that DV takes, such as [1, 2, 3], "
                f"not {categories!r}. read_data(..., levels=) turns text into 0, 1, 2 and so on."
            )
        self.categories = tuple(values.astype(float).tolist())

    @abstractmethod
    def _log_probability(self, prediction: Array, dv: Array) -> Array:
        """Of the category `dv`."""

    def probabilities(self, prediction: Array) -> Array:
        """(categories,) in the order given, from one record's prediction."""
        prediction = jnp.asarray(prediction) * 1.0
        values = jnp.array(self.categories, prediction.dtype)
        return jnp.exp(jax.vmap(self._log_probability, (None, 0))(prediction, values))

    def log_density(self, prediction: Array, record: Record) -> Array:
        return self._log_probability(prediction, record.dv)

    def simulate(self, key: Array, prediction: Array, record: Record) -> Array:
        cumulative = self.probabilities(prediction).cumsum()
        index = (cumulative[:-1] <= jax.random.uniform(key, dtype=prediction.dtype)).sum()
        value = jnp.array(self.categories, prediction.dtype)[index]
        return jnp.where(jnp.isnan(cumulative[-1]), jnp.nan, value)

    def requirements(self, dv: np.ndarray, columns: Arrays) -> Arrays:
        shown = listing((f"{value:g}" for value in self.categories), 20)
        return {f"one of {shown}": np.isin(dv, self.categories)}

    def _elements(self, prediction: Array, lengths: tuple[int, ...], what: str) -> list[Array]:
        vector = jnp.atleast_1d(prediction)
        if vector.ndim > 1 or len(vector) not in lengths:
            raise ModelError(
                f"obs.{type(self).__name__} has {len(self.categories)} categories, so `predict` "
                f"must return a list of {what}, but its shape is {jnp.shape(prediction)}."
            )
        return list(vector)

    def _pick(self, values: list[Array], dv: Array) -> Array:
        """The element of `values` that belongs to the category `dv`."""
        picked = values[0]
        for category, value in zip(self.categories[1:], values[1:], strict=True):
            picked = jnp.where(dv == category, value, picked)
        return picked


class Categorical(Categories):
    """DV is one of some unordered categories, with probabilities ``softmax(prediction)``.

    The prediction lists a logit for each category, or for all but the first, whose logit is then 0.

    Args:
        categories: The values that DV takes, in the order of the logits.
    """

    def _log_probability(self, prediction: Array, dv: Array) -> Array:
        size = len(self.categories)
        logits = self._elements(
            prediction, (size - 1, size), f"{size} logits, or {size - 1} relative to the first"
        )
        logits = [jnp.zeros_like(logits[0])] * (size - len(logits)) + logits
        largest = jax.lax.stop_gradient(reduce(jnp.maximum, logits))
        total = reduce(jnp.add, (jnp.exp(logit - largest) for logit in logits))
        return self._pick(logits, dv) - largest - log(total)


class Ordinal(Categories):
    """DV is one of some ordered categories, as in a proportional odds model.

    The prediction lists ``logit P(DV <= c)`` for every category c but the last, so it never falls.

    Args:
        categories: The values that DV takes, from the lowest category to the highest.
    """

    def _log_probability(self, prediction: Array, dv: Array) -> Array:
        size = len(self.categories) - 1
        cuts = self._elements(prediction, (size,), f"{size} cumulative logits")
        first, last = dv == self.categories[0], dv == self.categories[-1]
        lower, upper = self._pick([cuts[0], *cuts], dv), self._pick([*cuts, cuts[-1]], dv)
        # sigmoid(b) - sigmoid(a) = sigmoid(b) sigmoid(-a) (1 - exp(a - b)), with nothing to cancel.
        value = (
            jnp.where(last, 0, log_sigmoid(upper))
            + jnp.where(first, 0, log_sigmoid(-lower))
            + log_one_minus_exp(jnp.where(first | last, -jnp.inf, lower - upper))
        )
        ordered = reduce(jnp.logical_and, (a <= b for a, b in pairwise(cuts)), jnp.asarray(True))
        return jnp.where(ordered, value, jnp.nan)

    def moments(self, prediction: Array, record: Record) -> tuple[Array, Array]:
        share = self.probabilities(prediction)
        values = jnp.array(self.categories, share.dtype)
        mean = (share * values).sum()
        return mean, jnp.sqrt((share * (values - mean) ** 2).sum())

    def _explain(self, prediction: np.ndarray) -> str:
        return (
            "The cumulative logits, of P(DV <= category), must rise from one category to the next. "
            "Build each from the one before it and a LogNormal parameter."
        )
