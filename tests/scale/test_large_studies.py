"""Memory follows the rows and the budget, and float32 holds up under large sums and large times."""

import math

import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scale_tools import largest_array, launches, sample, small_model, small_study
from scipy import stats

import jaxnlme as nlme
from jaxnlme import _devices
from jaxnlme._sampling.store import LEVELS, Store, statistics
from jaxnlme._study import Study


@given(
    st.tuples(st.integers(1, 3), st.integers(2, 40)).flatmap(
        lambda shape: arrays(float, (2, 1, *shape), elements=st.floats(-100, 100))
    ),
    st.sampled_from([0, 1e6]),
)
def test_a_summary_is_that_of_all_the_draws(draws, offset):
    flat = (draws + offset).reshape(2, 1, -1)
    expected = [flat.mean(-1), flat.std(-1, ddof=1), *np.quantile(flat, LEVELS, axis=-1)]
    found = statistics(draws + offset, LEVELS)
    np.testing.assert_allclose(found, np.stack(expected, axis=-1), rtol=0, atol=1e-7)


@pytest.fixture
def resident(monkeypatch):
    """The bytes of this process in memory, after each finished chunk."""
    sizes, put = [], Store.put

    def watch(*arguments):
        put(*arguments)
        sizes.append(psutil.Process().memory_info().rss)

    monkeypatch.setattr(Store, "put", watch)
    return sizes


@pytest.fixture(scope="module")
def uneven():
    """100,000 subjects with two rows each, and one with 5,000."""
    ids = np.append(np.arange(1, 100_001).repeat(2), np.zeros(5000, int))
    time = np.append(np.tile([2.0, 8.0], 100_000), np.linspace(0.1, 20, 5000))
    dv = 12.5 * (np.exp(-0.2 * time) - np.exp(-time))
    dv += np.random.default_rng(0).normal(0, 0.3, len(dv))
    return nlme.read_data(pd.DataFrame({"id": ids, "time": time, "dv": dv}))


@pytest.mark.parametrize("chunk", [None, 4096])
def test_one_long_record_pads_nobody(uneven, monkeypatch, chunk):
    seen = launches(monkeypatch, run=False)
    sample(uneven, kernel="imh", keep="summary", draws=4, chunk=chunk)
    chains = [launch for launch in seen if launch.name == "independent_chains"]
    padded = sum(math.prod(launch.arguments[3].endpoints[0].real.shape) for launch in chains)
    assert padded < 1.5 * uneven.n_observations
    longest = max(chains, key=lambda launch: launch.arguments[3].endpoints[0].real.shape[1])
    with _devices.precision(np.dtype(float)):
        assert largest_array(longest.jitted.lower(*longest.arguments).as_text()) < 10_000


@pytest.mark.slow
def test_one_long_record_and_a_long_warm_up_in_full(uneven, resident):
    """Padding all to the longest would take 8 GB, and storing the warm-up 3 GB."""
    before = psutil.Process().memory_info().rss
    posterior = sample(uneven, kernel="imh", keep="summary", warmup=2000)
    assert max(resident) - before < 1e9
    assert posterior.summary().loc[(0, "b"), "mean"] == pytest.approx(0.2, rel=0.02)


@pytest.mark.slow
def test_a_run_keeps_to_its_budget_and_its_draws_never_pile_up(monkeypatch, tmp_path, resident):
    """The draws take 256 MB."""
    data, memory = nlme.read_data(small_study(16_000)), 2e7
    how = {"kernel": "imh", "draws": 1000, "memory": memory}
    monkeypatch.setattr(_devices, "workers", lambda: 2)
    with monkeypatch.context() as patch:
        seen = launches(patch, run=True)
        sample(data.select(data.ids[:2000]), **how, keep="summary")
    chains = next(launch for launch in seen if launch.name == "independent_chains")
    with _devices.precision(np.dtype(float)):
        sizes = chains.jitted.lower(*chains.arguments).compile().memory_analysis()
    assert 2 * (sizes.temp_size_in_bytes + sizes.output_size_in_bytes) < memory

    for keep, folder in ("summary", None), ("disk", tmp_path):
        resident.clear()
        posterior = sample(data, **how, keep=keep, checkpoint=folder)
        assert len(posterior.summary()) == 32_000
        assert max(resident) - resident[0] < 80e6
    (tmp_path / "draws.npy").unlink()


def number(model, subject, key, own):
    return own


@given(
    st.lists(st.integers(0, 12), min_size=1, max_size=40),
    st.sampled_from([None, 1, 2, 10**9]),
)
def test_each_subject_gets_its_own_result_in_any_chunks(subjects, chunk):
    study, own = Study(small_model(), small_study(), chunk=chunk), np.arange(len(subjects))
    np.testing.assert_array_equal(study.map(number, own, subjects=np.array(subjects)), own)


@pytest.mark.parametrize("how", [{"memory": "4GB"}, {"memory": 4}, {"chunk": 0}])
def test_a_bad_size_is_refused(how):
    with pytest.raises(ValueError, match=r"number of (bytes|at least 1)"):
        sample(**how)


def test_float32_with_a_total_log_density_near_ten_million():
    """Each subject's two observations lie 45 SDs apart, and its distribution is known exactly."""
    count = 20_000
    centres = np.random.default_rng(0).normal(size=count)
    dv = (centres[:, None] + [-22.5, 22.5]).ravel()
    data = nlme.read_data(pd.DataFrame({"id": np.arange(count).repeat(2), "dv": dv}))
    model = nlme.Model(lambda a: a, {"a": nlme.Normal(0.0, 1.0)}, nlme.obs.Normal(additive=1.0))
    exact = stats.multivariate_normal([0, 0], np.eye(2) + 1).logpdf(dv.reshape(-1, 2)).sum()
    assert exact < -1e7
    found = nlme.log_likelihood(model, data, method="laplace", dtype="float32", progress=False)
    assert found.total == pytest.approx(exact, abs=1)  # the spacing of float32 at the total

    posterior = sample(data, model, kernel="imh", dtype="float32", draws=20)
    assert posterior.diagnostics["acceptance"].mean() > 0.999
    white = (posterior.draws["a"].to_numpy() - 2 * centres / 3) * np.sqrt(3)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3


EPOCH = pd.DataFrame(
    {"id": 1, "time": [0, 7, 20, 33], "amt": [100, 0, 0, 0], "dv": [None, 5.1, 1.2, 0.4]}
)
LAWS = {"CL": nlme.LogNormal(1.0, omega=0.3), "V": nlme.LogNormal(10.0)}


def test_float32_follows_doses_at_times_in_seconds_since_1970():
    model = nlme.Model(nlme.pk.linear(), LAWS, nlme.obs.Normal(additive=0.3))
    late = EPOCH.assign(time=EPOCH["time"] + 1.7e9)
    draws = sample(late, model, kernel="imh", dtype="float32").draws["CL"]
    assert draws.dtype == np.float32
    assert draws.std() > 0.01
    np.testing.assert_allclose(
        draws, sample(EPOCH, model, kernel="imh", dtype="float32").draws["CL"]
    )


def test_a_formula_of_such_times_is_computed_in_float64_with_a_warning():
    late = small_study().assign(time=lambda table: table["time"] + 1.7e9)
    with pytest.warns(nlme.DataWarning, match="float32 cannot hold 'time'"):
        assert Study(small_model(), late, dtype="float32").dtype == np.float64
