"""The path that each estimate took."""

from functools import partial

from jaxnlme._checks import figures
from jaxnlme._checks.check import Check
from jaxnlme._errors import ModelError
from jaxnlme._estimation.result import Fit


def convergence(fit: Fit) -> Check:
    """Each estimate that is not fixed, by iteration. A trace should be level before it ends."""
    if not isinstance(fit, Fit):
        raise ModelError(
            f"convergence takes the result of fit(), not a {type(fit).__name__}. For the chains of "
            "a Posterior, see its diagnostics and jaxnlme.plots."
        )
    fixed = fit.estimates.index[fit.estimates["fixed"]]
    table = fit.trace.drop(columns=fixed, errors="ignore")
    notes = () if fit.converged else ("The fit has not converged: do not rely on its estimates.",)
    return Check("Convergence", table, None, notes, partial(figures.traces, table, fit.estimates))
