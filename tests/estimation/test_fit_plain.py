"""Fits with no random effect, the coordinates of theta, and requests that are refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import jaxnlme as nlme
from jaxnlme._estimation.coordinates import Coordinates
from jaxnlme._estimation.terms import terms_of
from jaxnlme._study import Study

pytestmark = pytest.mark.quick

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"id": np.repeat(range(20), 2), "time": np.tile([1.0, 3.0], 20)})
TABLE["year"] = np.repeat(RANDOM.integers(1985, 1995, 20), 2)
TABLE["dv"] = 500 + 2 * (TABLE["year"] - 1990) - 3 * TABLE["time"] + RANDOM.normal(0, 2, 40)
LINE = nlme.Model(
    lambda time, level, slope: level + slope * time,
    {"level": nlme.Normal(0.0, effects={"year": 0.0}), "slope": nlme.Normal(1.0)},
    nlme.obs.Normal(additive=1.0),
)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_regression_on_an_uncentred_covariate_is_least_squares(dtype):
    result = nlme.fit(LINE, TABLE, dtype=dtype, starts=1)
    design = np.stack([np.ones(40), TABLE["year"], TABLE["time"]], axis=1)
    best, (squares,), *_ = np.linalg.lstsq(design, TABLE["dv"])
    sd = np.sqrt(squares / 40)
    se = np.append(sd * np.sqrt(np.diag(np.linalg.inv(design.T @ design))), sd / np.sqrt(80))
    found = result.estimates.loc[["level", "beta_level_year", "slope", "additive"]]
    assert result.converged and result.log_likelihood.standard_error == 0
    assert (np.abs(found["estimate"] - [*best, sd]) < 0.02 * se).all()
    np.testing.assert_allclose(found["se"], se, rtol=0.02)
    np.testing.assert_allclose((found["upper"] - found["lower"])[:3], 3.92 * se[:3], rtol=0.02)


def test_terms_that_cannot_be_told_apart_are_named():
    model = nlme.Model(
        lambda time, level, a, b: level - a * b * time,
        {"level": nlme.Normal(400.0), "a": nlme.LogNormal(1.0), "b": nlme.LogNormal(2.0)},
        nlme.obs.Normal(additive=10.0),
    )
    with pytest.warns(nlme.ReliabilityWarning, match="singular.*determine a, b,"):
        result = nlme.fit(model, TABLE, starts=1)
    assert result.estimates["se"].isna().tolist() == [False, True, True, False]
    slope = np.polyfit(TABLE["time"], TABLE["dv"], 1)[0]
    assert result.model.theta["a"] * result.model.theta["b"] == pytest.approx(-slope, rel=1e-3)


@pytest.mark.parametrize(
    ("request_", "error", "words"),
    [
        ({"fixed": ["slop"]}, nlme.ModelError, "Did you mean 'slope'"),
        ({"fixed": {"slope": 1.0}}, nlme.ModelError, "with_theta"),
        ({"fixed": 3}, nlme.ModelError, "list of names"),
        ({"kernel": "nuts"}, nlme.ModelError, "'imh' or 'rwm'"),
        ({"iterations": 100}, ValueError, "a pair"),
        ({"iterations": (10, -1)}, ValueError, "whole number"),
        ({"starts": 0}, ValueError, "at least 1"),
    ],
)
def test_a_bad_request_is_refused(request_, error, words):
    with pytest.raises(error, match=words):
        nlme.fit(LINE, TABLE, **request_)


FOUR = nlme.Model(
    lambda a, b, c, d: a + b + c + d,
    {
        "a": nlme.Normal(-3.0, 1.0, {"year": 0.1}),
        "b": nlme.LogNormal(2.0, 0.5),
        "c": nlme.LogitNormal(0.2, 0.5, {"time": 0.0}),
        "d": nlme.ProbitNormal(0.7, 0.5),
    },
    nlme.obs.StudentT(4.0, additive=1.0),
    {("a", "b"): 0.3, ("c", "b"): -0.2, ("a", "d"): 0.1, ("c", "d"): 0.2},
)


@given(
    st.sets(st.sampled_from(list(FOUR.theta)), max_size=8),
    st.lists(st.floats(-1, 1), min_size=len(FOUR.theta), max_size=len(FOUR.theta)),
)
def test_every_point_is_a_valid_theta_that_leads_back_to_it(fixed, offsets):
    study, start = Study(FOUR, TABLE), np.array(list(FOUR.theta.values()))
    coordinates = Coordinates(study, terms_of(study, fixed), start)
    point = coordinates.point(start) + offsets[: len(coordinates.free)]
    theta = coordinates.theta(point)
    assume(np.isfinite(theta).all())
    moved = FOUR.with_theta(dict(zip(FOUR.theta, theta, strict=True))).theta
    assert all(moved[name] == FOUR.theta[name] for name in fixed)
    np.testing.assert_allclose(coordinates.point(theta), point, atol=1e-7)
