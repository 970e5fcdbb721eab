"""The interface that every observation model implements."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlme._errors import DataError
from jaxnlme._records import Record, Selection

if TYPE_CHECKING:
    from jaxnlme._data import Rows


class Observation(eqx.Module):
    """The law of one record's DV, given its prediction.

    A subclass needs `log_density` and `simulate`. Its numeric fields become part of theta, under
    their own names.
    """

    @abstractmethod
    def log_density(self, prediction: Any, record: Record) -> Array:
        """The log-density of ``record.dv``, with all its constants."""

    @abstractmethod
    def simulate(self, key: Array, prediction: Any, record: Record) -> Array:
        """A new DV."""

    def information(self, prediction: Array, record: Record) -> Array:
        """The information in this record about a scalar prediction. Never negative."""
        curvature = jax.grad(jax.grad(self.log_density))(prediction, record)
        return jnp.maximum(-curvature, 0)

    def arguments(self) -> dict[str, bool]:
        """Names that it reads from ``record.inputs``, and whether each is required."""
        return {}

    def bounds(self) -> list[tuple[float, float]]:
        """The open interval in which each numeric field lies. By default they are positive."""
        return [(0.0, np.inf)] * len(jax.tree.leaves(self))

    def _select(self, rows: Rows, row: np.ndarray, dv: np.ndarray) -> Selection:
        """Check this endpoint's observation rows, and lay out their records."""
        if "cens" in rows.table and (censored := rows.table["cens"].to_numpy()[row] != 0).any():
            raise DataError(
                f"CENS is not 0 in {rows.where(row[censored])}, but {type(self).__name__} "
                "observations cannot be censored. If the column means something else, read the "
                "data with ignore=['cens']."
            )
        return Selection(row, dv)

    def _explain(self, prediction: np.ndarray) -> str:
        """Why the density may not be finite at these finite predictions, and the way out."""
        return "The observed value is impossible at that prediction: check the model and the data."
