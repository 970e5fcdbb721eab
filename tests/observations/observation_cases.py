"""Every observation model next to its law in SciPy, as a function of one number, `x`.

The cases can be the endpoints of one model, so that a single compiled program serves them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special, stats

import jaxnlme as nlme
from jaxnlme import obs

OMEGA = 1.5
TRIALS = 10
SHAPE = 0.6  # of the Weibull hazards, which are then infinite at time 0
GRID = np.linspace(-12, 12, 9601)


class Gumbel(obs.Observation):
    """A user's own model, with only the two methods that are required."""

    spread: float

    def log_density(self, prediction, record):
        z = (record.dv - prediction) / self.spread
        return -z - jnp.exp(-z) - jnp.log(self.spread)

    def simulate(self, key, prediction, record):
        return prediction + self.spread * jax.random.gumbel(key, dtype=prediction.dtype)


class Table:
    """A law on a few `values`, with the methods of SciPy's that the tests use."""

    def __init__(self, values, log_shares):
        self.values, self.log_shares = np.array(values), np.stack(log_shares, axis=-1)

    def logpmf(self, dv):
        return self.log_shares[..., list(self.values).index(dv)]

    def cdf(self, dv):
        return (np.exp(self.log_shares) * (self.values <= dv[..., None])).sum(axis=-1)

    def mean(self):
        return np.exp(self.log_shares) @ self.values

    def std(self):
        return np.sqrt(np.exp(self.log_shares) @ self.values**2 - self.mean() ** 2)


@dataclass(frozen=True)
class Case:
    observation: obs.Observation
    predict: Callable[..., Any]  # of x, and of time too for events
    law: Callable[..., Any] | None  # of x: the law of DV, for events in the time from 0 to 1
    subjects: list[dict]

    def log_density(self, rows, x):
        """Of one subject's rows at each x, by SciPy alone."""
        with np.errstate(all="ignore"):
            if isinstance(self.observation, obs.Events):
                return self._of_events(rows["time"].to_numpy(), rows["dv"].to_numpy(), x[:, None])
            law = self.law(x)
            return sum(_of_record(law, row.dv, row.cens, row.limit) for row in rows.itertuples())

    def _of_events(self, time, dv, x):
        law = stats.weibull_min(SHAPE, scale=np.exp(-x / SHAPE))
        expected = np.diff(-law.logsf(time), prepend=0)
        if not self.observation.interval_censored:
            terms = dv * (law.logpdf(time) - law.logsf(time)) - expected
        elif self.observation.repeated:
            terms = stats.poisson(expected).logpmf(dv)
        else:
            terms = np.where(dv, stats.expon.logcdf(expected), stats.expon.logsf(expected))
        return terms.sum(axis=1)


def _of_record(law, dv, cens, limit):
    if not cens:
        return law.logpmf(dv) if hasattr(law, "logpmf") else law.logpdf(dv)
    if np.isnan(limit):
        return law.logcdf(dv) if cens == 1 else law.logsf(dv)
    low, high = sorted([dv, limit])
    below = law.logcdf(high) + np.log1p(-np.exp(law.logcdf(low) - law.logcdf(high)))
    above = law.logsf(low) + np.log1p(-np.exp(law.logsf(high) - law.logsf(low)))
    return np.where(law.cdf(low) < 0.5, below, above)


def values(*subjects):
    return [{"dv": dv} for dv in subjects]


CENSORED = [
    {"dv": [0.7, 1.9]},
    {"dv": [0.5, 0.5], "cens": 1},
    {"dv": [3.0], "cens": -1},
    {"dv": [0.5], "cens": 1, "limit": 0.1},
    {"dv": [2.0, 1.2, 0.5], "cens": [-1, 0, 1], "limit": [2.5, np.nan, 0.0]},
]


def hazard(x, time):
    return jnp.exp(x) * SHAPE * time ** (SHAPE - 1)


def events(law, *subjects, **options):
    rows = [{"time": time, "dv": dv} for time, dv in subjects]
    return Case(obs.Events(start=0, **options), hazard, law, rows)


def ordinal(x):
    below, above = special.expit([x - 1, x + 0.5]), special.expit([1 - x, -x - 0.5])
    middle = np.where(x < 0, below[1] - below[0], above[0] - above[1])
    return Table([1, 2, 4], np.log([below[0], middle, above[1]]))


def zero_inflated(x):
    shares = 0.8 * stats.poisson(np.exp(x)).pmf(np.arange(60.0)[:, None])
    shares[0] += 0.2
    return Table(np.arange(60), np.log(shares))


def same(x):
    return x


