"""The user's priors, as a NumPyro model that returns the mixed model at its theta."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro.distributions import Distribution
from numpyro.infer import init_to_median

from jaxnlme._errors import ModelError
from jaxnlme._model import Model

Priors = Mapping[str, Distribution] | Callable[..., Any]


def as_function(model: Model, priors: Priors) -> Callable[..., Model]:
    if isinstance(priors, Mapping):
        priors = partial(_sample_each, _checked(model, priors))
    elif not callable(priors) or isinstance(priors, Distribution):
        raise ModelError(
            "`priors` must be a dict of NumPyro distributions by theta's names, or a NumPyro "
            f"model that returns theta as a dict, not {type(priors).__name__}."
        )
    return partial(_drawn_model, model, priors)


def _checked(model: Model, priors: Mapping[str, Any]) -> dict[str, Distribution]:
    if not priors:
        raise ModelError("`priors` samples nothing. For eta at a fixed theta, use `sample`.")
    model.with_theta({name: model.theta.get(name) for name in priors})  # refuses unknown names
    for name, prior in priors.items():
        if not isinstance(prior, Distribution) or prior.shape() != () or prior.is_discrete:
            raise ModelError(
                f"The prior of {name} must be a NumPyro distribution of one continuous number, "
                f"such as LogNormal(0.0, 1.0), not {prior!r}."
            )
        if not prior.support(model.theta[name]):
            raise ModelError(
                f"The chains start at the model's theta, but {name} = {model.theta[name]:g} lies "
                "outside its prior. Move it with model.with_theta, or widen the prior."
            )
    return dict(priors)


def _sample_each(priors: Mapping[str, Distribution]) -> dict[str, Any]:
    return {name: numpyro.sample(name, prior) for name, prior in priors.items()}


def _drawn_model(model: Model, priors: Callable[..., Any], *args: Any, **kwargs: Any) -> Model:
    drawn = priors(*args, **kwargs)
    if isinstance(drawn, Model) and drawn._layout == model._layout:
        return drawn
    if not isinstance(drawn, Mapping):
        raise ModelError(
            "`priors` must return a dict of values by theta's names, or a Model with the same "
            f"terms as the one given, not {drawn!r}."
        )
    # Starting values are drawn outside any trace, where `with_theta` would make them floats.
    model.with_theta({name: model.theta.get(name) for name in drawn})
    for name, value in drawn.items():
        if jnp.shape(value) != ():
            raise ModelError(f"`priors` gives {name} the shape {jnp.shape(value)}, not one number.")
    return Model._assemble(model._layout, model._structure, model.theta | dict(drawn))


def at_theta(site: Any = None, *, theta: Mapping[str, Any]) -> Any:
    """NumPyro's `init_strategy`: the model's value for a site of that name, or else the median."""
    if site is None:
        return partial(at_theta, theta=theta)
    if site["type"] == "sample" and not site["is_observed"] and site["name"] in theta:
        return jnp.full(site["fn"].shape(), theta[site["name"]], float)
    return init_to_median(site)
