import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from studies import concentration, oral_design, oral_model

import jaxnlme as nlme

ERROR = nlme.obs.Normal(additive=1.0)
ORAL = {
    "ka": nlme.LogNormal(1.0, 0.5),
    "V": nlme.LogNormal(8.0, 0.2),
    "k": nlme.LogNormal(0.1, 0.3),
}


def full_model():
    return nlme.Model(
        concentration,
        {
            "ka": nlme.LogNormal(1.0),
            "V": nlme.LogNormal(8.0, omega=0.2, effects={"wt": 0.01}),
            "k": nlme.LogNormal(0.1, omega=0.3),
        },
        nlme.obs.Normal(additive=0.5, proportional=0.1),
        correlations={("V", "k"): 0.3},
    )


@pytest.mark.quick
def test_theta_names_every_term_that_is_there_and_is_the_leaves():
    model = full_model()
    assert model.theta == {
        "ka": 1.0,
        "V": 8.0,
        "k": 0.1,
        "beta_V_wt": 0.01,
        "omega_V": 0.2,
        "omega_k": 0.3,
        "corr_V_k": 0.3,
        "additive": 0.5,
        "proportional": 0.1,
    }
    assert jax.tree.leaves(model) == list(model.theta.values())


@given(st.dictionaries(st.sampled_from(list(full_model().theta)), st.floats(0.01, 0.9)))
def test_with_theta_changes_what_it_is_given_and_no_more(values):
    model = full_model()
    changed = model.with_theta(values)
    assert changed.theta == full_model().theta | values
    assert model.theta == full_model().theta
    assert jax.tree.structure(changed) == jax.tree.structure(model)


@pytest.mark.quick
def test_jit_and_grad_go_through_a_model():
    slopes = jax.jit(jax.grad(lambda model: model.theta["V"] ** 2))(full_model())
    assert slopes.theta["V"] == 16
    assert slopes.theta["k"] == 0
    through = jax.grad(
        lambda omega: full_model().with_theta({"omega_V": omega}).theta["omega_V"] * 3
    )
    assert through(0.4) == 3


def test_a_traced_omega_of_zero_is_a_random_effect():
    def build(omega):
        return nlme.Model(lambda a: a, {"a": nlme.Normal(0.0, omega)}, ERROR)

    assert "omega_a" in jax.jit(build)(0.0).theta
    assert "omega_a" not in build(0.0).theta


def test_a_networks_weights_are_leaves_without_names():
    class Network(eqx.Module):
        layers: eqx.nn.MLP

        def __call__(self, time, a):
            return a * self.layers(time)

    network = Network(eqx.nn.MLP("scalar", "scalar", 3, 1, key=jax.random.key(0)))
    model = nlme.Model(network, {"a": nlme.Normal(2.0, 1.0)}, ERROR)
    assert list(model.theta) == ["a", "omega_a", "additive"]
    assert len(jax.tree.leaves(model)) == 3 + 4
    doubled = jax.jit(lambda model: jax.tree.map(lambda leaf: 2 * leaf, model))(model)
    weights = [each.layers.layers[0].weight for each in (doubled.predict, network)]
    np.testing.assert_allclose(weights[0], 2 * weights[1])
    found = nlme.predict(model, pd.DataFrame({"id": [1], "time": [0.5]}))["prediction"]
    np.testing.assert_allclose(found, network(0.5, 2.0), rtol=1e-5)