# Eta reaches these through one number, so they have an expected information.
SCALAR = {
    "additive": Case(obs.Normal(additive=0.8), same, lambda x: stats.norm(x, 0.8), CENSORED),
    "proportional": Case(
        obs.Normal(proportional=0.3),
        jnp.exp,
        lambda x: stats.norm(np.exp(x), 0.3 * np.exp(x)),
        CENSORED,
    ),
    "combined": Case(
        obs.Normal(0.3, 0.2, combine="variance"),
        jnp.exp,
        lambda x: stats.norm(np.exp(x), np.hypot(0.3, 0.2 * np.exp(x))),
        values([-0.2], [1.5, 2.5]),
    ),
    "lognormal": Case(
        obs.LogNormal(0.4), jnp.exp, lambda x: stats.lognorm(0.4, scale=np.exp(x)), CENSORED
    ),
    "student": Case(
        obs.StudentT(5.0, 0.3, 0.2),
        jnp.exp,
        lambda x: stats.t(5, np.exp(x), 0.3 + 0.2 * np.exp(x)),
        CENSORED,
    ),
    "bernoulli": Case(
        obs.Bernoulli(),
        same,
        lambda x: Table([0, 1], special.log_expit([-x, x])),
        values([1], [0, 0, 0], [0, 1]),
    ),
    "binomial": Case(
        obs.Binomial("size"),
        same,
        lambda x: stats.binom(TRIALS, special.expit(x)),
        values([0], [10, 10], [3, 7]),
    ),
    "poisson": Case(
        obs.Poisson(), jnp.exp, lambda x: stats.poisson(np.exp(x)), values([0, 0], [1], [40, 55])
    ),
    "negative binomial": Case(
        obs.NegativeBinomial(0.5),
        jnp.exp,
        lambda x: stats.nbinom(2, 2 / (2 + np.exp(x))),
        values([0, 0], [1], [4, 55]),
    ),
    "zero-inflated": Case(
        obs.Custom(lambda prediction, gate: dist.ZeroInflatedPoisson(gate, prediction)),
        jnp.exp,
        zero_inflated,
        values([0], [0, 7, 3]),
    ),
    "own": Case(Gumbel(1.5), same, lambda x: stats.gumbel_r(x, 1.5), values([0.3], [-1.0, 4.0])),
}
VECTOR = {
    "categorical": Case(
        obs.Categorical([5, 0, 2]),
        lambda x: [x, 0.5 - x],
        lambda x: Table([5, 0, 2], special.log_softmax([0 * x, x, 0.5 - x], axis=0)),
        values([5], [0, 0], [2, 5, 0]),
    ),
    "ordinal": Case(
        obs.Ordinal([1, 2, 4]), lambda x: [x - 1, x + 0.5], ordinal, values([1], [4, 4], [2, 1])
    ),
    "events": events(None, ([2.0], [0]), ([0.01, 0.7, 3.0], [1, 1, 0]), ([1.0, 1.0], [1, 1])),
    "counted events": events(
        lambda x: stats.poisson(np.exp(x)),
        ([1.0], [0]),
        ([0.5, 2.0, 3.0], [3, 0, 1]),
        interval_censored=True,
    ),
    "event in an interval": events(
        lambda x: stats.bernoulli(-np.expm1(-np.exp(x))),
        ([0.2], [1]),
        ([1.0, 2.0, 4.0], [0, 0, 1]),
        ([1.0, 2.0], [0, 0]),
        interval_censored=True,
        repeated=False,
    ),
}
CASES = SCALAR | VECTOR


def model_of(cases, omega=OMEGA):
    """`x` is a random effect plus the column `shift`."""

    def predict(time, x, shift):
        return {
            name: hazard(x + shift, time) if case.predict is hazard else case.predict(x + shift)
            for name, case in cases.items()
        }

    parameters = {"x": nlme.Normal(0.0, omega=omega)}
    if "zero-inflated" in cases:
        parameters["gate"] = nlme.LogitNormal(0.2)
    return nlme.Model(predict, parameters, {name: case.observation for name, case in cases.items()})


def table_of(cases, shifts=(0.0,)):
    """Each subject of each case, once at each shift."""
    defaults = {"time": 1.0, "cens": 0, "limit": np.nan, "size": TRIALS}
    subjects = [
        pd.DataFrame(defaults | columns | {"dvid": name, "shift": shift})
        for name, case in cases.items()
        for columns in case.subjects
        for shift in shifts
    ]
    return pd.concat([rows.assign(id=i) for i, rows in enumerate(subjects)], ignore_index=True)


def on_grid(log_joint, grid=GRID):
    """The log of the integral of a joint density, and the share of each point of the grid."""
    total = special.logsumexp(log_joint)
    return total + np.log(grid[1] - grid[0]), np.exp(log_joint - total)


def conditional_of(rows):
    """One subject's exact log-likelihood, and its conditional law on `GRID`."""
    log_density = CASES[rows["dvid"].iloc[0]].log_density(rows, GRID)
    return on_grid(np.nan_to_num(log_density, nan=-np.inf) + stats.norm(0, OMEGA).logpdf(GRID))


def assert_draws_follow(draws, shares, ess, grid=GRID):
    """Within 4.5 Monte Carlo errors at five quantiles. `ess` is what the chains must be worth."""
    levels = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    quantiles = np.interp(levels, shares.cumsum(), grid + (grid[1] - grid[0]) / 2)
    below = (np.ravel(draws)[:, None] < quantiles).mean(axis=0)
    np.testing.assert_array_less(np.abs(below - levels), 4.5 * np.sqrt(levels * (1 - levels) / ess))
