"""The kernels on a plain log-density: their formulas, their options, and BlackJAX's loop."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from jaxnlme import kernels
from jaxnlme.kernels import AMALA, HMC, MALA, NUTS, RWM, Gaussian, Schedule, Target
from jaxnlme_kernels._amala import _anisotropic
from jaxnlme_kernels._mala import _ISOTROPIC

SHAPES = np.float32([2, 5])
REFERENCE = Gaussian(np.float32([0.3, 1.4]), np.float32([[1.4, 0], [0, 0.8]]))


def log_gammas(x):
    """The logarithms of two Gamma variables, which are skewed to the left."""
    return (SHAPES * x - jnp.exp(x)).sum()


def of_tree(position):
    return log_gammas(jnp.append(position["a"], position["b"]))


def key(seed=0):
    return jax.random.key(seed, impl="philox4x32")


def chains_of(sampler, schedule, initial=None, logdensity=log_gammas):
    target = Target.of(logdensity, jax.tree.map(jnp.asarray, REFERENCE))
    return jax.jit(lambda key: sampler.run(key, target, initial, schedule))(key())


def assert_log_gammas(draws):
    """`draws` is (2, chains, draws). The standard errors come from the independent chains."""
    centred = np.asarray(draws, float) - special.digamma(SHAPES)[:, None, None]
    for power, exact in (
        (1, 0),
        (2, special.polygamma(1, SHAPES)),
        (3, special.polygamma(2, SHAPES)),
    ):
        means = (centred**power).mean(axis=2)
        error = stats.sem(means, axis=1)
        assert (np.abs(means.mean(axis=1) - exact) < 4 * error).all()
    assert (error < np.abs(exact) / 8).all()  # so that a law with no skew would fail


@pytest.mark.parametrize(
    "kernel",
    [
        pytest.param(kernels.imh(of_tree, REFERENCE), id="imh"),
        pytest.param(kernels.rwm(of_tree, REFERENCE), id="rwm"),
        pytest.param(kernels.mala(of_tree, 0.2), id="mala", marks=pytest.mark.quick),
        pytest.param(kernels.amala(of_tree, 0.4), id="amala"),
    ],
)
def test_a_kernel_runs_in_blackjaxs_own_loop(kernel):
    def chain(key):
        start = {"a": jnp.float32(0), "b": jnp.ones(1)}
        return run_inference_algorithm(key, kernel, 2000, initial_position=start)[1]

    states, info = jax.jit(jax.vmap(chain))(jax.random.split(key(), 128))
    assert_log_gammas(np.stack([states.position["a"], states.position["b"][..., 0]])[..., 100:])
    assert 0.2 < info.acceptance_rate.mean() < 0.9


@pytest.mark.parametrize("name", ["imh", "rwm", "mala", "amala"])
def test_a_state_keeps_its_type_in_float64_and_with_the_default_key(name):
    with jax.enable_x64():
        kernel = getattr(kernels, name)(log_gammas, REFERENCE if name in ("imh", "rwm") else 0.1)

        def loop(key):
            return run_inference_algorithm(key, kernel, 3, initial_position=jnp.zeros(2))[0]

        assert jax.eval_shape(loop, jax.random.key(0)).position.dtype == np.float64


vectors = st.lists(st.floats(-3, 3).map(lambda x: round(x, 3)), min_size=3, max_size=3).map(
    np.array
)


@settings(max_examples=25)
@given(vectors, vectors, st.floats(0.01, 2), st.floats(0.2, 3), st.floats(0.1, 2))
def test_the_langevin_proposals_are_their_formulas(gradient, noise, step, max_norm, epsilon):
    clipped = gradient * min(1, max_norm / max(np.linalg.norm(gradient), 1e-30))
    stretched = step * (epsilon * np.eye(3) + np.outer(clipped, clipped))
    with jax.enable_x64():
        for drift, mean, covariance in (
            (_ISOTROPIC, step * gradient, 2 * step * np.eye(3)),
            (_anisotropic(max_norm, epsilon), step * clipped, stretched),
        ):
            slope = jnp.asarray(gradient)
            centre = drift.jump(jnp.zeros(3), slope, step)
            root = np.stack([drift.jump(unit, slope, step) - centre for unit in jnp.eye(3)])
            np.testing.assert_allclose(centre, mean, atol=1e-12)
            np.testing.assert_allclose(root.T @ root, covariance, atol=1e-10)
            # The constant that is left out must not depend on the gradient.
            found = drift.logdensity(noise, slope, step) - drift.logdensity(
                0 * noise, 0 * slope, step
            )
            flat = covariance if drift is _ISOTROPIC else step * epsilon * np.eye(3)
            exact = stats.multivariate_normal(mean, covariance).logpdf(noise)
            assert found == pytest.approx(
                exact - stats.multivariate_normal(cov=flat).logpdf(0 * noise)
            )


def test_transitions_thin_one_and_the_same_chain():
    every = chains_of(MALA(), Schedule(2, 90, 60, 1)).positions
    thinned = chains_of(MALA(), Schedule(2, 30, 20, 3)).positions
    np.testing.assert_allclose(thinned, every[..., 2::3], atol=1e-4)


def test_tuning_stops_with_the_warm_up():
    """With no warm-up the first step, which is far too short here, is kept for ever."""
    assert chains_of(MALA(), Schedule(8, 2000, 0, 1)).info["acceptance"] > 0.85


def test_a_fixed_step_is_kept_and_a_restart_goes_back():
    start = jnp.array([3.0, -2.0])
    sampler = MALA(step=1e-6, restart=True)
    positions = chains_of(sampler, Schedule(400, 2, 500, 1), start).positions
    # One jump has an SD of 0.0014, and the warm-up's 500 would have added up to 0.03.
    jumps = np.asarray(positions[..., 0] - start[:, None])
    assert np.sqrt((jumps**2).mean() / 2e-6) == pytest.approx(1, abs=4 / np.sqrt(2 * 800))


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    [RWM(sweeps=0, block_walks=0), RWM(prior_draws=0, sweeps=0), HMC(dense_mass=False)],
    ids=["prior draws", "block walks", "diagonal mass"],
)
def test_other_options_leave_the_target_alone(sampler):
    assert_log_gammas(chains_of(sampler, Schedule(64, 1500, 200, 1)).positions)


@pytest.mark.parametrize(
    "sampler",
    [RWM(), AMALA(), HMC(), pytest.param(NUTS(), marks=pytest.mark.quick)],
    ids=lambda s: s._name,
)
def test_float32_lowers_for_accelerators_with_no_float64_or_callback(sampler):
    def chains(key, reference):
        return sampler.run(key, Target.of(log_gammas, reference), None, Schedule(2, 10, 30, 1))

    exported = jax.export.export(jax.jit(chains), platforms=["cuda", "tpu"])(key(), REFERENCE)
    assert not re.search(r"[<x]f64|custom_call @\w*callback", exported.mlir_module())


def test_one_step_kernels_name_a_mistake():
    with pytest.raises(ValueError, match="`step` must be a positive"):
        kernels.mala(log_gammas, -0.1)
    with pytest.raises(ValueError, match="must hold 3 numbers"):
        kernels.rwm(log_gammas, REFERENCE, np.ones(2))
    with pytest.raises(ValueError, match="has 3 numbers, but `reference` has 2"):
        kernels.rwm(log_gammas, REFERENCE).init(jnp.zeros(3))
    with pytest.raises(TypeError, match="floating-point"):
        kernels.mala(log_gammas, 0.1).init(jnp.zeros(2, int))
