import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxnlme as nlme
from jaxnlme import obs
from jaxnlme._data import as_rows
from jaxnlme._design import Design
from jaxnlme.obs._events import expected_events
from jaxnlme.obs._hazard import Rule

pytestmark = pytest.mark.filterwarnings("error::jaxnlme.ReliabilityWarning")


def weibull(time, scale, shape):
    return shape / scale * (time / scale) ** (shape - 1)


def weibull_model(scale=10.0, shape=1.5, omega=0, **options):
    parameters = {"scale": nlme.LogNormal(scale, omega), "shape": nlme.LogNormal(shape, omega)}
    return nlme.Model(weibull, parameters, obs.Events(**options))


def subject(time, dv, **columns):
    return pd.DataFrame({"id": 1, "time": time, "dv": dv, **columns})


def design(subjects, *times):
    return pd.DataFrame({"id": np.arange(subjects)}).merge(
        pd.DataFrame({"time": times}), how="cross"
    )


def integral_of(hazard, data, **options):
    """Over the pieces that a likelihood would use, in NumPy, so that nothing is compiled."""
    model = nlme.Model(hazard, {}, obs.Events(**options))
    layout = Design(model, as_rows(data))
    selection = layout.selections[0]
    columns = {"time": selection.times}
    columns |= {k: c.values[selection.column_row] for k, c in layout.varying.items() if k != "time"}
    values = hazard(**columns) * np.ones_like(selection.times)
    return expected_events(Rule(20), values, selection.extras["lengths"]).sum()


@pytest.mark.quick
@given(
    shape=st.floats(0.05, 12),
    end=st.floats(1e-3, 1e4),
    events=st.lists(st.floats(-14, -0.01), max_size=4),
)
def test_a_weibull_hazard_is_integrated_wherever_its_events_fall(shape, end, events):
    times = [0, *np.sort(end * 10.0 ** np.array(events)), end]
    table = subject(times, [0, *[1] * len(events), 0])
    assert integral_of(lambda time: weibull(time, end, shape), table) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "hazard",
    [
        lambda time: 1e-4 * np.exp(0.5 * time),  # Gompertz
        lambda time: 0.1 * (time / 3) ** 3 / (1 + (time / 3) ** 4),  # log-logistic
        lambda time: np.exp(stats.lognorm(1).logpdf(time) - stats.lognorm(1).logsf(time)),
        lambda time: 0.1 / np.sqrt(time) + (time / 15) ** 4,  # a bathtub
        lambda time: np.exp(-0.2 * time) - np.exp(-30 * time),  # a concentration
    ],
)
def test_other_hazards_are_integrated_too(hazard):
    exact = integrate.quad(hazard, 0, 20, points=[0.1, 1, 5])[0]
    assert integral_of(hazard, subject([0, 20], 0)) == pytest.approx(exact, rel=2e-4)


def test_follow_up_starts_at_the_first_row_or_where_it_is_said_to():
    table = subject([2, 3, 5], [0, 1, 0], entry=1.0)
    for start, exact in ((None, 25 - 4), (0, 25), ("entry", 25 - 1), (2.5, 25 - 6.25)):
        assert integral_of(lambda time: 2 * time, table, start=start) == pytest.approx(exact)


def test_a_covariate_rules_the_interval_that_its_dialect_says():
    table = subject([0, 1, 4], 0, level=[1.0, 2.0, 5.0])

    def hazard(time, level):
        return level

    for dialect, exact in (("nonmem", 2 + 3 * 5), ("monolix", 1 + 3 * 2)):
        assert integral_of(hazard, nlme.read_data(table, dialect=dialect)) == pytest.approx(exact)
    with pytest.warns(nlme.DataWarning, match="dialect="):
        assert integral_of(hazard, table) == pytest.approx(17)


def test_a_jump_is_warned_of_until_it_is_given_as_a_break():
    def step(time, rate):
        return rate * jnp.where(time < 7, 1.0, 4.0)

    def total(**options):
        model = nlme.Model(step, {"rate": nlme.LogNormal(0.1)}, obs.Events(**options))
        return nlme.log_likelihood(model, subject([0, 10], [0, 1])).total

    with pytest.warns(nlme.ReliabilityWarning, match="breaks="):
        total()
    assert total(breaks=[7]) == pytest.approx(np.log(0.4) - 0.7 - 1.2)


def test_a_hazard_that_follows_the_doses():
    predict = nlme.pk.linear(output=lambda concentration: 0.01 * concentration)
    parameters = {"CL": nlme.LogNormal(1.0), "V": nlme.LogNormal(10.0)}
    table = subject([0, 30, 40], [None, 1, 0], amt=[100, 0, 0], addl=[2, 0, 0], ii=[12, 0, 0])
    found = nlme.log_likelihood(nlme.Model(predict, parameters, obs.Events()), table)
    doses = np.array([0, 12, 24])
    at_event, area = 0.1 * np.exp(-0.1 * (30 - doses)).sum(), -np.expm1(-0.1 * (40 - doses)).sum()
    assert found.total == pytest.approx(np.log(at_event) - area, abs=1e-6)


