"""Results as netCDF files, which ArviZ opens too. Loading one runs no code from it."""

from jaxnlme._saving.results import load, save

__all__ = ["load", "save"]
