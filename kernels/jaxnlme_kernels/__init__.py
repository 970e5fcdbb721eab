"""MCMC on any log-density. Users see this package as ``jaxnlme.kernels``.

Names in lower case build one-step kernels, which follow BlackJAX's protocol: ``init(position)`` and
``step(key, state) -> (state, info)``. Names in capitals hold the options of ``sample(kernel=...)``.
"""

from jaxnlme_kernels._amala import AMALA, amala
from jaxnlme_kernels._auto import Auto
from jaxnlme_kernels._base import Chains, Sampler, Schedule
from jaxnlme_kernels._gaussian import Gaussian
from jaxnlme_kernels._hamiltonian import HMC, NUTS
from jaxnlme_kernels._imh import IMH, imh
from jaxnlme_kernels._mala import MALA, mala
from jaxnlme_kernels._rwm import RWM, rwm
from jaxnlme_kernels._target import Target

__all__ = [
    "AMALA",
    "HMC",
    "IMH",
    "MALA",
    "NUTS",
    "RWM",
    "Auto",
    "Chains",
    "Gaussian",
    "Sampler",
    "Schedule",
    "Target",
    "amala",
    "imh",
    "mala",
    "rwm",
]
