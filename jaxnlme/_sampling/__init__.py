"""Drawing from every subject's conditional distribution."""

from jaxnlme._sampling.driver import sample
from jaxnlme._sampling.posterior import Posterior

__all__ = ["Posterior", "sample"]
