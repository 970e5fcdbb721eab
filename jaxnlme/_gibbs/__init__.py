"""Full Bayes in NumPyro: NUTS moves theta, and the default kernel moves the random effects."""

from jaxnlme._gibbs.kernel import Gibbs

__all__ = ["Gibbs"]
