"""The part that each term of theta plays in a fit, and the scale on which it is estimated."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import special as jax_special
from scipy import special

from jaxnlme._devices import sum_over_processes
from jaxnlme._errors import ModelError, listing, suggestion
from jaxnlme._laws import ProbitNormal
from jaxnlme._study import Study
from jaxnlme.obs import LogNormal, Normal


@dataclass(frozen=True)
class Link:
    """From an open interval to the whole line, for NumPy and JAX values alike."""

    low: float = -math.inf
    high: float = math.inf
    probit: bool = False

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def forward(self, value: Any) -> Any:
        xp, functions = _libraries(value)
        if self.probit:
            return functions.ndtri(value)
        if not self.bounded:
            return value
        above = xp.log(value - self.low) if math.isfinite(self.low) else 0
        return above - (xp.log(self.high - value) if math.isfinite(self.high) else 0)

    def back(self, value: Any) -> Any:
        xp, functions = _libraries(value)
        if self.probit:
            return functions.ndtr(value)
        if math.isfinite(self.high - self.low):
            return self.low + (self.high - self.low) * functions.expit(value)
        if math.isfinite(self.low):
            return self.low + xp.exp(value)
        return self.high - xp.exp(-value) if self.bounded else value


def _libraries(value: Any) -> tuple[Any, Any]:
    on_host = isinstance(value, np.ndarray | np.generic | float | int)
    return (np, special) if on_host else (jnp, jax_special)


@dataclass(frozen=True)
class Terms:
    """The free terms, as places in theta. Hashable, so that like fits share their programs.

    Attributes:
        links: For all of theta.
        linear: Typical values and effects that only move the mean of a random parameter.
        moved: For each of these, the place in eta of that parameter.
        columns: For each of these, its covariate, or None for a typical value.
        omegas, correlations: What makes up Omega.
        direct: All others. They enter the density of the data at a given eta.
        scales: Those of `direct` that are the one SD of an endpoint's uncensored normal error,
            each with its endpoint.
    """

    names: tuple[str, ...]
    links: tuple[Link, ...]
    linear: tuple[int, ...]
    moved: tuple[int, ...]
    columns: tuple[str | None, ...]
    omegas: tuple[int, ...]
    correlations: tuple[int, ...]
    direct: tuple[int, ...]
    scales: tuple[tuple[int, int], ...]

    @property
    def free(self) -> list[int]:
        return sorted(self.linear + self.omegas + self.correlations + self.direct)

    def named(self, places: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.names[place] for place in places)

    def covariates(self, baseline: dict[str, Any], subjects: np.ndarray) -> np.ndarray:
        """(subjects, linear): what multiplies each linear term."""
        values = np.ones((len(subjects), len(self.linear)))
        for place, column in enumerate(self.columns):
            if column is not None:
                values[:, place] = baseline[column][subjects]
        return values

    def targets(self, p: int) -> np.ndarray:
        """(linear, p): 1 where a term moves a random parameter."""
        return np.eye(p)[list(self.moved)]


def terms_of(study: Study, fixed: Iterable[str] | str | None) -> Terms:
    layout = study.model._layout
    place = {name: index for index, name in enumerate(layout.names)}
    free = place.keys() - _checked(fixed, layout.names)
    links = dict.fromkeys(layout.names, Link())
    linear: dict[str, tuple[int, str | None]] = {}
    for parameter in layout.parameters:
        low, high = parameter.law._support
        links[parameter.name] = Link(low, high, parameter.law is ProbitNormal)
    for position, parameter in enumerate(layout.random):
        links[parameter.omega] = Link(0.0)
        linear[parameter.name] = position, None
        for effect in parameter.effects:
            if not sum_over_processes(effect.key in study.design.varying):
                linear[effect.name] = position, effect.key
    links |= {pair.name: Link(-1.0, 1.0) for pair in layout.correlations}

    scales = []
    for endpoint, (outcome, observation, selection) in enumerate(
        zip(layout.outcomes, study.model._observations, study.design.selections, strict=True)
    ):
        for name, (low, high) in zip(outcome.names, observation.bounds(), strict=True):
            links[name] = Link(float(low), float(high))
        plain = type(observation) in (Normal, LogNormal) and "side" not in selection.extras
        if plain and len(outcome.names) == 1 and outcome.names[0] in free:
            scales.append((place[outcome.names[0]], endpoint))

    def places(names: Iterable[str]) -> tuple[int, ...]:
        return tuple(place[name] for name in names if name in free)

    omegas = [parameter.omega for parameter in layout.random]
    pairs = [pair.name for pair in layout.correlations]
    return Terms(
        layout.names,
        tuple(links.values()),
        places(linear),
        tuple(position for name, (position, _) in linear.items() if name in free),
        tuple(column for name, (_, column) in linear.items() if name in free),
        places(omegas),
        places(pairs),
        places(name for name in layout.names if name not in (*linear, *omegas, *pairs)),
        tuple(scales),
    )


def _checked(fixed: Iterable[str] | str | None, names: tuple[str, ...]) -> set[str]:
    if isinstance(fixed, dict):
        raise ModelError(
            "`fixed` takes names, which stay at the model's values. Set the values first, as in "
            "fit(model.with_theta(values), data, fixed=list(values))."
        )
    if not isinstance(fixed, Iterable | None):
        raise ModelError(f"`fixed` must be a list of names in theta, not {fixed!r}.")
    chosen = [fixed] if isinstance(fixed, str) else list(() if fixed is None else fixed)
    for name in chosen:
        if name not in names:
            raise ModelError(
                f"`fixed` names {name!r}, which is not in theta: {listing(names, 40)}."
                + suggestion(str(name), names)
            )
    return set(chosen)
