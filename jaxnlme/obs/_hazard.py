"""Integrating a hazard over a piece of follow-up, from its values at fixed nodes.

A hazard does its worst just after a piece starts: a Weibull one is infinite at time 0, and a dose
sets off fast transients. So Gauss-Legendre nodes are spread over a root of the elapsed time, which
crowds them there. They stop a millionth short of the start, where derivatives would overflow, and
the power law through the first two nodes covers that head. For a Weibull hazard this is exact.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import legendre

from jaxnlme._errors import ReliabilityWarning, listing

if TYPE_CHECKING:
    from jaxnlme._data import Rows

# Below this a hazard adds nothing, and the derivatives of its logarithm overflow in float32.
_NEGLIGIBLE = 1e-15
# Two nodes that differ only by rounding must not make the head diverge.
_SMALLEST_POWER = 0.01


@dataclass(frozen=True)
class Rule:
    """A quadrature rule for a piece of length 1. `hazard` is always (..., nodes)."""

    nodes: int
    root: int = 4
    head: float = 1e-6

    def _time(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The time at a position between -1 and 1, and its derivative."""
        half = (1 - self.head ** (1 / self.root)) / 2
        u = 1 + half * (x - 1)
        return u**self.root, half * self.root * u ** (self.root - 1)

    @cached_property
    def _gauss(self) -> tuple[np.ndarray, np.ndarray]:
        return legendre.leggauss(self.nodes)

    @property
    def times(self) -> np.ndarray:
        return self._time(self._gauss[0])[0]

    @property
    def weights(self) -> np.ndarray:
        return self._gauss[1] * self._time(self._gauss[0])[1]

    def _head(self, hazard: Any) -> tuple[Any, Any]:
        """The integral up to `head`, and the power of time with which it grows."""
        xp = hazard.__array_namespace__()
        first, second = self.times[:2].tolist()
        counts = (hazard[..., 0] > _NEGLIGIBLE) & (hazard[..., 1] > _NEGLIGIBLE)
        logs = xp.log(xp.where(counts[..., None], hazard[..., :2], 1.0))
        slope = (logs[..., 1] - logs[..., 0]) / float(np.log(second / first))
        power = xp.maximum(1 + slope, _SMALLEST_POWER)
        area = first * xp.exp(logs[..., 0] + power * float(np.log(self.head / first))) / power
        return xp.where(counts, area, 0.0), power

    def integral(self, hazard: Any) -> Any:
        """(...), for NumPy and JAX arrays alike."""
        return self._head(hazard)[0] + (hazard * self.weights.astype(hazard.dtype)).sum(axis=-1)

    def negative_part(self, hazard: Any) -> Any:
        """The integral of the hazard where it is negative, as a positive number."""
        return -(hazard.clip(max=0) * self.weights.astype(hazard.dtype)).sum(axis=-1)

    def _series(self, hazard: np.ndarray) -> np.ndarray:
        """The Legendre coefficients (..., nodes) of the integrand between -1 and 1."""
        basis = legendre.legvander(self._gauss[0], self.nodes - 1) * (np.arange(self.nodes) + 0.5)
        return (hazard * self.weights) @ basis

    def roughness(self, hazard: np.ndarray) -> np.ndarray:
        """(...) about how far off `invert` may be in area, judged by the last coefficients."""
        return np.abs(self._series(hazard)[..., -4:]).sum(axis=-1) / self.nodes

    def invert(self, hazard: np.ndarray, area: np.ndarray) -> np.ndarray:
        """(pieces,) the times at which the integrals of `hazard` (pieces, nodes) reach `area`."""
        head, power = self._head(hazard)
        series = legendre.legint(self._series(hazard).T, lbnd=-1)
        x = np.zeros(len(area))
        for halving in range(1, 36):
            x += (
                np.where(head + legendre.legval(x, series, tensor=False) < area, 1, -1) / 2**halving
            )
        early = area < head
        share = np.divide(area, head, out=np.ones_like(area), where=early)
        return np.where(early, self.head * share ** (1 / power), self._time(x)[0])


def warn_if_inaccurate(rows: Rows, error: np.ndarray, expected: np.ndarray) -> None:
    """Both are by subject: the likely error in its expected number of events, and that number."""
    # Chance moves a count by the root of its mean, so that is the scale on which an error matters.
    if (poor := error > 2e-3 * np.sqrt(np.maximum(expected, 1))).any():
        warnings.warn(
            f"The integral of the hazard may be off by up to {error[poor].max():.1g} expected "
            f"events for subjects {listing(rows.ids[poor])}: the hazard jumps, turns sharply or "
            "has no finite integral. Give the times at which it does so as "
            "obs.Events(breaks=[...]), or raise nodes=.",
            ReliabilityWarning,
            stacklevel=2,
        )
