"""Plots of a `Posterior`. Each returns a Matplotlib figure, and none touches pyplot's state."""

from jaxnlme._plots.chains import boxplots, running_quantiles, traces
from jaxnlme._plots.fits import individual_fits
from jaxnlme._plots.pairs import pairs

__all__ = ["boxplots", "individual_fits", "pairs", "running_quantiles", "traces"]
