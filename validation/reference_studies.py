"""Published studies, their models at the published estimates, and what a fit must reach."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxnlme as nlme
from jaxnlme import LogNormal, Model, Normal, obs

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass(frozen=True)
class Reference:
    """A study, and either its -2LL or its typical values, each with the error that is allowed."""

    file: str
    model: Model
    source: str
    deviance: float | None = None
    typical: dict[str, tuple[float, float]] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    edit: Callable[[nlme.Dataset], nlme.Dataset] = lambda data: data

    def data(self, folder: Path = DATA) -> nlme.Dataset:
        return self.edit(nlme.read_data(folder / self.file, **self.options))

    def start(self, factors: Any) -> Model:
        """With typical values, effects, omegas and errors multiplied, and no correlation."""
        theta = self.model.theta
        factors = np.broadcast_to(factors, len(theta))
        return self.model.with_theta(
            {
                name: 0.0 if name.startswith("corr_") else value * factor
                for (name, value), factor in zip(theta.items(), factors, strict=True)
            }
        )

    def miss(self, result: nlme.Fit) -> float:
        """How far a fit is out, as a share of what is allowed."""
        if self.deviance is None:
            theta = result.model.theta
            return max(abs(theta[n] - value) / room for n, (value, room) in self.typical.items())
        excess = -2 * result.log_likelihood.total - self.deviance
        return abs(excess) / 0.3 if self.source == "exact" else excess


def _oral(time: Any, dose: Any, ka: Any, V: Any, k: Any) -> Any:
    return dose * ka / (V * (ka - k)) * (jnp.exp(-k * time) - jnp.exp(-ka * time))


def _cumulative_logits(time: Any, a1: Any, a2: Any, a3: Any, a4: Any, beta: Any) -> list[Any]:
    first = a1 + beta * time
    return [first, first + a2, first + a2 + a3, first + a2 + a3 + a4]


def _saturable(depot: Any, central: Any, KA: Any, V: Any, VM: Any, KM: Any) -> dict[str, Any]:
    level = central / V
    return {"depot": -KA * depot, "central": KA * depot - VM * level / (KM + level)}


def _within_a_tenth(**values: float) -> dict[str, tuple[float, float]]:
    return {name: (value, value / 10) for name, value in values.items()}


def _lagged(weight: dict[str, float]) -> Model:
    parameters = {
        "lag": LogNormal(0.77, 0.6),
        "ka": LogNormal(1.4, 1.0),
        "V": LogNormal(8.0, 0.2, {"lw70": weight["V"]} if weight else {}),
        "CL": LogNormal(0.133, 0.28, {"lw70": weight["CL"]} if weight else {}),
    }
    return Model(nlme.pk.linear(), parameters, obs.Normal(additive=0.24, proportional=0.05))


def _concentrations(data: nlme.Dataset) -> nlme.Dataset:
    return data.select(endpoints=1).assign(lw70=lambda rows: np.log(rows["wt"] / 70))


def _by_gender(beta: float) -> dict[str, Any]:
    return {"gender": {"Women": "reference", "Men": beta}}


def _rate(time: Any, intercept: Any, slope: Any) -> Any:
    return jnp.exp(intercept + slope * time)


_DRINKING = {
    "intercept": Normal(1.5, 0.9, _by_gender(0.2)),
    "slope": Normal(-0.04, 0.06, _by_gender(0.017)),
}
_MONOLIX: dict[str, Any] = {"options": {"dialect": "monolix"}, "edit": _concentrations}

REFERENCES = {
    "warfarin": Reference(
        "warfarin/warfarin_pk.csv",
        Model(
            _oral,
            {
                "ka": LogNormal(0.6035, 0.676),
                "V": LogNormal(7.602, 0.198),
                "k": LogNormal(0.01781, 0.248),
            },
            obs.Normal(additive=1.086),
        ),
        "exact",
        901.13,
    ),
    "theophylline": Reference(
        "theophylline/theophylline.csv",
        Model(
            lambda time, dose, ka, V, CL: _oral(time, dose, ka, V, CL / V),
            {
                "ka": LogNormal(1.579, 0.628),
                "V": LogNormal(31.63, 0.134),
                "CL": LogNormal(2.748, 0.266),
            },
            obs.Normal(additive=0.738),
        ),
        "exact",
        345.435,
    ),
    "toenail": Reference(
        "discrete/toenail.csv",
        Model(
            lambda time, treatment, b0, b2, b3: b0 + (b2 + b3 * treatment) * time,
            {"b0": Normal(-1.6971, 4.0043), "b2": Normal(-0.3885), "b3": Normal(-0.1424)},
            obs.Bernoulli(),
        ),
        "exact",
        1250.871,
    ),
    "epilepsy": Reference(
        "discrete/epilepsy.csv",
        Model(lambda mean: mean, {"mean": LogNormal(5.06, 0.9458)}, obs.Poisson()),
        "exact",
        1402.107,
    ),
    "lung": Reference(
        "discrete/lung.csv",
        Model(
            lambda time, scale, shape: shape / scale * (time / scale) ** (shape - 1),
            {"scale": LogNormal(421.71), "shape": LogNormal(1.321)},
            obs.Events(),
        ),
        "exact",
        2268.989,
        options={"columns": {"dv": "status"}, "ignore": ["cens"]},
    ),
    "rapi": Reference(
        "discrete/rapi.csv",
        Model(_rate, _DRINKING, obs.Poisson(), {("intercept", "slope"): -0.15}),
        "saemix",
        21454.94,
        options={"columns": {"dv": "rapi"}},
    ),
    "rapi, zero-inflated": Reference(
        "discrete/rapi.csv",
        Model(
            _rate,
            _DRINKING | {"zeros": nlme.LogitNormal(0.08)},
            obs.Custom(lambda prediction, zeros: dist.ZeroInflatedPoisson(zeros, prediction)),
        ),
        # By a grid of 90 x 90 points. saemix prints 20459.27, which is beyond this maximum.
        "exact",
        20461.36,
        options={"columns": {"dv": "rapi"}},
    ),
    "knee": Reference(
        "discrete/knee.csv",
        Model(
            _cumulative_logits,
            {
                "a1": Normal(-15.0, 13.0),
                "a2": LogNormal(6.5),
                "a3": LogNormal(8.5),
                "a4": LogNormal(12.5),
                "beta": LogNormal(0.87, 0.74),
            },
            obs.Ordinal([1, 2, 3, 4, 5]),
        ),
        "saemix",
        859.80,
    ),
    "PD1": Reference(
        "continuous/PD1.csv",
        Model(
            lambda dose, E0, Emax, EC50: E0 + Emax * dose / (EC50 + dose),
            {
                "E0": LogNormal(23.0, 0.35),
                "Emax": LogNormal(107.0, 0.33),
                "EC50": LogNormal(15.0, 0.3, {"gender": 0.3}),
            },
            obs.Normal(additive=5.0),
        ),
        "saemix",
        2452.28,
        options={"columns": {"dv": "response"}},
    ),
    "oxboys": Reference(
        "continuous/oxboys.csv",
        Model(
            lambda time, base, slope: base + slope * time,
            {"base": LogNormal(149.0, 0.053), "slope": Normal(6.5, 1.65)},
            obs.Normal(additive=0.66),
            {("base", "slope"): 0.64},
        ),
        "saemix",
        726.56,
        options={"columns": {"time": "age", "dv": "height"}},
    ),
    "yield": Reference(
        "continuous/yield.csv",
        Model(
            lambda dose, Ymax, Xmax, slope: Ymax + slope * jnp.minimum(dose - Xmax, 0),
            {"Ymax": Normal(8.9, 1.1), "Xmax": Normal(110.0, 35.0), "slope": Normal(0.027, 0.007)},
            obs.Normal(additive=0.3),
        ),
        "saemix",
        406.86,
        options={"columns": {"id": "site", "dv": "yield"}},
    ),
    "w1": Reference(
        "warfarin/monolix/warfarin_data.csv", _lagged({}), "Monolix", 657.36, **_MONOLIX
    ),
    "w2": Reference(
        "warfarin/monolix/warfarin_data.csv",
        _lagged({"V": 0.9, "CL": 0.6}),
        "Monolix",
        625.5,
        **_MONOLIX,
    ),
    "pheno": Reference(
        "pheno/pheno.csv",
        Model(
            nlme.pk.linear(
                lambda WGT, APGR, CLkg, Vkg, low: {
                    "CL": CLkg * WGT,
                    "V": Vkg * WGT * (1 + low * (APGR < 5)),
                }
            ),
            {
                "CLkg": LogNormal(0.0047, 0.171),
                "Vkg": LogNormal(0.984, 0.167),
                "low": Normal(0.159),
            },
            obs.Normal(proportional=0.115),
        ),
        "NONMEM",
        typical={
            "CLkg": (0.00469555, 0.00021),
            "Vkg": (0.984258, 0.0269),
            "low": (0.15892, 0.0838),
        },
    ),
    "Infusion_2CPT": Reference(
        "continuous/Infusion_2CPT.csv",
        Model(
            nlme.pk.linear(),
            {n: LogNormal(v, 0.3) for n, v in {"CL": 3.9, "V": 68, "Q": 3.8, "V2": 51}.items()},
            obs.Normal(proportional=0.2),
        ),
        "NONMEM",
        typical=_within_a_tenth(CL=3.905, V=68.26, Q=3.838, V2=50.65, proportional=0.203),
        options={"ignore": ["SS", "II"]},
    ),
    "Oral_1CPTMM": Reference(
        "continuous/Oral_1CPTMM.csv",
        Model(
            nlme.ODE(_saturable, ["depot", "central"], lambda central, V: central / V),
            {n: LogNormal(v, 0.3) for n, v in {"KA": 1, "V": 68, "VM": 993, "KM": 244}.items()},
            obs.Normal(proportional=0.2),
        ),
        "NONMEM",
        typical=_within_a_tenth(V=68.30, VM=992.9, KM=243.6, KA=0.977, proportional=0.198),
    ),
}
