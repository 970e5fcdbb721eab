"""The demo's simulated study, on the design of Karimi and Lavielle's experiments, and its plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxnlme import obs
from jaxnlme._data import Dataset
from jaxnlme._laws import LogNormal
from jaxnlme._model import Model
from jaxnlme._sampling import Posterior
from jaxnlme._simulate import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIMES = (0.5, 1, 2, 3, 6, 9, 12, 24, 36, 48, 72)
_DOSE = 100.0


def concentration(time: Any, dose: Any, ka: Any, V: Any, k: Any) -> Any:
    return dose * ka / (V * (ka - k)) * (jnp.exp(-k * time) - jnp.exp(-ka * time))


def oral_model() -> Model:
    parameters = {"ka": LogNormal(1.0, 0.5), "V": LogNormal(8.0, 0.2), "k": LogNormal(0.1, 0.3)}
    return Model(concentration, parameters, obs.Normal(additive=0.5**0.5))


def simulated_study(model: Model, subjects: int, seed: int) -> Dataset:
    ids = np.repeat(np.arange(1, subjects + 1), len(_TIMES))
    design = pd.DataFrame({"id": ids, "time": np.tile(_TIMES, subjects), "dose": _DOSE})
    return simulate(model, design, seed=seed)


def figure(model: Model, data: Dataset, posterior: Posterior) -> Figure:
    """The first subjects' curves with their bands, over the whole study's spread of each mean."""
    from matplotlib.figure import Figure

    result = Figure(figsize=(10, 6), layout="constrained")
    result.suptitle(f"{data.n_subjects:,} simulated subjects")
    above, below = result.subplots(2, 3)
    time = np.linspace(0, _TIMES[-1], 200)
    frame = data.select(subjects=data.ids[:3]).to_frame()
    for axes, (subject, rows) in zip(above, frame.groupby("id"), strict=False):
        draws = {
            str(name): values.sel(id=subject).to_numpy().reshape(-1, 1)
            for name, values in posterior.draws.items()
        }
        curves = concentration(time, _DOSE, **draws)
        low, median, high = np.nanquantile(curves, [0.05, 0.5, 0.95], axis=0)
        axes.fill_between(time, low, high, alpha=0.3, linewidth=0, label="90% band")
        axes.plot(time, median, label="median")
        axes.plot(rows["time"], rows["dv"], "k.", label="observed")
        axes.set(title=f"Subject {subject}", xlabel="time (h)", ylabel="concentration")
    above[0].legend(frameon=False)
    for axes, (name, values) in zip(below, posterior.draws.items(), strict=True):
        axes.hist(values.mean(("chain", "draw")), bins=60, alpha=0.6)
        axes.axvline(model.theta[str(name)], color="k", linestyle="--", label="typical value")
        axes.set(xlabel=f"{name}, each subject's mean", ylabel="subjects")
    below[0].legend(frameon=False)
    return result
