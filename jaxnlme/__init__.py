"""Fast, checked inference for nonlinear mixed effects models, on JAX.

Every public name is listed here. Each loads on first use, so that importing the package is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxnlme._errors import DataError, DataWarning, ModelError, ReliabilityWarning

__version__ = "0.1.0"

_HOMES = {
    "Dataset": "jaxnlme._data",
    "read_data": "jaxnlme._data",
    "log_likelihood": "jaxnlme._likelihood",
    "LogLikelihood": "jaxnlme._likelihood",
    "sample": "jaxnlme._sampling",
    "Posterior": "jaxnlme._sampling",
    "Laplace": "jaxnlme._laplace",
    "Model": "jaxnlme._model",
    "ODE": "jaxnlme._dosing.ode",
    "Normal": "jaxnlme._laws",
    "LogNormal": "jaxnlme._laws",
    "LogitNormal": "jaxnlme._laws",
    "ProbitNormal": "jaxnlme._laws",
    "predict": "jaxnlme._predict",
    "simulate": "jaxnlme._simulate",
    "laplace": "jaxnlme._laplace",
    "compare": "jaxnlme._compare",
    "to_numpyro": "jaxnlme._numpyro_model",
    "load": "jaxnlme._saving",
    "sample_batch": "jaxnlme_kernels._batch",
    "marginal_log_likelihood": "jaxnlme._marginal",
    "Gibbs": "jaxnlme._gibbs",
    "fit": "jaxnlme._estimation.driver",
    "Fit": "jaxnlme._estimation",
}
_MODULES = ("checks", "kernels", "obs", "pk", "plots")

__all__ = ["DataError", "DataWarning", "ModelError", "ReliabilityWarning"]
__all__ += [*_HOMES, *_MODULES]

if TYPE_CHECKING:
    from jaxnlme._compare import compare as compare
    from jaxnlme._data import Dataset as Dataset
    from jaxnlme._data import read_data as read_data
    from jaxnlme._dosing.ode import ODE as ODE
    from jaxnlme._estimation import Fit as Fit
    from jaxnlme._estimation.driver import fit as fit
    from jaxnlme._gibbs import Gibbs as Gibbs
    from jaxnlme._laplace import Laplace as Laplace
    from jaxnlme._laplace import laplace as laplace
    from jaxnlme._laws import LogitNormal as LogitNormal
    from jaxnlme._laws import LogNormal as LogNormal
    from jaxnlme._laws import Normal as Normal
    from jaxnlme._laws import ProbitNormal as ProbitNormal
    from jaxnlme._likelihood import LogLikelihood as LogLikelihood
    from jaxnlme._likelihood import log_likelihood as log_likelihood
    from jaxnlme._marginal import marginal_log_likelihood as marginal_log_likelihood
    from jaxnlme._model import Model as Model
    from jaxnlme._numpyro_model import to_numpyro as to_numpyro
    from jaxnlme._predict import predict as predict
    from jaxnlme._sampling import Posterior as Posterior
    from jaxnlme._sampling import sample as sample
    from jaxnlme._saving import load as load
    from jaxnlme._simulate import simulate as simulate
    from jaxnlme_kernels._batch import sample_batch as sample_batch


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