def test_the_subject_with_two_late_events_has_its_exact_mean():
    omega, times = 0.3**0.5, np.array([19.62516, 19.78949])
    eta = np.stack(np.meshgrid(*[np.linspace(-3.5, 3.5, 701)] * 2, indexing="ij"))
    scale, shape = 10 * np.exp(eta[0]), 3 * np.exp(eta[1])
    logs = sum(np.log(weibull(time, scale, shape)) for time in times) - (20 / scale) ** shape
    shares = special.softmax(logs - (eta**2).sum(axis=0) / (2 * omega**2))
    mean = (shares * eta).sum(axis=(1, 2))
    sd = np.sqrt((shares * eta**2).sum(axis=(1, 2)) - mean**2)
    np.testing.assert_allclose(mean, [0.472, 0.216], atol=1e-3)

    table = subject([0, *times, 20], [0, 1, 1, 0])
    posterior = nlme.sample(weibull_model(10.0, 3.0, omega), table, draws=10_000)
    found = np.log(posterior.draws.to_dataarray().mean("id")).mean(["chain", "draw"]) - np.log(
        [10, 3]
    )
    ess = posterior.diagnostics["ess"].item()
    assert ess > 10_000
    np.testing.assert_array_less(abs(found - mean), 4 * sd / np.sqrt(ess))


@pytest.mark.parametrize("shape", [0.15, 1.0, 3.0, 25.0])
def test_single_events_are_simulated_at_weibull_times_and_censored_at_the_end(shape):
    model = weibull_model(10.0, shape, repeated=False)
    rows = nlme.simulate(model, design(2000, 0, 30), seed=1).to_frame()
    assert (rows.groupby("id").size() == 2).all() and (rows["dv"][::2] == 0).all()
    last, law = rows[1::2], stats.weibull_min(shape, scale=10)
    assert ((last["time"] == 30) == (last["dv"] == 0)).all()
    assert stats.binomtest(int(last["dv"].sum()), 2000, law.cdf(30)).pvalue > 1e-4
    times = last.query("dv == 1")["time"]
    assert stats.kstest(law.cdf(times) / law.cdf(30), "uniform").pvalue > 1e-4


def test_a_table_with_one_row_a_subject_keeps_that_shape():
    model = weibull_model(1.0, 1.0, repeated=False, start=0)
    rows = nlme.simulate(model, design(2000, 30), seed=1).to_frame()
    assert rows["id"].tolist() == list(range(2000)) and (rows["dv"] == 1).all()


@pytest.mark.parametrize("shape", [0.2, 3.0])
def test_repeated_events_are_a_poisson_process_whose_likelihood_is_exact(shape):
    model = weibull_model(10.0, shape)
    data = nlme.simulate(model, design(2000, 0, 15), seed=2)
    rows, expected = data.to_frame(), 1.5**shape
    counts = rows.groupby("id")["dv"].sum()
    assert abs(counts.mean() - expected) < 4 * np.sqrt(expected / 2000)
    assert abs(counts.var() - expected) < 4 * np.sqrt((expected + 2 * expected**2) / 2000)
    times = rows.query("dv == 1")["time"]
    assert stats.kstest((times / 15) ** shape, "uniform").pvalue > 1e-4
    exact = np.log(weibull(times, 10, shape)).sum() - 2000 * expected
    assert nlme.log_likelihood(model, data).total == pytest.approx(exact, abs=0.01)


def test_a_subjects_events_depend_on_the_seed_and_its_id_alone():
    table, model = design(2000, 0, 15), weibull_model(5.0, 1.5)
    whole, part, other = (
        nlme.simulate(model, rows, seed=seed).to_frame().query("id >= 1000")["time"].tolist()
        for rows, seed in ((table, 2), (table.query("id >= 1000"), 2), (table, 3))
    )
    assert whole == pytest.approx(part) and whole != pytest.approx(other)


def test_an_interval_censored_single_event_ends_the_visits():
    model = weibull_model(10.0, 1.5, repeated=False, interval_censored=True)
    rows = nlme.simulate(model, design(2000, 0, 4, 8, 12), seed=3).to_frame()
    last = rows.groupby("id").last()
    assert last["dv"].sum() == rows["dv"].sum()
    counts = [*last.query("dv == 1").groupby("time").size(), (last["dv"] == 0).sum()]
    shares = np.diff(stats.weibull_min(1.5, scale=10).cdf([0, 4, 8, 12, np.inf]))
    assert stats.chisquare(counts, 2000 * shares).pvalue > 1e-4


def test_an_interval_that_breaks_cut_up_is_still_one_count():
    model = weibull_model(interval_censored=True, breaks=[1, 2, 9])
    exact = stats.poisson(np.diff((np.array([0, 5, 8, 20]) / 10) ** 1.5)).logpmf([2, 0, 3]).sum()
    found = nlme.log_likelihood(model, subject([0, 5, 8, 20], [0, 2, 0, 3]))
    assert found.total == pytest.approx(exact)


def test_too_many_events_to_simulate_are_refused():
    with pytest.raises(nlme.ModelError, match="repeated=False"):
        nlme.simulate(weibull_model(0.01, 3.0), design(2000, 0, 15))


