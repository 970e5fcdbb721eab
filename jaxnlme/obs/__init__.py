"""Observation models: how a record's DV arises from its prediction."""

from jaxnlme._records import Record
from jaxnlme.obs._base import Observation
from jaxnlme.obs._categories import Categorical, Ordinal
from jaxnlme.obs._continuous import LogNormal, Normal, StudentT
from jaxnlme.obs._counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from jaxnlme.obs._custom import Custom
from jaxnlme.obs._events import Events

__all__ = [
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Custom",
    "Events",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Observation",
    "Ordinal",
    "Poisson",
    "Record",
    "StudentT",
]
