"""Models, designs and exact answers that several test files share."""

import inspect
import json

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxnlme as nlme

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])


def concentration(time, dose, ka, V, k):
    return dose * ka / (V * (ka - k)) * (jnp.exp(-k * time) - jnp.exp(-ka * time))


def oral_model(typical=(1.0, 8.0, 0.1), omega=(0.5, 0.2, 0.3), sd=0.5**0.5):
    parameters = {
        name: nlme.LogNormal(value, omega=spread)
        for name, value, spread in zip(("ka", "V", "k"), typical, omega, strict=True)
    }
    return nlme.Model(concentration, parameters, nlme.obs.Normal(additive=sd))


def printed_model():
    """Warfarin at the values that the paper prints."""
    return oral_model((1.0, 8.0, 0.01))


def scripts_model():
    """Warfarin at the values of the authors' scripts."""
    return oral_model((1.0, 8.0, 0.01), np.sqrt([0.2, 0.18, 0.03]), 1.0)


def fitted_model():
    """Warfarin at its maximum likelihood."""
    return oral_model((0.6035, 7.602, 0.01781), (0.676, 0.198, 0.248), 1.086)


def oral_design(subjects, times=(0.5, 1, 2, 3, 4, 6, 8, 12, 16, 20, 24)):
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(1, subjects + 1), len(times)),
            "time": np.tile(np.array(times, float), subjects),
            "dose": 100.0,
        }
    )


def exact_set(shared, name):
    """One of the simulated reference sets: its model, data, and exact answers by ID."""
    theta = json.loads((shared / "exact" / f"{name}.json").read_text())
    model = oral_model(theta["typical"].values(), theta["omega"].values(), theta["sigma"])
    exact = pd.read_csv(shared / "exact" / f"{name}.exact.csv", index_col="ID")
    return model, nlme.read_data(shared / "exact" / f"{name}.csv"), exact


def is_right(posterior, exact):
    """By ID: is the share of draws below each exact quantile within 0.25 sqrt(p (1 - p)) of p?

    That is five Monte Carlo errors for 400 effective draws.
    """
    ids = posterior.draws["id"].to_numpy()
    right = np.ones(len(ids), bool)
    for name, draws in posterior.draws.items():
        for level in LEVELS:
            quantile = exact.loc[ids, f"q{level:g}_log_{name}"].to_numpy()
            share = (np.log(draws.to_numpy()) < quantile).mean(axis=(0, 1))
            right &= np.abs(share - level) < 0.25 * np.sqrt(level * (1 - level))
    return pd.Series(right, ids)


def oral_quadrature(model, frame, points=160):
    """Exact answers for `oral_model`, laid out like the reference files, by NumPy alone.

    The prediction is proportional to 1 / V, so the sum of squares at any V follows from two sums
    on a grid of ka and k. Each subject's grid is narrowed to where its mass is.
    """
    theta = model.theta
    names = ("ka", "V", "k")
    centre = np.log([theta[name] for name in names])
    omega = np.array([theta[f"omega_{name}"] for name in names])
    sd = theta["additive"]
    answers = {}
    for subject, rows in frame.groupby("id", sort=False):
        time, dose, dv = (rows[column].to_numpy(float) for column in ("time", "dose", "dv"))
        bounds = np.stack([centre - 7 * omega, centre + 7.01 * omega], axis=1)
        for size in (points // 2, points // 2, points):
            axes = [np.linspace(low, high, size) for low, high in bounds]
            ka, k = np.exp(axes[0])[:, None, None], np.exp(axes[2])[None, :, None]
            shape = dose * ka / (ka - k) * (np.exp(-k * time) - np.exp(-ka * time))
            scale = np.exp(-axes[1])[:, None]
            squares = (
                (shape**2).sum(-1)[:, None] * scale**2 - 2 * (shape @ dv)[:, None] * scale + dv @ dv
            )
            z = [((axis - c) / o) ** 2 for axis, c, o in zip(axes, centre, omega, strict=True)]
            log = -0.5 * (squares / sd**2 + z[0][:, None, None] + z[1][:, None] + z[2])
            mass = np.exp(log - log.max())
            margins = [mass.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
            kept = [np.flatnonzero(margin > 1e-8 * margin.max()) for margin in margins]
            bounds = [
                (axis[max(index[0] - 2, 0)], axis[min(index[-1] + 2, size - 1)])
                for axis, index in zip(axes, kept, strict=True)
            ]
        steps = np.array([axis[1] - axis[0] for axis in axes])
        constants = (len(dv) + 3) / 2 * np.log(2 * np.pi) + len(dv) * np.log(sd)
        answer = {
            "log_marginal": log.max() + np.log(mass.sum() * (steps / omega).prod()) - constants
        }
        for name, axis, margin, step in zip(names, axes, margins, steps, strict=True):
            share = margin / margin.sum()
            answer[f"mean_log_{name}"] = mean = share @ axis
            answer[f"sd_log_{name}"] = np.sqrt(share @ (axis - mean) ** 2)
            for level in LEVELS:
                answer[f"q{level:g}_log_{name}"] = np.interp(level, share.cumsum(), axis + step / 2)
        answers[subject] = answer
    return pd.DataFrame.from_dict(answers, orient="index")


def exponentials_model(p):
    """A sum of p / 2 decays whose sizes and rates overlap: far from Gaussian, and any p."""
    parameters = {}
    for term, rate in enumerate(np.geomspace(4, 0.02, p // 2)):
        parameters[f"a{term}"] = nlme.LogNormal(5.0, omega=0.5)
        parameters[f"k{term}"] = nlme.LogNormal(rate, omega=0.3)

    def predict(time, **values):
        return sum(values[f"a{j}"] * jnp.exp(-values[f"k{j}"] * time) for j in range(p // 2))

    kind = inspect.Parameter.KEYWORD_ONLY
    names = ["time", *parameters]
    predict.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return nlme.Model(predict, parameters, nlme.obs.Normal(additive=1.0))


def quantiles_of(posterior):
    """A long run's quantiles, laid out like the reference files."""
    columns = {
        f"q{level:g}_log_{name}": np.quantile(np.log(draws), level, axis=(0, 1))
        for name, draws in posterior.draws.items()
        for level in LEVELS
    }
    return pd.DataFrame(columns, index=posterior.diagnostics.index)