def test_a_log_hazard_is_recognised():
    model = nlme.Model(lambda level: level, {"level": nlme.Normal(-2.0)}, obs.Events())
    for call in (nlme.log_likelihood, nlme.simulate):
        with pytest.raises(nlme.ModelError, match="not its logarithm"):
            call(model, subject([0, 5], 0))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (subject([5], [1]), {}, r"no time at risk.*start=0"),
        (subject([0, 5], [0, 2]), {}, r"DV is 2 .*row 1"),
        (subject([0, 5, 6], [0, 1, 0]), {"repeated": False}, r"ends at its event.*row 2"),
        (subject([0, 5, 5], [0, 1, 2]), {"interval_censored": True}, r"no time has passed.*row 2"),
        (subject([0, 5], [0, 1.5]), {"interval_censored": True}, r"DV is 1.5 .*row 1"),
        (subject([1, 5], [1, 0]), {"start": 2}, r"row 0.* before follow-up starts"),
        (subject([0, 5], [0, 0], cens=[0, 1]), {}, r"ignore=\['cens'\]"),
    ],
)
def test_impossible_follow_up_is_refused_by_line(table, options, words):
    with pytest.raises(nlme.DataError, match=words):
        nlme.log_likelihood(weibull_model(**options), table)


@pytest.mark.parametrize("options", [{"nodes": 3}, {"breaks": [np.nan]}, {"breaks": "week"}])
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(nlme.ModelError, match=next(iter(options))):
        obs.Events(**options)


def test_beside_a_marker_a_late_first_row_opens_follow_up_with_a_warning():
    model = nlme.Model(
        lambda time: {"marker": time, "event": time},
        {},
        {"marker": obs.Normal(1.0), "event": obs.Events()},
    )

    def at_risk(time, dv):
        table = subject([0, *time], [1, *dv], dvid=["marker", *["event"] * len(dv)])
        return Design(model, as_rows(table)).selections[1].extras["lengths"].sum()

    with warnings.catch_warnings(action="error"):
        assert (at_risk([5], [1]), at_risk([5], [0]), at_risk([0, 5], [0, 1])) == (5, 5, 5)
    with pytest.warns(nlme.DataWarning, match="start="):
        assert at_risk([2, 5], [0, 1]) == 3


@pytest.mark.parametrize("dialect", ["nonmem", "monolix"])
@pytest.mark.parametrize("repeated", [True, False])
def test_new_events_take_their_place_among_the_rows_of_a_marker(dialect, repeated):
    model = nlme.Model(
        lambda time, rate: {"marker": time, "event": rate},
        {},
        {"marker": obs.Normal(1.0), "event": obs.Events(repeated=repeated)},
    )
    table = design(200, 0, 1, 2, 3, 5, 8)
    table["dvid"] = np.where(table["time"] < 8, "marker", "event")
    table["rate"] = np.where(table["time"] < 3, 0.1, 0.4)
    data = nlme.simulate(model, nlme.read_data(table, dialect=dialect))
    rows = data.to_frame()
    assert rows.groupby("id")["time"].is_monotonic_increasing.all()

    marker, events = (rows.dropna().query("dvid == @name") for name in ("marker", "event"))
    change = 2 if dialect == "nonmem" else 3
    times, ends = events.query("dv == 1")["time"], events.groupby("id")["time"].max()
    expected = (0.1 * ends + 0.3 * (ends - change).clip(0)).sum()
    assert abs(len(times) - expected) < 4 * np.sqrt(expected)
    exact = np.log(np.where(times < change, 0.1, 0.4)).sum() - expected
    exact += stats.norm(marker["time"]).logpdf(marker["dv"]).sum()
    assert nlme.log_likelihood(model, data).total == pytest.approx(exact)


def test_new_events_leave_doses_and_resets_as_they_were():
    predict = nlme.pk.linear(output=lambda concentration: 0.01 * concentration)
    parameters = {"CL": nlme.LogNormal(1.0), "V": nlme.LogNormal(10.0)}
    model = nlme.Model(predict, parameters, obs.Events())
    visits = {"time": [0, 12, 30, 0, 20], "evid": [1, 1, 0, 4, 0], "amt": [100, 100, 0, 200, 0]}
    table = pd.DataFrame({"id": range(300)}).merge(pd.DataFrame(visits), how="cross")
    data = nlme.simulate(model, table)
    rows = data.to_frame()
    kept = rows.query("dv != 1")[table.columns].fillna(0)
    np.testing.assert_array_equal(kept, table)

    second = (rows["evid"] == 4).groupby(rows["id"]).cumsum()[rows["dv"] == 1] > 0
    time = rows.query("dv == 1")["time"]
    hazard = 0.1 * np.exp(-0.1 * time) * np.where(second, 2, 1 + (time > 12) * np.exp(1.2))
    expected = -300 * np.expm1([-3, -1.8, -2, -2]).sum()
    assert abs(len(time) - expected) < 4 * np.sqrt(expected)
    assert nlme.log_likelihood(model, data).total == pytest.approx(np.log(hazard).sum() - expected)
