"""Derivatives in both modes and to second order, and programs that an accelerator can take."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dosing_tools import (
    batch_of,
    bolus_ode,
    dose,
    first_subject,
    model_of,
    seen,
    superposed,
    table,
)

import jaxnlme as nlme
from jaxnlme._density import conditional, predictions

THETA = {"lag": 1.7, "duration": 2.9, "F": 0.7, "CL": 1.2, "V": 10.0}
DOSING = {"lag": "lag", "duration": "duration", "F": "F"}
HISTORIES = {
    "single": table(dose(0, rate=-2), seen(1, 3, 9)),
    # The bolus arrives at the very time when an infusion starts, which leaves an empty interval.
    "repeated": table(dose(0, rate=-2, ii=6, addl=1), dose(0), dose(1, rate=25), seen(3, 5, 9, 14)),
    "steady": table(dose(0, rate=-2, ii=4, ss=1), dose(1, ss=2, ii=6), seen(1.2, 3, 9)),
}
slow = partial(pytest.param, marks=pytest.mark.slow)


def differences(function, point, step):
    """Central differences, along a new last axis."""
    moves = step * np.eye(len(point))
    return np.stack([function(point + e) - function(point - e) for e in moves], -1) / (2 * step)


@pytest.mark.parametrize(
    ("predict", "history", "order"),
    [
        (nlme.pk.linear(), "single", 2),
        (nlme.pk.linear(), "repeated", 2),
        (nlme.pk.linear(), "steady", 1),
        (bolus_ode(dosing=DOSING, rtol=1e-8), "repeated", 2),
        (bolus_ode(dosing=DOSING, rtol=1e-8), "steady", 1),
        slow(nlme.pk.linear(), "steady", 2),
        slow(bolus_ode(dosing=DOSING, rtol=1e-8), "steady", 2),
        slow(bolus_ode(dosing=DOSING, rtol=1e-8, solver="stiff"), "repeated", 2),
        slow(bolus_ode(dosing=DOSING, rtol=1e-8, solver="stiff"), "steady", 1),
    ],
    ids=lambda value: value if isinstance(value, str | int) else type(value).__name__,
)
def test_derivatives_in_lag_duration_and_bioavailability(predict, history, order):
    frame = HISTORIES[history]
    weights = 1.0 + np.arange(frame["dv"].count())

    def expected(eta):
        return weights @ superposed(
            dict(zip(THETA, [*THETA.values()] * np.exp(eta), strict=True)), frame
        )

    with jax.enable_x64():
        model, subject = first_subject(model_of(predict, **THETA), frame)

        def reverse(eta):
            slope = jax.grad(lambda e: weights @ predictions(model, subject, e)[0][: len(weights)])(
                eta
            )
            return slope, slope

        eta = np.zeros(len(THETA))
        second, first = jax.jit(jax.jacfwd(reverse, has_aux=True) if order == 2 else reverse)(eta)
    np.testing.assert_allclose(first, differences(expected, eta, 1e-5), rtol=1e-6, atol=1e-6)
    if order == 2:
        curvature = differences(lambda at: differences(expected, at, 1e-4), eta, 1e-4)
        np.testing.assert_allclose(second, curvature, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-6), ("float32", 2e-5)])
def test_absorption_as_fast_as_elimination_is_no_special_case(dtype, rtol):
    with jax.enable_x64(dtype == "float64"):
        laws = {
            "ka": nlme.LogNormal(0.05, 0.3),
            "CL": nlme.LogNormal(1.0),
            "V": nlme.LogNormal(20.0),
        }
        model = nlme.Model(nlme.pk.linear(), laws, nlme.obs.Normal(additive=1.0))
        model, subject = first_subject(model, table(dose(0), seen(10)), dtype)

        def value(eta):
            return predictions(model, subject, eta[None])[0][0]

        orders = (value, jax.grad(value), jax.grad(jax.grad(value)))
        etas = np.array([-1e-7, 0, 1e-7], dtype)
        found = jax.jit(jax.vmap(lambda eta: [each(eta) for each in orders]))(etas)
    # With x = k t = 1/2, the derivatives in log ka are 1 - x / 2 and 1 - 3 x / 2 + x^2 / 3 of it.
    for each, factor in zip(found, (1, 0.75, 1 / 3), strict=True):
        np.testing.assert_allclose(each, 1.516327 * factor, rtol=rtol)


def test_a_state_at_rest_has_the_right_derivatives():
    """The solver sees no error in a placebo subject, however long its steps are."""
    ode = nlme.ODE(lambda R, kin, kout: {"R": kin - kout * R}, ["R"], "R", {"R": "R0"})
    times = np.array([0.0, 2, *range(24, 240, 24)])
    with jax.enable_x64():
        model = model_of(ode, R0=1.0, kin=1.0, kout=1.0)
        model, subject = first_subject(model, table(seen(*times)))
        found = jax.jit(jax.jacfwd(lambda eta: predictions(model, subject, eta)[0]))(np.zeros(3))
    left = np.exp(-times)
    np.testing.assert_allclose(found[: len(times)].T, [left, 1 - left, left - 1], atol=1e-4)


def traced_program(predict, frame, dtype="float32", **theta):
    """Every way in which the samplers use a log-density, for a batch of subjects."""
    model, batch = batch_of(model_of(predict, **theta), frame, dtype)

    def uses(model, subject):
        target, etas = conditional(model, subject), jnp.zeros((len(theta), 4), dtype)
        return target.logdensities(etas), jax.grad(target.logdensity)(etas[:, 0])

    return jax.jit(jax.vmap(uses, (None, 0))), model, batch


@pytest.mark.parametrize(
    ("predict", "history"),
    [
        (nlme.pk.linear(), "steady"),
        (bolus_ode(dosing=DOSING), "steady"),
        slow(bolus_ode(dosing=DOSING, solver="stiff"), "single"),
    ],
    ids=["linear", "explicit", "stiff"],
)
def test_programs_export_for_accelerators_in_float32(predict, history):
    program, *arguments = traced_program(predict, HISTORIES[history], **THETA)
    text = jax.export.export(program, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "xf32>" in text
    assert "f64" not in text
    assert "callback" not in text


@pytest.mark.parametrize(
    "predict", [nlme.pk.linear(), bolus_ode(dosing=DOSING)], ids=["linear", "ode"]
)
def test_neither_the_program_nor_its_arrays_grow_with_doses_times_observations(predict):
    def program_for(count):
        frame = table(dose(0, rate=-2, ii=6, addl=count), seen(*np.linspace(1, 6 * count, count)))
        model, subject = first_subject(model_of(predict, **THETA), frame, "float32")
        return jax.jit(predictions).lower(model, subject, np.zeros(5, "float32")).as_text()

    small, large = program_for(20), program_for(2000)
    assert large.count("\n") == small.count("\n")
    shapes = set(re.findall(r"tensor<([\dx]+)x[a-z]", large))
    assert 2000 < max(np.prod([int(n) for n in shape.split("x")]) for shape in shapes) < 40 * 2000
