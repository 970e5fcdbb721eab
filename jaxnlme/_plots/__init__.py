"""The plots behind `jaxnlme.plots`."""
