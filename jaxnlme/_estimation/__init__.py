"""Estimating theta: SAEM, then Newton steps on the importance-sampled likelihood."""

from jaxnlme._estimation.result import Fit

__all__ = ["Fit"]
