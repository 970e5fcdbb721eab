"""Observation models for continuous data."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnlme._errors import ModelError
from jaxnlme._records import Record
from jaxnlme.obs._base import Observation


class Normal(Observation):
    """``DV ~ N(prediction, sd**2)``, with additive, proportional or combined error.

    Args:
        additive: The SD that does not depend on the prediction.
        proportional: The SD as a fraction of the prediction.
        combine: With both, whether the SDs add (``"sd"``) or their squares (``"variance"``).
    """

    additive: Any
    proportional: Any
    combine: str = eqx.field(static=True)

    def __init__(
        self,
        additive: ArrayLike | None = None,
        proportional: ArrayLike | None = None,
        combine: str = "sd",
    ) -> None:
        self.additive, self.proportional = (
            None if isinstance(term, int | float) and term == 0 else term
            for term in (additive, proportional)
        )
        self.combine = combine
        if self.additive is None and self.proportional is None:
            raise ModelError("obs.Normal needs a positive SD: additive=, proportional= or both.")
        if combine not in ("sd", "variance"):
            raise ModelError(f"`combine` must be 'sd' or 'variance', not {combine!r}.")

    def sd(self, prediction: Array) -> Array:
        """The error's SD at a prediction."""
        if self.proportional is None:
            return self.additive
        part = self.proportional * jnp.abs(prediction)
        if self.additive is None:
            return part
        if self.combine == "sd":
            return self.additive + part
        return jnp.sqrt(self.additive**2 + part**2)

    def log_density(self, prediction: Array, record: Record) -> Array:
        sd = self.sd(prediction)
        # With additive error the reciprocal and the logarithm are taken once, not at each record.
        return -0.5 * ((record.dv - prediction) * (1 / sd)) ** 2 - (
            jnp.log(sd) + 0.5 * math.log(2 * math.pi)
        )

    def information(self, prediction: Array, record: Record) -> Array:
        sd, slope = jax.jvp(self.sd, (prediction,), (jnp.ones_like(prediction),))
        return (1 + 2 * slope**2) / sd**2

    def simulate(self, key: Array, prediction: Array, record: Record) -> Array:
        return prediction + self.sd(prediction) * jax.random.normal(key, dtype=prediction.dtype)

    def _explain(self, prediction: np.ndarray) -> str:
        if self.additive is None and (prediction == 0).any():
            return (
                "The prediction is 0 there, so a purely proportional error has an SD of 0. Use "
                "combined error (give additive= too), censor these rows (CENS), or exclude them "
                "(MDV 1)."
            )
        return super()._explain(prediction)
