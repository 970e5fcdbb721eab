"""Checks of discrete data, events and several endpoints."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxnlme as nlme
from jaxnlme import checks


def hazard(time, rate, risk):
    return rate * (1 + risk) * 2 * time


def event_model(omega=0, **how):
    return nlme.Model(hazard, {"rate": nlme.LogNormal(0.02, omega)}, nlme.obs.Events(**how))


def single_events(subjects=300, visits=False):
    """Half of the subjects have ten times the hazard; each leaves at 4 or at 8."""
    random, rows = np.random.default_rng(1), []
    for subject in range(subjects):
        risk, end = 9 * (subject % 2), random.choice([4.0, 8.0])
        event = np.sqrt(random.exponential() / (0.02 * (1 + risk)))
        times = np.arange(0, min(event + 2, end + 1), 2) if visits else [0, min(event, end)]
        rows += [(subject, time, int(time >= event), risk) for time in times]
    return pd.DataFrame(rows, columns=["id", "time", "dv", "risk"])


@pytest.mark.parametrize("how", [{}, {"repeated": False, "interval_censored": True}])
def test_simulated_survival_is_not_biased_by_where_the_observed_follow_up_ends(how):
    table = single_events(visits=bool(how))
    check = checks.vpc(event_model(**how), table)
    found, last = check.table, table.groupby("id").last()
    times = stats.CensoredData.right_censored(last["time"], last["dv"] == 0)
    np.testing.assert_allclose(found["observed"], stats.ecdf(times).sf.evaluate(found["x"]))
    truth = (np.exp(-0.02 * found["x"] ** 2) + np.exp(-0.2 * found["x"] ** 2)) / 2
    # One curve has an SD of up to 0.035. Stopping at the observed events would be off by 0.15.
    np.testing.assert_allclose(found["median"], truth, atol=0.015)
    assert set(found["statistic"]) == {"event-free"} and "dropout" in check.notes[0]


def test_expected_events_are_the_cumulative_hazard():
    table = single_events()
    check = checks.predictions(event_model(), table)
    last = table.groupby("id").last()
    expected = 0.02 * (1 + last["risk"]) * last["time"] ** 2
    np.testing.assert_allclose(check.table["population"], expected, rtol=1e-6)
    seen, summed = (line.get_ydata()[-1] for line in check.plot().axes[0].lines)
    assert (seen, summed) == pytest.approx((last["dv"].sum(), expected.sum()))


def test_the_mean_number_of_repeated_events_allows_for_dropout():
    model = event_model(omega=0.5)
    random, rows = np.random.default_rng(0), []
    for subject, end in enumerate([4, 8] * 100):
        count = random.poisson(0.1 * end**2 * random.lognormal(0, 0.5))
        times = np.sort(end * np.sqrt(random.random(count)))
        rows += [(subject, 0, 0), *((subject, time, 1) for time in times), (subject, end, 0)]
    data = pd.DataFrame(rows, columns=["id", "time", "dv"]).assign(risk=4)
    found = checks.vpc(model, data).table.query("statistic == 'mean events'")
    truth = 0.1 * found["x"] ** 2 * np.exp(0.125)
    error = (found["upper"] - found["lower"]) / 3.92
    assert (abs(found["median"] - truth) < 0.3 * error + 0.005).all()
    events = data.query("dv == 1")["time"]
    assert found["observed"].iloc[-1] == pytest.approx(np.where(events <= 4, 0.005, 0.01).sum())


@pytest.mark.parametrize("check", [checks.residuals, checks.npde, checks.individuals])
def test_a_check_that_does_not_apply_to_events_names_one_that_does(check):
    with pytest.raises(nlme.ModelError, match=r"[Ee]vents.*vpc"):
        check(event_model(), single_events())


def four(time, level):
    return {"size": level, "yes": level - time, "kind": [level, 0.0], "fall": 0.1 + 0 * level}


FOUR = nlme.Model(
    four,
    {"level": nlme.Normal(1.0, 1.0)},
    {
        "size": nlme.obs.StudentT(3, additive=0.5),
        "yes": nlme.obs.Bernoulli(),
        "kind": nlme.obs.Categorical([0.5, 0.75, 7]),
        "fall": nlme.obs.Events(start=0, repeated=False),
    },
)


@pytest.fixture(scope="module")
def mixed():
    random, rows = np.random.default_rng(0), []
    eta = pd.DataFrame({"level": random.standard_normal(100)})
    for subject, level in (1 + eta["level"]).items():
        for time in (1.0, 2.0):
            shares = special.softmax([0, level, 0])
            rows += [
                (subject, time, "size", level + 0.5 * random.standard_t(3)),
                (subject, time, "yes", float(random.random() < special.expit(level - time))),
                (subject, time, "kind", random.choice([0.5, 0.75, 7], p=shares)),
            ]
        fall = random.exponential(10)
        rows.append((subject, min(fall, 5), "fall", float(fall < 5)))
    table = pd.DataFrame(rows, columns=["id", "time", "dvid", "dv"])
    return nlme.read_data(table.sort_values(["id", "time"], kind="stable")), eta


def test_each_endpoint_gets_the_residuals_that_suit_it(mixed):
    data, eta = mixed
    check = checks.residuals(FOUR, data, eta=eta)
    by = dict(list(check.table.groupby("dvid")))
    size, yes = by["size"], by["yes"]
    z = (size["dv"] - 1 - eta["level"][size["id"]].to_numpy()) / 0.5
    np.testing.assert_allclose(size["iwres"], stats.norm.ppf(stats.t.cdf(z, 3)), atol=1e-6)
    p = special.expit(1 + eta["level"][yes["id"]].to_numpy() - yes["time"])
    np.testing.assert_allclose(yes["individual"], p)
    np.testing.assert_allclose(yes["iwres"], (yes["dv"] - p) / np.sqrt(p * (1 - p)))
    assert by["kind"]["iwres"].isna().all() and by["fall"]["iwres"].isna().all()
    assert [note.split(":")[0][9:] for note in check.notes] == ["kind", "fall", "yes"]
    assert len(check.plot().axes) == 9
    assert len(checks.predictions(FOUR, data, eta=eta).plot().axes) == 6


def test_npde_of_discrete_data_are_normal_under_the_model_alone(mixed):
    check = checks.npde(FOUR, mixed[0], replicates=500)
    assert check.summary.index.tolist() == ["size", "yes", "kind"]
    for name in check.summary.index:
        scores = check.table.loc[check.table["dvid"] == name, "npde"]
        assert stats.kstest(scores, "norm").pvalue > 0.001
    wrong = checks.npde(FOUR.with_theta({"level": 3.0}), mixed[0], replicates=500)
    assert wrong.summary.loc["yes", "p_mean"] < 0.01


def test_each_endpoint_gets_the_vpc_that_suits_it(mixed):
    check = checks.vpc(FOUR, mixed[0])
    statistics = [("size", "quantile"), ("yes", "share"), ("kind", "share"), ("fall", "event-free")]
    assert check.summary.index.tolist() == statistics
    by = dict(list(check.table.groupby("endpoint")))
    assert by["kind"].groupby("x")["observed"].sum().tolist() == pytest.approx([1, 1])
    assert by["yes"]["median"].iloc[0] == pytest.approx(0.5, abs=0.02)  # by symmetry
    np.testing.assert_allclose(by["fall"]["median"], np.exp(-0.1 * by["fall"]["x"]), atol=0.02)
    assert len(check.plot().axes) == 6
    corrected = checks.vpc(FOUR, mixed[0], corrected=True)
    assert set(corrected.table["endpoint"]) == {"size"} and len(corrected.notes) == 3
