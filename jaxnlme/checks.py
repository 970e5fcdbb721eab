"""Checks of a model against its data. Each returns a `Check`, which has a table and a plot."""

from jaxnlme._checks.check import Check
from jaxnlme._checks.convergence import convergence
from jaxnlme._checks.npde import npde
from jaxnlme._checks.predictions import individuals, predictions
from jaxnlme._checks.residuals import residuals
from jaxnlme._checks.vpc import vpc
from jaxnlme._report import report

__all__ = [
    "Check",
    "convergence",
    "individuals",
    "npde",
    "predictions",
    "report",
    "residuals",
    "vpc",
]
