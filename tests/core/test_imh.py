import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import LEVELS, is_right, printed_model, scripts_model

import jaxnlme as nlme
from jaxnlme_kernels import Gaussian, Schedule, imh
from jaxnlme_kernels._imh import IMHState, advance, candidates, run_imh
from jaxnlme_kernels._noise import noise

pytestmark = pytest.mark.filterwarnings("ignore::jaxnlme.ReliabilityWarning")


def skewed(x):
    """The logarithm of a Gamma(3) variable."""
    return 3 * x[0] - jnp.exp(x[0])


PROPOSAL = Gaussian(np.float32([0.8]), np.float32([[1.1]]))


@pytest.mark.parametrize(
    ("model", "acceptance"), [(printed_model(), 0.91), (scripts_model(), 0.89)]
)
def test_the_papers_acceptance(shared, model, acceptance):
    data = shared / "warfarin" / "warfarin_pk.csv"
    found = nlme.sample(model, data, kernel="imh", draws=5000).diagnostics.loc[12, "acceptance"]
    # Rounding, and the Monte Carlo error of the reference and of this run, about 0.004 each.
    assert found == pytest.approx(acceptance, abs=0.005 + 3 * 0.006)


def test_every_warfarin_subject_is_right(shared):
    folder = shared / "warfarin"
    posterior = nlme.sample(printed_model(), folder / "warfarin_pk.csv", kernel="imh", draws=5000)
    assert is_right(posterior, pd.read_csv(folder / "warfarin_pk.exact.csv", index_col="ID")).all()


@pytest.mark.quick
def test_a_linear_gaussian_model_accepts_everything_and_gives_its_conjugate_posterior():
    model = nlme.Model(
        lambda a, b, time: a + b * time,
        {"a": nlme.Normal(1.0, 2.0, effects={"x": 3.0}), "b": nlme.Normal(-1.0, 0.5)},
        nlme.obs.Normal(additive=0.7),
        correlations={("a", "b"): 0.4},
    )
    data = pd.DataFrame({"id": 1, "time": [0.0, 1, 3], "x": 1.0, "dv": [5.0, 2, 4]})
    posterior = nlme.sample(model, data, kernel="imh")
    assert posterior.diagnostics.loc[1, "acceptance"] == 1
    assert posterior.diagnostics.loc[1, "reliable"]

    design, prior = np.c_[np.ones(3), data["time"]], np.linalg.inv([[4, 0.4], [0.4, 0.25]])
    covariance = np.linalg.inv(design.T @ design / 0.49 + prior)
    mean = covariance @ (design.T @ data["dv"] / 0.49 + prior @ [4, -1])
    draws = np.stack([posterior.draws[name].to_numpy().ravel() for name in "ab"])
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws - mean[:, None])
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(4000)
    assert np.abs(np.cov(white) - np.eye(2)).max() < 4 * np.sqrt(2 / 4000)
    np.testing.assert_allclose(posterior.eta["a"], posterior.draws["a"] - 4)


@pytest.mark.quick
def test_the_block_form_is_the_one_step_kernel():
    keys = jax.random.split(jax.random.key(0), 300)
    kernel = imh(skewed, PROPOSAL)

    @jax.jit
    def both():
        start = kernel.init(jnp.array([0.0]))

        def step(state, key):
            state, info = kernel.step(key, state)
            return state, (state.position[0], info.is_accepted)

        each = jax.vmap(lambda key: candidates(key, skewed, PROPOSAL, 1), out_axes=-1)(keys)
        block = jax.tree.map(lambda array: array[..., 0, :], each)
        return jax.lax.scan(step, start, keys)[1], advance(start, block)[1:]

    (positions, accepted), (block_positions, block_accepted) = both()
    assert 0.3 < accepted.mean() < 0.9
    np.testing.assert_array_equal(accepted, block_accepted)
    np.testing.assert_allclose(positions, block_positions[0], atol=1e-6)


def test_thinning_and_warm_up_pick_from_one_and_the_same_chain():
    start = IMHState(jnp.zeros(1), jnp.array(-jnp.inf))

    @jax.jit
    def run():
        schedules = (
            Schedule(2, 3300, 0, 1),
            Schedule(2, 1000, 100, jnp.int32(3)),
            Schedule(2, 800, 2500, 1),
        )
        return [run_imh(jax.random.key(1), skewed, PROPOSAL, start, each)[0] for each in schedules]

    whole, thinned, late = run()
    np.testing.assert_allclose(thinned.positions, whole.positions[..., 302::3], atol=1e-6)
    np.testing.assert_allclose(late.positions, whole.positions[..., 2500:], atol=1e-6)
    moved = np.diff(whole.positions[..., 299:]) != 0
    assert thinned.info["acceptance"] == pytest.approx(moved.mean(), abs=1e-3)


@pytest.mark.quick
def test_the_noise_is_independent_normal_and_uniform():
    count = 100_001
    key = jax.random.key(0, impl="philox4x32")
    normal, uniform = jax.jit(noise, static_argnums=(1, 2, 3))(key, 2, 1, count)
    rows = np.concatenate([stats.norm.cdf(normal), uniform])
    assert min(stats.kstest(row, "uniform").pvalue for row in rows) > 1e-3
    # The two halves of a row come from the same radii.
    halves = np.concatenate([rows[:, : count // 2], rows[:, count // 2 + 1 :]]) - 0.5
    correlations = np.corrcoef(np.concatenate([halves, halves**2])) - np.eye(12)
    assert np.abs(correlations).max() < 4.5 / np.sqrt(count / 2)


def test_a_candidate_whose_density_is_nan_is_rejected_and_counted():
    model = nlme.Model(
        lambda a: 0 * jnp.sqrt(a), {"a": nlme.Normal(1.0, 1.0)}, nlme.obs.Normal(1.0)
    )
    posterior = nlme.sample(model, pd.DataFrame({"id": [1], "dv": [0.0]}), kernel="imh")
    share = stats.norm.cdf(-1)
    invalid = posterior.diagnostics.loc[1, "invalid"]
    assert invalid == pytest.approx(4000 * share, abs=4 * np.sqrt(4000 * share * (1 - share)))
    quantiles = stats.truncnorm.ppf(LEVELS, -1, np.inf, loc=1)
    exact = pd.DataFrame([np.log(quantiles)], [1], [f"q{level:g}_log_a" for level in LEVELS])
    assert is_right(posterior, exact).all()
