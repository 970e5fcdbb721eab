"""One suite over every kernel of `sample`."""

import numpy as np
import pytest
from scipy import stats
from skewed_counts import (
    COPIES,
    KERNELS,
    MODEL,
    SIZE,
    errors_in_moments,
    etas,
    posterior_of,
    run,
    table,
)

import jaxnlme as nlme
from jaxnlme.kernels import AMALA, HMC, MALA, NUTS, RWM

LOCAL = KERNELS[2:]
# Student's t over the independent chains: a right kernel fails one of 21 moments once in 2,000.
LIMIT = stats.t(COPIES * SIZE["chains"] - 1).isf(0.0005 / 42)


@pytest.mark.parametrize("kernel", KERNELS)
def test_moments_match_quadrature(kernel):
    posterior = posterior_of(kernel)
    errors, spreads = errors_in_moments(etas(posterior))
    assert np.abs(errors).max() < LIMIT
    assert spreads[:, :2].max() < 0.02  # SDs, so that a chain cannot pass by being noisy
    assert posterior.draws["size"].dims == ("chain", "draw", "id")
    assert posterior.settings["kernel"] == kernel


def test_the_target_is_skewed_enough_to_catch_a_gaussian():
    """Even one with the right mean and covariance."""
    draws = etas(posterior_of("nuts"))
    generator = np.random.default_rng(0)
    for subject in draws:
        flat = subject.reshape(2, -1)
        gaussian = generator.multivariate_normal(flat.mean(axis=1), np.cov(flat), flat.shape[1])
        subject[:] = gaussian.T.reshape(subject.shape)
    assert np.abs(errors_in_moments(draws)[0]).max() > 2 * LIMIT


@pytest.mark.parametrize("kernel", LOCAL)
def test_a_subjects_draws_and_tuning_are_its_own(kernel):
    """Reversed, and beside a subject whose model is NaN over much of its distribution."""
    data = table()
    data.loc[data["id"] == 2, "wall"] = 3.0
    changed = run(kernel, data.sort_values("id", ascending=False, kind="stable"))
    before = posterior_of(kernel)
    others = before.diagnostics.index.drop(2)
    np.testing.assert_allclose(
        changed.draws["size"].sel(id=others), before.draws["size"].sel(id=others)
    )

    walled = changed.draws["size"].sel(id=2)
    assert walled.max() < 3 and walled.std() > 0.1
    assert changed.diagnostics.loc[2, "invalid"] > 0
    assert not changed.diagnostics.loc[others, "invalid"].any()
    if kernel in ("hmc", "nuts"):
        assert changed.diagnostics.loc[2, "divergences"] > 0
        assert "divergent" in changed.diagnostics.loc[2, "reason"]


@pytest.mark.parametrize(("kernel", "aim"), [("rwm", 0.4), ("mala", 0.57), ("amala", 0.4)])
def test_each_subject_is_tuned_to_its_own_scale(kernel, aim):
    """Counts in the hundreds make a distribution that is ten times narrower."""
    data = table()
    data.loc[data["id"] % 2 == 1, "dv"] = np.tile([90, 60, 40, 20], 3 * COPIES // 2)
    acceptance = run(kernel, data).diagnostics["acceptance"].to_numpy()
    assert acceptance.reshape(-1, 2).mean(axis=0) == pytest.approx([aim, aim], abs=0.05)


def test_the_work_is_counted():
    chains, draws = SIZE.values()
    counts = {name: posterior_of(name).diagnostics.iloc[0] for name in LOCAL}
    # Two prior draws, two sweeps of two components, and two block walks.
    assert counts["rwm"]["evaluations"] == chains * (draws + RWM._warmup) * 8
    assert counts["rwm"]["gradients"] == 0
    assert counts["mala"]["gradients"] == chains * (draws + MALA._warmup)
    assert counts["nuts"]["gradients"] > 2 * chains * (draws + NUTS._warmup)


@pytest.mark.parametrize(
    ("kind", "options", "named"),
    [
        (MALA, {"step": 0}, "step"),
        (MALA, {"step": float("nan")}, "step"),
        (MALA, {"step": "0.1"}, "step"),
        (MALA, {"target_acceptance": 57}, "between 0 and 1"),
        (AMALA, {"max_norm": -1.0}, "max_norm"),
        (RWM, {"sweeps": 1.5}, "sweeps"),
        (RWM, {"prior_draws": 0, "sweeps": 0, "block_walks": 0}, "needs a move"),
        (HMC, {"max_steps": 0}, "max_steps"),
        (NUTS, {"max_depth": 40}, "max_depth"),
        (NUTS, {"transitions": 0}, "transitions"),
    ],
)
def test_a_bad_option_is_named(kind, options, named):
    with pytest.raises(ValueError, match=named):
        kind(**options)


def test_a_misspelt_kernel_gets_a_suggestion():
    with pytest.raises(nlme.ModelError, match="Did you mean 'nuts'"):
        nlme.sample(MODEL, table(), kernel="nut")
