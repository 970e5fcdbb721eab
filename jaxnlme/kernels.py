"""Markov kernels for any log-density, and the options of ``sample(kernel=...)``."""

from jaxnlme_kernels import *  # noqa: F403
from jaxnlme_kernels import __all__ as __all__
