"""On random dose histories, the closed form, the ODE and a sum over single doses agree."""

import numpy as np
import pytest
from dosing_tools import concentration, dose, model_of, predicted, seen, subjects, superposed, table
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxnlme as nlme

THETA = {"ka": 1.3, "CL": 2.0, "V": 10.0, "Q2": 3.0, "V2": 15.0, "Q3": 0.7, "V3": 8.0}
ADJUSTED = {"lag": 1.0, "F": 0.8, "duration": 3.0, "rate": 20.0}


def three_compartments(depot, central, shallow, deep, ka, CL, V, Q2, V2, Q3, V3):
    to_shallow, to_deep = Q2 * (central / V - shallow / V2), Q3 * (central / V - deep / V3)
    return {
        "depot": -ka * depot,
        "central": ka * depot - CL / V * central - to_shallow - to_deep,
        "shallow": to_shallow,
        "deep": to_deep,
    }


CLOSED = model_of(nlme.pk.linear(), **THETA, **ADJUSTED)
SOLVED = model_of(
    nlme.ODE(
        three_compartments,
        ["depot", "central", "shallow", "deep"],
        concentration,
        dosing={name: name for name in ADJUSTED},
        rtol=1e-8,
    ),
    **THETA,
    **ADJUSTED,
)

# This subject has every kind of dose and the most steps, so all examples share one program.
LONGEST = table(
    [dose(float(n), cmt=1 + n % 3, rate=30.0, ss=2, ii=48.0) for n in range(5)],
    dose(5.0, cmt=2, rate=-2, ii=0.25, addl=110),
    seen(*np.arange(6.0, 36.0)),
)


def quarters(low, high):
    """Events then often fall at the same time, and sums of times are exact."""
    return st.integers(round(4 * low), round(4 * high)).map(lambda n: n / 4)


@st.composite
def histories(draw):
    rows, time = [], 0.0
    for _ in range(draw(st.integers(1, 5))):
        kind = draw(st.sampled_from(["dose", "dose", "steady", "constant", "reset"]))
        row = dose(time, draw(quarters(10, 200)), cmt=draw(st.integers(0, 3)))
        row |= {"rate": draw(st.sampled_from([0, 0, 4.0, 50.0, -1, -2]))}
        if kind == "reset":
            row = draw(st.sampled_from([{"time": time, "evid": 3}, row | {"evid": 4}]))
        elif kind == "constant":
            row |= {"amt": 0.0, "rate": 5.0, "ss": draw(st.integers(1, 2))}
        else:
            row |= {"ii": draw(quarters(4, 12)), "addl": draw(st.integers(kind == "dose", 3))}
            row |= {"ss": draw(st.integers(1, 2)) * (kind == "steady")}
        times = time + np.cumsum(draw(st.lists(quarters(0, 3), min_size=1, max_size=4)))
        rows += [row, seen(*times)]
        time = times[-1] + draw(quarters(0, 2))
    return table(*rows)


thetas = st.fixed_dictionaries(
    {name: st.floats(0.7, 1.4).map(value.__mul__) for name, value in THETA.items()}
    | {"lag": quarters(0.25, 14), "F": quarters(0.25, 2), "duration": quarters(0.25, 15)}
    | {"rate": quarters(3, 60)}
)


@settings(max_examples=25)
@given(histories(), thetas)
@example(
    table(dose(0.0, ss=1, ii=4.0, rate=-2, cmt=2, addl=2), seen(0.0, 1.0, 5.0, 9.5, 30.0)),
    THETA | ADJUSTED | {"lag": 9.5, "duration": 13.0},
)
def test_closed_form_and_ode_agree_with_a_sum_over_doses(history, theta):
    frame = subjects(history, LONGEST)
    data, expected = nlme.read_data(frame, dialect="nonmem"), superposed(theta, frame)
    closed, solved = (predicted(model.with_theta(theta), data) for model in (CLOSED, SOLVED))
    np.testing.assert_allclose(closed, expected, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(solved, closed, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "names",
    [("CL", "V"), ("ka", "CL", "V", "Q2", "V2"), ("CL", "V", "Q2", "V2", "Q3", "V3")],
    ids=["one", "two-with-depot", "three"],
)
def test_one_dose_each_takes_a_formula_with_the_same_answer(names):
    theta = {name: THETA[name] for name in names} | ADJUSTED
    observed = seen(2.5, 3.0, 4.0, 6.0, 30.0)
    frame = subjects(
        *(table(seen(1.0), dose(2.0, rate=rate), observed) for rate in (0, 40.0, -1, -2)),
        table(observed),
    )
    found = predicted(model_of(nlme.pk.linear(), **theta), frame)
    np.testing.assert_allclose(found, superposed(theta, frame), rtol=1e-10, atol=1e-13)


def test_thousands_of_doses_with_no_lag():
    theta = {name: THETA[name] for name in ("CL", "V", "Q2", "V2")}
    frame = table(dose(0.0, ii=6.0, addl=3000, rate=50.0), seen(*np.linspace(1, 18_100, 50)))
    found = predicted(model_of(nlme.pk.linear(), **theta), frame)
    np.testing.assert_allclose(found, superposed(theta, frame), rtol=1e-9)
