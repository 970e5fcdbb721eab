"""Several endpoints in one model, text covariates, and data that a model cannot produce."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from observation_cases import GRID, assert_draws_follow, on_grid
from scipy import special, stats

import jaxnlme as nlme
from jaxnlme import obs

slow = pytest.mark.slow


def course(time, level):
    return {"marker": level + 0.1 * time, "response": level, "death": 0.1 * jnp.exp(level)}


JOINT = nlme.Model(
    course,
    {"level": nlme.Normal(0.0, omega=1.0)},
    {"marker": obs.Normal(1.5), "response": obs.Bernoulli(), "death": obs.Events(repeated=False)},
)
PATIENT = pd.DataFrame(
    {"id": 1, "time": [0, 2, 6], "dvid": ["marker", "response", "death"], "dv": [1.2, 0, 1]}
)
LOG_JOINT = (
    stats.norm(GRID, 1.5).logpdf(1.2)
    + special.log_expit(-GRID)
    + stats.expon(scale=10 * np.exp(-GRID)).logpdf(6)
    + stats.norm.logpdf(GRID)
)


@pytest.mark.parametrize(
    "kernel",
    [
        "mala",
        *(pytest.param(k, marks=slow) for k in ("auto", "imh", "rwm", "amala", "hmc", "nuts")),
    ],
)
def test_a_marker_a_response_and_a_survival_time_share_a_random_effect(kernel):
    posterior = nlme.sample(JOINT, PATIENT, kernel=kernel, draws=4000)
    assert_draws_follow(posterior.draws["level"], on_grid(LOG_JOINT)[1], ess=2000)


def test_their_mode_and_curvature():
    found, top = nlme.laplace(JOINT, PATIENT), LOG_JOINT.argmax()
    curvature = -np.diff(LOG_JOINT[top - 1 : top + 2], 2)[0] / (GRID[1] - GRID[0]) ** 2
    assert found.eta["level"].item() == pytest.approx(GRID[top], abs=2e-3)
    assert found.covariance.item() == pytest.approx(1 / curvature, rel=2e-3)


def test_they_are_simulated_from_one_draw_of_it():
    design = PATIENT.drop(columns=["id", "dv"]).merge(
        pd.DataFrame({"id": range(3000)}), how="cross"
    )
    rows = nlme.simulate(JOINT, design.sort_values(["id", "time"])).to_frame()
    last = rows.dropna(subset="dv").groupby(["dvid", "id"], observed=True)["dv"].last()
    shares = special.softmax(stats.norm.logpdf(GRID))
    for name, chance in (
        ("response", special.expit(GRID)),
        ("death", -np.expm1(-0.6 * np.exp(GRID))),
    ):
        product = last["marker"] * last[name]
        assert abs(product.mean() - shares @ (GRID * chance)) < 4 * product.sem()
        assert abs(last[name].mean() - shares @ chance) < 4 * last[name].sem()


def test_warfarins_concentration_and_effect_each_have_their_error(shared):
    def output(concentration, C50):
        return {"cp": concentration, "pca": 100 * C50 / (C50 + concentration)}

    typical = {"CL": 0.13, "V": 8.0, "C50": 3.0}
    model = nlme.Model(
        nlme.pk.linear(output=output),
        {name: nlme.LogNormal(value) for name, value in typical.items()},
        {"cp": obs.Normal(additive=2.0), "pca": obs.StudentT(4.0, additive=20.0)},
    )
    assert list(model.theta)[3:] == ["additive_cp", "additive_pca", "df_pca"]
    rows = pd.read_csv(shared / "warfarin" / "warfarin.csv")
    rows["c"] = rows.groupby("id")["amt"].transform("max") / 8 * np.exp(-0.13 / 8 * rows["time"])
    rows = rows.query("evid == 1 or time > 0")
    cp, pca = (rows.query("evid == 0 and dvid == @name") for name in ("cp", "pca"))
    exact = stats.norm(cp["c"], 2).logpdf(cp["dv"]).sum()
    exact += stats.t(4, 300 / (3 + pca["c"]), 20).logpdf(pca["dv"]).sum()
    assert nlme.log_likelihood(model, rows).total == pytest.approx(exact)


def write(tmp_path, text):
    (tmp_path / "study.csv").write_text(text)
    return tmp_path / "study.csv"


@pytest.mark.quick
def test_a_dvid_with_no_observation_model_is_named_with_its_line(tmp_path):
    path = write(tmp_path, "id,time,dvid,dv\n1,0,marker,1\n1,1,weight,70\n")
    with pytest.raises(nlme.DataError, match=r"weight has no observation model .*line 3"):
        nlme.sample(JOINT, path)


def constant(observation):
    return nlme.Model(lambda size: size, {"size": nlme.LogNormal(2.0)}, observation)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("observation", "dv"),
    [
        (obs.Bernoulli(), 2),
        (obs.Binomial(5), 6),
        (obs.Binomial("size_of_herd"), 4),
        (obs.Poisson(), 1.5),
        (obs.NegativeBinomial(0.5), -1),
        (obs.Categorical([1, 2]), 3),
        (obs.Ordinal([1, 2]), 1.5),
        (obs.LogNormal(0.3), 0),
        (obs.Custom(lambda prediction: dist.Poisson(prediction)), 1.5),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_dv_that_the_model_cannot_produce_is_named_with_its_line(tmp_path, observation, dv):
    path = write(tmp_path, f"id,dv,size_of_herd\n1,1,9\n2,{dv},3\n2,1,3\n")
    with pytest.raises(nlme.DataError, match=rf"DV is {dv} in .*study.csv, line 3,"):
        nlme.log_likelihood(constant(observation), path)


@pytest.mark.parametrize(
    ("observation", "predict", "words"),
    [
        (obs.Poisson(), lambda size: -size, "not its logarithm"),
        (obs.Ordinal([1, 2, 3]), lambda size: [size, 0.0], "must rise"),
        (obs.Ordinal([1, 2, 3]), lambda size: size, "list of 2 cumulative logits"),
        (obs.Bernoulli(), lambda size: [size, size], "return one number"),
        (
            obs.Custom(lambda prediction: prediction),
            lambda size: size,
            "must return a distribution",
        ),
    ],
)
def test_a_prediction_of_the_wrong_kind_is_explained(observation, predict, words):
    model = nlme.Model(predict, {"size": nlme.LogNormal(2.0)}, observation)
    with pytest.raises(nlme.ModelError, match=words):
        nlme.log_likelihood(model, pd.DataFrame({"id": [1], "dv": 1}))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: obs.Binomial(2.5), "trials"),
        (lambda: obs.Categorical(3), "categories"),
        (lambda: obs.Ordinal(["mild", "severe"]), "levels="),
        (lambda: obs.StudentT(4.0), "positive SD"),
        (lambda: obs.Custom(lambda mean: dist.Poisson(mean)), "`prediction`"),
        (lambda: constant(obs.NegativeBinomial(-1.0)), "dispersion is -1"),
    ],
)
def test_an_impossible_observation_model_is_refused(build, words):
    with pytest.raises(nlme.ModelError, match=words):
        build()


def by_arm(effect):
    parameters = {"rate": nlme.LogNormal(2.0, effects={"arm": effect})}
    return nlme.Model(lambda rate: rate, parameters, obs.Poisson())


ARMS = pd.DataFrame({"id": [1, 2, 3], "arm": ["low", "placebo", "high"], "dv": 1})


@pytest.mark.quick
@pytest.mark.parametrize("reference", [{"placebo": "reference"}, {}])
def test_each_level_of_a_text_covariate_has_its_coefficient(reference):
    model = by_arm(reference | {"low": -0.5, "high": -1.0})
    assert model.theta == {"rate": 2.0, "beta_rate_arm_low": -0.5, "beta_rate_arm_high": -1.0}
    np.testing.assert_allclose(nlme.predict(model, ARMS)["prediction"], 2 * np.exp([-0.5, 0, -1]))
    assert nlme.predict(model, ARMS[2:])["prediction"].item() == pytest.approx(2 / np.e)


@pytest.mark.parametrize(
    ("effect", "table", "words"),
    [
        (0.5, ARMS, "holds text.*'reference'"),
        ({"placebo": "reference", "low": 0.1}, ARMS, "levels 'high' .*row 2"),
        ({"low": 0.1}, ARMS, "levels 'placebo', 'high'"),
        ({"High": 0.1}, ARMS[2:], "Did you mean 'High'"),
        ({"low": 0.1, "high": 0.2}, ARMS.assign(arm=["low", None, "high"]), "missing.*subjects 2"),
    ],
)
def test_a_level_that_the_model_does_not_know_is_named(effect, table, words):
    with pytest.raises(nlme.DataError, match=words):
        nlme.predict(by_arm(effect), table)
