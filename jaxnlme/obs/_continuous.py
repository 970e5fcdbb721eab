"""Observation models for continuous data, which may be censored."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnlme._errors import ModelError
from jaxnlme._records import Record
from jaxnlme.obs import _special
from jaxnlme.obs._base import Arrays, Observation
from jaxnlme.obs._censoring import censoring_of, log_interval

if TYPE_CHECKING:
    from jaxnlme._data import Rows


class LocationScale(Observation):
    """A location plus a scale times symmetric noise, which is standard normal by default.

    The extras ``side`` and ``limit`` exist only if the data need them, so that no other study
    pays for censoring.
    """

    @abstractmethod
    def _standardise(self, prediction: Array, record: Record) -> tuple[Array, Array, Array]:
        """The location, the scale, and the scale's logarithm with any Jacobian of the DV."""

    def _log_pdf(self, z: Array) -> Array:
        return -0.5 * z**2 - _special.LOG_ROOT_2_PI

    def _log_cdf(self, z: Array) -> Array:
        return _special.normal_log_cdf(z)

    def _is_light(self, extras: Mapping[str, Array]) -> bool:
        return "side" not in extras and not isinstance(self, StudentT)

    def _transform(self, values: np.ndarray) -> np.ndarray:
        """From the scale of DV to that of the location."""
        return values

    def log_density(self, prediction: Array, record: Record) -> Array:
        extras = record.extras
        location, scale, log_scale = self._standardise(prediction, record)
        # With a constant scale the reciprocal is taken once, not at each record.
        inverse = 1 / scale
        z = (extras.get("value", record.dv) - location) * inverse
        exact = self._log_pdf(z) - log_scale
        if "side" not in extras:
            return exact
        side = extras["side"]
        if "limit" in extras:
            lower, width = side * (extras["limit"] - location) * inverse, extras["width"]
            censored = log_interval(
                self._log_pdf, self._log_cdf, lower, side * z, width * inverse, width > 0
            )
        else:
            censored = self._log_cdf(side * z)
        return jnp.where(side == 0, exact, censored)

    def _with_censoring(self, expected: Array, prediction: Array, record: Record) -> Array:
        """A censored record tells less than the `expected` information: take its curvature."""
        if "side" not in record.extras:
            return expected
        observed = Observation.information(self, prediction, record)
        return jnp.where(record.extras["side"] == 0, expected, observed)

    def _censoring(self, rows: Rows, row: np.ndarray) -> Arrays:
        side, limit = censoring_of(rows, row)
        if not side.any():
            return {}
        dv = rows.table["dv"].to_numpy()[row]
        # A prediction of 0 agrees with such a record, even where it leaves the error no spread.
        allows_zero = (side != 0) & (side * dv >= 0) & ~(side * limit > 0)
        extras = {"side": side.astype(float), "floor": allows_zero * np.where(dv, np.abs(dv), 1)}
        value, limit = self._transform(dv), self._transform(limit)
        if (bounded := np.isfinite(limit)).any():
            extras["limit"] = np.where(bounded, limit, value)
            extras["width"] = np.abs(value - extras["limit"])
        return extras


class CombinedError(LocationScale):
    """Noise around the prediction, with a scale that is additive, proportional or both."""

    additive: Any = None
    proportional: Any = None
    combine: str = eqx.field(static=True, default="sd")

    def __init__(
        self,
        additive: ArrayLike | None = None,
        proportional: ArrayLike | None = None,
        combine: str = "sd",
    ) -> None:
        self.additive, self.proportional = (
            None if isinstance(term, int | float | np.number) and term == 0 else term
            for term in (additive, proportional)
        )
        self.combine = combine
        if self.additive is None and self.proportional is None:
            raise ModelError(
                f"obs.{type(self).__name__} needs a positive SD: additive=, proportional= or both."
            )
        if combine not in ("sd", "variance"):
            raise ModelError(f"`combine` must be 'sd' or 'variance', not {combine!r}.")

    def _scale(self, prediction: Array) -> Array:
        """The one definition of the error's size, for densities, moments and simulation."""
        if self.proportional is None:
            return self.additive
        part = self.proportional * jnp.abs(prediction)
        if self.additive is None:
            return part
        if self.combine == "sd":
            return self.additive + part
        return jnp.sqrt(self.additive**2 + part**2)

    def _standardise(self, prediction: Array, record: Record) -> tuple[Array, Array, Array]:
        if self.additive is None and "floor" in record.extras:
            # So far inside the interval that its probability no longer changes.
            floor = record.extras["floor"] * float(jnp.finfo(prediction.dtype).eps) ** 0.5
            nearest = jnp.where(prediction < 0, -floor, floor)
            prediction = jnp.where(jnp.abs(prediction) < floor, nearest, prediction)
        scale = self._scale(prediction)
        return prediction, scale, (jnp.log if self.proportional is None else _special.log)(scale)

    def _fisher(self, prediction: Array, of_location: ArrayLike, of_scale: ArrayLike) -> Array:
        """From the information that standard noise holds about its location and its scale."""
        scale, slope = jax.jvp(self._scale, (prediction,), (jnp.ones_like(prediction),))
        return (of_location + of_scale * slope**2) / scale**2

    def _explain(self, prediction: np.ndarray) -> str:
        if self.additive is None and (prediction == 0).any():
            return (
                "The prediction is 0 there, so a purely proportional error has an SD of 0. Use "
                "combined error (give additive= too), censor these rows (CENS), or exclude them "
                "(MDV 1)."
            )
        return super()._explain(prediction)