@pytest.mark.quick
def test_each_law_is_linear_on_its_own_scale():
    laws = {"a": nlme.Normal, "b": nlme.LogNormal, "c": nlme.LogitNormal, "d": nlme.ProbitNormal}
    parameters = {name: law(0.3, 1.0, effects={"X": 0.5}) for name, law in laws.items()}
    model = nlme.Model(
        lambda a, b, c, d, which: jnp.array([a, b, c, d]) @ (jnp.arange(4) == which),
        parameters,
        ERROR,
    )
    data = pd.DataFrame({"id": 1, "WHICH": range(4), "x": 2.0})
    eta = pd.DataFrame(0.25, index=[1], columns=list(laws))
    expected = [
        0.3 + 1.25,
        0.3 * np.exp(1.25),
        special.expit(special.logit(0.3) + 1.25),
        stats.norm.cdf(stats.norm.ppf(0.3) + 1.25),
    ]
    np.testing.assert_allclose(nlme.predict(model, data, eta=eta)["prediction"], expected)


def test_predictions_come_in_the_files_order():
    data = oral_design(5).sample(frac=1, random_state=0).iloc[:40]
    found = nlme.predict(oral_model(), data)
    assert found["id"].tolist() == data["id"].tolist()
    time = data["time"].to_numpy()
    np.testing.assert_allclose(
        found["prediction"], 100 / (8 * 0.9) * (np.exp(-0.1 * time) - np.exp(-time))
    )


def test_an_effect_follows_a_column_that_changes_within_a_subject():
    model = nlme.Model(lambda a: a, {"a": nlme.Normal(1.0, effects={"x": 2.0})}, ERROR)
    data = pd.DataFrame({"id": [1, 1, 2], "x": [0.0, 1.0, 3.0]})
    assert nlme.predict(model, data)["prediction"].tolist() == [1, 3, 7]


def test_simulated_subjects_follow_the_population_law():
    model = nlme.Model(
        lambda a, b, time: jnp.where(time == 0, a, b),
        {"a": nlme.Normal(1.0, 2.0), "b": nlme.Normal(-1.0, 0.5)},
        nlme.obs.Normal(additive=0.1),
        correlations={("a", "b"): -0.6},
    )
    count = 20_000
    values = nlme.simulate(model, oral_design(count, (0, 1))).to_frame()["dv"].to_numpy()
    covariance = np.array([[4.01, -0.6], [-0.6, 0.26]])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (values.reshape(-1, 2) - [1, -1]).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(2)).max() < 4 * np.sqrt(2 / count)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters": ORAL | {"V": nlme.LogNormal(8.0, -0.2)}}, "omega_V is -0.2"),
        ({"parameters": ORAL | {"V": nlme.LogNormal(-8.0)}}, "typical value of V"),
        ({"parameters": ORAL | {"V": nlme.LogitNormal(1.0)}}, "between 0 and 1"),
        ({"parameters": ORAL | {"V": nlme.LogNormal(float("nan"))}}, "V must be one finite"),
        ({"parameters": ORAL | {"V": nlme.LogNormal("8")}}, "V must be one finite"),
        ({"parameters": ORAL | {"V": 8.0}}, "'V' must be a name with a"),
        ({"parameters": ORAL | {"Dosee": nlme.LogNormal(1.0)}}, "Nothing uses .*'Dosee'.*'dose'"),
        ({"correlations": {("ka", "V"): 1.0}}, "corr_ka_V = 1 are impossible"),
        ({"correlations": {("ka", "V"): 0.9, ("V", "k"): 0.9}}, "not positive definite"),
        ({"correlations": {("ka", "CL"): 0.1}}, "'CL'.*ka, V, k"),
        ({"correlations": {("ka", "V"): 0.1, ("V", "ka"): 0.2}}, "given twice"),
        ({"observation": "normal"}, "must be an observation model"),
        ({"predict": lambda *values: 1.0}, "cannot be filled by name"),
        ({"predict": 3}, "Expected a function"),
        (
            {"predict": lambda additive: additive, "parameters": {"additive": nlme.Normal(1.0)}},
            "both be called 'additive'",
        ),
    ],
)
def test_an_impossible_model_is_refused_by_name(changes, words):
    with pytest.raises(nlme.ModelError, match=words):
        nlme.Model(**{"predict": concentration, "parameters": ORAL, "observation": ERROR} | changes)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"omega_ka": 0.3}, "'omega_ka' is not in theta"),
        ({"omega_V": 0}, "omega=0 for V"),
        ({"additive": -1}, "additive is -1"),
    ],
)
def test_with_theta_neither_adds_nor_removes_a_term(values, words):
    with pytest.raises(nlme.ModelError, match=words):
        full_model().with_theta(values)


