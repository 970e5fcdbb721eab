"""A straight line with normal random effects, for which every check has a closed form.

Run as a script, it writes the files of the current format. Those of a released one must stay.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxnlme as nlme

TIMES = np.array([0.0, 1.0, 2.0, 4.0])
FORMAT_1 = Path(__file__).parent / "format_1"


def line(time, base, slope):
    return base + slope * time


MODEL = nlme.Model(
    line,
    {"base": nlme.Normal(10.0, 2.0, effects={"size": 3.0}), "slope": nlme.Normal(-1.0, 0.5)},
    nlme.obs.Normal(additive=0.7),
)
LOADINGS = np.column_stack([np.full(4, 2.0), 0.5 * TIMES])
COVARIANCE = LOADINGS @ LOADINGS.T + 0.49 * np.eye(4)


def frame(subjects=24, seed=0, limit=None):
    """Simulated by NumPy alone, with `mean` as the population's."""
    table = pd.DataFrame({"id": np.arange(1, subjects + 1).repeat(4)})
    table["time"] = np.tile(TIMES, subjects)
    table["size"] = table["id"] % 2
    table["arm"] = np.where(table["size"], "high", "low")
    table["mean"] = 10 + 3 * table["size"] - table["time"]
    noise = np.random.default_rng(seed).standard_normal((subjects, 4))
    table["dv"] = table["mean"] + (noise @ np.linalg.cholesky(COVARIANCE).T).ravel()
    if limit is not None:
        table["cens"] = (table["dv"] < limit).astype(int)
        table["dv"] = table["dv"].clip(lower=limit)
    return table


if __name__ == "__main__":
    table = frame().assign(id=lambda rows: "s" + rows["id"].astype(str))
    nlme.sample(MODEL, table, chains=2, draws=10).save(FORMAT_1 / "posterior.nc")
    nlme.fit(MODEL, table).save(FORMAT_1 / "fit.nc", predictive=False)
