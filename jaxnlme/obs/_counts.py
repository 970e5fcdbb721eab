"""Observation models for binary data and counts."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlme._errors import ModelError
from jaxnlme._records import Record
from jaxnlme.obs._base import Arrays, Observation, is_count
from jaxnlme.obs._special import log_sigmoid, poisson_shortfall, stirling_error


def log_factorial(counts: np.ndarray) -> np.ndarray:
    from scipy.special import gammaln  # slow to import

    return gammaln(counts + 1)


def poisson_peak(counts: np.ndarray) -> np.ndarray:
    """The Poisson log-density of each count, at a mean that equals it."""
    return counts * (np.log(np.maximum(counts, 1)) - 1) - log_factorial(counts)


def draw_poisson(key: Array, mean: Array) -> Array:
    """NaN at an impossible mean. JAX's sampler works in float32, which blurs a large one."""
    large = mean > 1e4
    keys = jax.random.split(key)
    z = jax.random.normal(keys[0], dtype=mean.dtype)
    skewed_normal = jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6)
    return jnp.where(
        large | ~(mean >= 0), skewed_normal, jax.random.poisson(keys[1], jnp.where(large, 1, mean))
    )


def _bernoulli_variance(logit: Array) -> Array:
    return jax.nn.sigmoid(logit) * jax.nn.sigmoid(-logit)


class Bernoulli(Observation):
    """DV is 0 or 1. The prediction is the logit of P(DV = 1)."""

    kind: ClassVar[str] = "discrete"

    def log_density(self, prediction: Array, record: Record) -> Array:
        return log_sigmoid((2 * record.dv - 1) * prediction)

    def information(self, prediction: Array, record: Record) -> Array:
        return _bernoulli_variance(prediction)

    def moments(self, prediction: Array, record: Record) -> tuple[Array, Array]:
        return jax.nn.sigmoid(prediction), jnp.sqrt(_bernoulli_variance(prediction))

    def simulate(self, key: Array, prediction: Array, record: Record) -> Array:
        value = jax.random.logistic(key, dtype=prediction.dtype) < prediction
        return jnp.where(jnp.isnan(prediction), prediction, value)

    def requirements(self, dv: np.ndarray, columns: Arrays) -> Arrays:
        return {"0 or 1": (dv == 0) | (dv == 1)}


class Binomial(Observation):
    """DV counts the successes in some trials. The prediction is the logit of one success.

    Args:
        trials: The name of the column that holds their number, or that number.
    """

    kind: ClassVar[str] = "discrete"
    trials: str | int = eqx.field(static=True)

    def __init__(self, trials: str | int) -> None:
        whole = isinstance(trials, int | float | np.number) and trials >= 1 and trials % 1 == 0
        if not (whole or isinstance(trials, str)):
            raise ModelError(
                f"`trials` must be a column's name or a positive whole number, not {trials!r}."
            )
        self.trials = trials if isinstance(trials, str) else int(trials)

    def _trials(self, inputs: Any) -> Any:
        if not isinstance(self.trials, str):
            return float(self.trials)
        if self.trials not in inputs:
            raise ModelError(f"The trials {self.trials!r} must be a column, not a parameter.")
        return inputs[self.trials]

    def arguments(self) -> dict[str, bool]:
        return {self.trials: True} if isinstance(self.trials, str) else {}

    def log_density(self, prediction: Array, record: Record) -> Array:
        trials = self._trials(record.inputs)
        # Counted from the likelier outcome, so that no two large terms cancel.
        logit = jnp.where(prediction < 0, -prediction, prediction)
        unlikely = jnp.where(prediction < 0, record.dv, trials - record.dv)
        against = unlikely * jnp.where(unlikely > 0, logit, 0)
        return record.extras["orders"] + trials * log_sigmoid(logit) - against

    def information(self, prediction: Array, record: Record) -> Array:
        return self._trials(record.inputs) * _bernoulli_variance(prediction)

    def moments(self, prediction: Array, record: Record) -> tuple[Array, Array]:
        mean = self._trials(record.inputs) * jax.nn.sigmoid(prediction)
        return mean, jnp.sqrt(self.information(prediction, record))

    def simulate(self, key: Array, prediction: Array, record: Record) -> Array:
        trials = self._trials(record.inputs)
        value = jax.random.binomial(key, trials, jax.nn.sigmoid(prediction), dtype=prediction.dtype)
        return jnp.where(trials % 1 == 0, value, jnp.nan)

    def requirements(self, dv: np.ndarray, columns: Arrays) -> Arrays:
        trials = self._trials(columns)
        rule = f"a whole number from 0 to the number of trials ({self.trials}), itself whole"
        return {rule: is_count(dv) & is_count(trials - dv)}

    def constants(self, dv: np.ndarray, columns: Arrays) -> Arrays:
        trials = self._trials(columns)
        return {"orders": log_factorial(trials) - log_factorial(dv) - log_factorial(trials - dv)}


class Count(Observation):
    """A count with no upper bound, whose mean is the prediction."""

    kind: ClassVar[str] = "discrete"

    def _variance(self, mean: Array) -> Array:
        return mean

    def information(self, prediction: Array, record: Record) -> Array:
        # Where the mean is 0 its slope is too, and their product must be 0.
        return 1 / jnp.maximum(self._variance(prediction), jnp.finfo(prediction.dtype).tiny ** 0.5)

    def moments(self, prediction: Array, record: Record) -> tuple[Array, Array]:
        return prediction, jnp.sqrt(self._variance(prediction))

    def requirements(self, dv: np.ndarray, columns: Arrays) -> Arrays:
        return {"a whole number, 0 or more": is_count(dv)}

    def constants(self, dv: np.ndarray, columns: Arrays) -> Arrays:
        return {"peak": poisson_peak(dv)}

    def _explain(self, prediction: np.ndarray) -> str:
        return (
            "The prediction is the mean of the count, not its logarithm: it must never be "
            "negative, and must be positive where the count is."
        )


class Poisson(Count):
    """DV is a count. The prediction is its mean."""

    def log_density(self, prediction: Array, record: Record) -> Array:
        value = record.extras["peak"] + poisson_shortfall(record.dv, prediction)
        return jnp.where(prediction < 0, jnp.nan, value)

    def simulate(self, key: Array, prediction: Array, record: Record) -> Array:
        return draw_poisson(key, prediction)


class NegativeBinomial(Count):
    """DV is a count with the prediction as mean, and variance ``mean + dispersion * mean**2``.

    Args:
        dispersion: Near 0 this is `Poisson`. It is the reciprocal of R's `size`.
    """

    dispersion: Any

    def _variance(self, mean: Array) -> Array:
        return mean * (1 + self.dispersion * mean)

    def log_density(self, prediction: Array, record: Record) -> Array:
        count = record.dv
        size = 1 / jnp.asarray(self.dispersion, count.dtype)
        # Loader's saddle-point form: differences of log-gammas would cancel near the Poisson limit.
        peak = stirling_error(size + count) - stirling_error(size) - jnp.log1p(count / size) / 2
        scale = (size + count) / (size + prediction)
        shortfall = poisson_shortfall(count, prediction * scale) + size * poisson_shortfall(
            jnp.ones_like(size), scale
        )
        return jnp.where(prediction < 0, jnp.nan, record.extras["peak"] + peak + shortfall)

    def simulate(self, key: Array, prediction: Array, record: Record) -> Array:
        keys = jax.random.split(key)
        frailty = jax.random.gamma(keys[0], 1 / self.dispersion, dtype=prediction.dtype)
        return draw_poisson(keys[1], prediction * self.dispersion * frailty)