class Normal(CombinedError):
    """``DV ~ N(prediction, sd**2)``, with additive, proportional or combined error.

    Args:
        additive: The SD that does not depend on the prediction.
        proportional: The SD as a fraction of the prediction.
        combine: With both, whether the SDs add (``"sd"``) or their squares (``"variance"``).
    """

    def sd(self, prediction: Array) -> Array:
        """The error's SD at a prediction."""
        return self._scale(prediction)

    def information(self, prediction: Array, record: Record) -> Array:
        return self._with_censoring(self._fisher(prediction, 1, 2), prediction, record)

    def moments(self, prediction: Array, record: Record) -> tuple[Array, Array]:
        return prediction, self._scale(prediction) * jnp.ones_like(prediction)

    def simulate(self, key: Array, prediction: Array, record: Record) -> Array:
        return prediction + self._scale(prediction) * jax.random.normal(key, dtype=prediction.dtype)


class StudentT(CombinedError):
    """``DV = prediction + scale * T``, with Student's T: for data with outliers.

    Args:
        df: The degrees of freedom. They are part of theta, and can be estimated or fixed.
        additive, proportional, combine: They give the scale, as they give the SD of `Normal`.
    """

    df: Any = eqx.field(kw_only=True)

    def __init__(
        self,
        df: ArrayLike,
        additive: ArrayLike | None = None,
        proportional: ArrayLike | None = None,
        combine: str = "sd",
    ) -> None:
        self.df = df
        super().__init__(additive, proportional, combine)

    def _log_pdf(self, z: Array) -> Array:
        return _special.student_log_pdf(z, jnp.asarray(self.df, z.dtype))

    def _log_cdf(self, z: Array) -> Array:
        return _special.student_log_cdf(z, jnp.asarray(self.df, z.dtype))

    def information(self, prediction: Array, record: Record) -> Array:
        df = self.df
        expected = self._fisher(prediction, (df + 1) / (df + 3), 2 * df / (df + 3))
        return self._with_censoring(expected, prediction, record)

    def moments(self, prediction: Array, record: Record) -> tuple[Array, Array]:
        df = self.df * jnp.ones_like(prediction)
        sd = self._scale(prediction) * jnp.sqrt(df / (df - 2))
        return jnp.where(df > 1, prediction, jnp.nan), jnp.where(df > 2, sd, jnp.nan)

    def simulate(self, key: Array, prediction: Array, record: Record) -> Array:
        noise = jax.random.t(key, self.df, dtype=prediction.dtype)
        return prediction + self._scale(prediction) * noise


class LogNormal(LocationScale):
    """``log DV ~ N(log prediction, sigma**2)``: exponential error, with the prediction as median.

    The density is that of DV itself, so its likelihood compares with any other error model's.
    """

    sigma: Any

    def _transform(self, values: np.ndarray) -> np.ndarray:
        return np.log(np.where(values > 0, values, np.nan))

    def _standardise(self, prediction: Array, record: Record) -> tuple[Array, Array, Array]:
        if "floor" in record.extras:
            floor = 1e-12 * record.extras["floor"]
            prediction = jnp.where((prediction < floor) & (floor > 0), floor, prediction)
        return _special.log(prediction), self.sigma, jnp.log(self.sigma) + record.extras["value"]

    def requirements(self, dv: np.ndarray, columns: Arrays) -> Arrays:
        return {"positive (censor a value that is too small to measure at its limit)": dv > 0}

    def constants(self, dv: np.ndarray, columns: Arrays) -> Arrays:
        return {"value": self._transform(dv)}

    def information(self, prediction: Array, record: Record) -> Array:
        return self._with_censoring(1 / (self.sigma * prediction) ** 2, prediction, record)

    def moments(self, prediction: Array, record: Record) -> tuple[Array, Array]:
        mean = prediction * jnp.exp(self.sigma**2 / 2)
        return mean, mean * jnp.sqrt(jnp.expm1(self.sigma**2))

    def simulate(self, key: Array, prediction: Array, record: Record) -> Array:
        noise = self.sigma * jax.random.normal(key, dtype=prediction.dtype)
        return jnp.where(prediction < 0, jnp.nan, prediction * jnp.exp(noise))

    def _explain(self, prediction: np.ndarray) -> str:
        return (
            "Log-normal error needs a positive prediction. Where it is 0, as before a dose, censor "
            "the rows (CENS) or exclude them (MDV 1); or use obs.Normal with combined error."
        )
