"""Small tables and models, and a slow sum over doses that shares no code with the library."""

import jax
import numpy as np
import pandas as pd
from scipy.linalg import expm

import jaxnlme as nlme
from jaxnlme._study import Study

NORMAL = nlme.obs.Normal(additive=0.1)
DEFAULTS = {"id": 1, "evid": 0, "amt": 0.0, "rate": 0.0, "ii": 0.0, "addl": 0, "ss": 0, "cmt": 0}


def dose(time, amt=100.0, **others):
    return {"time": time, "evid": 1, "amt": amt} | others


def seen(*times, **others):
    return [{"time": time, "dv": 1.0} | others for time in times]


def table(*rows):
    """From rows and lists of rows."""
    flat = [row for each in rows for row in (each if isinstance(each, list) else [each])]
    return pd.DataFrame([DEFAULTS | row for row in flat])


def subjects(*tables):
    return pd.concat([each.assign(id=i) for i, each in enumerate(tables, 1)], ignore_index=True)


def model_of(predict, observation=NORMAL, omega=0.2, **typical):
    parameters = {name: nlme.LogNormal(value, omega=omega) for name, value in typical.items()}
    return nlme.Model(predict, parameters, observation)


def predicted(model, data):
    return nlme.predict(model, data)["prediction"].to_numpy()


def one_compartment(central, CL, V):
    return {"central": -CL / V * central}


def oral(depot, central, ka, CL, V):
    return {"depot": -ka * depot, "central": ka * depot - CL / V * central}


def concentration(central, V):
    return central / V


def bolus_ode(**options):
    return nlme.ODE(one_compartment, ["central"], concentration, **options)


def oral_ode(**options):
    return nlme.ODE(oral, ["depot", "central"], concentration, **options)


def batch_of(model, data, dtype="float64"):
    """The model and all the subjects as arrays, in the precision asked for."""
    study = Study(model, data, dtype=dtype)
    assert study.dtype == dtype
    (group,) = study.design.groups
    return study.model, study.design.batch(group.subjects, group.lengths, study.dtype)


def first_subject(model, data, dtype="float64"):
    model, batch = batch_of(model, data, dtype)
    return model, jax.tree.map(lambda array: array[0], batch)


def rate_matrix(theta):
    """And the place of the central compartment."""
    central = int("ka" in theta)
    others = [n for n in (2, 3) if f"V{n}" in theta]
    matrix = np.zeros((central + 1 + len(others),) * 2)
    flows = [(0, 1, theta["ka"])] if central else []
    for place, n in enumerate(others, central + 1):
        flows += [(central, place, theta[f"Q{n}"] / theta["V"])]
        flows += [(place, central, theta[f"Q{n}"] / theta[f"V{n}"])]
    for source, target, rate in flows:
        matrix[source, source] -= rate
        matrix[target, source] += rate
    matrix[central, central] -= theta["CL"] / theta["V"]
    return matrix, central


def superposed(theta, frame):
    """The concentration at each observation, from every single dose that was ever given."""
    matrix, central = rate_matrix(theta)
    decays, vectors = np.linalg.eig(matrix)
    weights = vectors[central, :, None] * np.linalg.inv(vectors)
    assert np.allclose(np.exp(decays) @ weights, expm(matrix)[central])
    forever = 40 / np.abs(decays).min()

    def contribution(row, now):
        lag, amount = theta.get("lag", 0.0), row.amt * theta.get("F", 1.0)
        weight, since = weights[:, max(row.cmt, 1) - 1], now - row.time
        if row.ss and not row.ii:
            return row.rate * (np.exp(decays * since) / -decays) @ weight
        turns = np.arange(-int(forever / row.ii) if row.ss else 0, row.addl + 1)
        age = since - turns * row.ii - lag
        age = age[(age > 0) | ((age == 0) & ((turns == 0) | (lag > 0))), None]
        if row.rate == 0:
            return (amount * np.exp(decays * age) @ weight).sum()
        pace = theta["rate"] if row.rate == -1 else row.rate
        length = theta["duration"] if row.rate == -2 else amount / pace
        ended = np.maximum(age - length, 0)
        integral = (np.exp(decays * age) - np.exp(decays * ended)) / decays
        return (amount / length * integral @ weight).sum()

    values = []
    for _, rows in frame.groupby("id", sort=False):
        given = []
        for row in rows.itertuples():
            given = [] if row.evid in (3, 4) or row.ss == 1 else given
            if row.evid in (1, 4):
                given.append(row)
            elif row.evid == 0:
                values.append(sum(contribution(each, row.time) for each in given) / theta["V"])
    return np.real(values)
