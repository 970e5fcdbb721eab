"""Observation models: how a record's DV arises from its prediction."""

from jaxnlme.obs._base import Observation
from jaxnlme.obs._continuous import Normal

__all__ = ["Normal", "Observation"]