@pytest.mark.parametrize(
    ("predict", "words"),
    [
        (lambda a, dosee: a, "'dosee' is neither a parameter .a. nor a column.*'dose'"),
        (lambda a, time: a if time > 1 else 0.0, "jnp.where"),
        (lambda a, time: np.exp(a * time), "jax.numpy"),
        (lambda a, time: jnp.array([a, time]), "single record"),
        (lambda a: None, "return"),
        (lambda a: {"x": a}, "must be a dict"),
        (lambda a, time: jnp.log(time - a), r"NaN or infinite.*subjects 1, 2 \(.*rows? 0"),
    ],
)
def test_a_function_that_cannot_run_on_the_data_is_explained(predict, words):
    model = nlme.Model(predict, {"a": nlme.Normal(0.7, 1.0)}, ERROR)
    with pytest.raises(nlme.ModelError, match=words):
        nlme.laplace(model, oral_design(2).assign(dv=1.0))


def test_missing_columns_and_values_are_named():
    data = oral_design(3).assign(dv=1.0)
    with pytest.raises(nlme.DataError, match="V has an effect of 'wt'"):
        nlme.laplace(full_model(), data)
    with pytest.raises(nlme.DataError, match=r"'wt'.*subjects 2 "):
        nlme.laplace(full_model(), data.assign(wt=np.where(data["id"] == 2, np.nan, 70)))
    with pytest.raises(nlme.DataError, match="no column of observations"):
        nlme.laplace(oral_model(), oral_design(3))


def test_proportional_error_before_the_drug_arrives_names_the_rows(tmp_path):
    oral_design(2, (0, 1, 2)).assign(dv=0.5).to_csv(tmp_path / "study.csv", index=False)
    model = nlme.Model(concentration, ORAL, nlme.obs.Normal(proportional=0.2))
    with pytest.raises(
        nlme.ModelError, match=r"lines 2(,| and) 5.*combined error.*censor.*exclude"
    ):
        nlme.sample(model, tmp_path / "study.csv")


BOLUS = nlme.Model(lambda amt, time, k: amt * jnp.exp(-k * time), {"k": nlme.LogNormal(0.1)}, ERROR)
DOSED = pd.DataFrame({"id": 1, "time": [0, 0, 10.0], "amt": [0, 50, 0], "dv": [0.1, None, 2]})


def test_a_formula_takes_the_amount_of_a_single_bolus_once_it_is_given():
    np.testing.assert_allclose(nlme.predict(BOLUS, DOSED)["prediction"], [0, 50 * np.exp(-1)])


@pytest.mark.parametrize(
    "changes",
    [
        {"time": [0, 1, 10]},
        {"amt": [0, 50, 50], "dv": [0.1, None, None]},
        {"addl": [0, 2, 0], "ii": [0, 12, 0]},
        {"ss": [0, 1, 0], "ii": [0, 12, 0]},
        {"rate": [0, 5, 0]},
        {"id": [2, 1, 1]},
    ],
)
def test_any_other_dosing_points_to_pk_linear(changes):
    with pytest.raises(nlme.DataError, match=r"pk\.linear"):
        nlme.predict(BOLUS, DOSED.assign(**changes))


def test_a_formula_that_passes_over_repeated_doses_says_so():
    model = nlme.Model(lambda time, k: k * time, {"k": nlme.LogNormal(0.1)}, ERROR)
    with pytest.warns(nlme.DataWarning, match="does not read the dose rows"):
        nlme.predict(model, DOSED.assign(addl=[0, 2, 0], ii=[0, 12, 0]))
