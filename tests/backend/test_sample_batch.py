import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from studies import LEVELS, concentration, exact_set

import jaxnlme as nlme
from jaxnlme_kernels._batch_inputs import flattened, reference_of
from jaxnlme_kernels._batch_proposals import no_proposal
from jaxnlme_kernels._chunks import for_chosen

HERE = Path(__file__).parent
DRAWS = 4000
# Log-gamma with this shape and scale, times normals at -gap and gap with this share on the left.
ITEMS = {
    "skewed": (0.7, 1, 0, 0.5),
    "less skewed": (3, 1, 0, 0.5),
    "two modes, from their saddle": (2, 1, 2, 0.5),
    "unequal modes": (2, 1, 4, 0.2),
    "distant modes": (1, 1, 10, 0.7),
    "narrow": (2, 1e-3, 0, 0.5),
    "wide": (2, 300, 0, 0.5),
}
FIELDS = ("shape", "scale", "gap", "left")
DATA = {
    name: np.array([*values, values[0], values[0]], np.float32)
    for name, values in zip(FIELDS, zip(*ITEMS.values(), strict=True), strict=True)
}
# Two more items: one has 25 narrow modes, and one is NaN.
DATA["ripple"] = np.array([0] * len(ITEMS) + [30, np.nan], np.float32)
RIPPLED, BROKEN = len(ITEMS), len(ITEMS) + 1
ZEROS = {"x": np.zeros(len(ITEMS) + 2, np.float32), "y": np.zeros((len(ITEMS) + 2, 1), np.float32)}


def logdensity(position, item):
    x, y = position["x"] / item["scale"], position["y"][0]
    left = jnp.log(item["left"]) - 2 * (y + item["gap"]) ** 2
    right = jnp.log1p(-item["left"]) - 2 * (y - item["gap"]) ** 2
    ripple = item["ripple"] * jnp.cos(60 * y)
    return item["shape"] * x - jnp.exp(x) + jnp.logaddexp(left, right) + ripple


def run(seed, initial=ZEROS, data=DATA):
    return nlme.sample_batch(jax.random.key(seed), logdensity, initial, data, draws=DRAWS)


def levels(positions, place):
    """The exact distribution function at each draw of an item: uniform, if they are right."""
    shape, scale, gap, left = (DATA[name][place] for name in FIELDS)
    x, y = np.asarray(positions["x"])[:, place], np.asarray(positions["y"])[:, place, 0]
    mixture = left * stats.norm.cdf(y, -gap, 0.5) + (1 - left) * stats.norm.cdf(y, gap, 0.5)
    return np.stack([stats.loggamma.cdf(x / scale, shape), mixture])


def assert_uniform(values, effective):
    shares = (values[..., None] < LEVELS).mean(axis=-2)
    assert (np.abs(shares - LEVELS) < 5 * np.sqrt(LEVELS * (1 - LEVELS) / effective)).all()


@pytest.mark.parametrize("place", range(len(ITEMS)), ids=list(ITEMS))
def test_known_targets_are_recovered(place):
    positions, info = run(0)
    assert info.reliable[place]
    assert info.modes[place] == 1 + (DATA["gap"][place] > 0)
    assert info.ess[place] > DRAWS / 4
    assert_uniform(levels(positions, place), DRAWS / 4)


def test_draws_keep_the_structure_and_precision_of_the_start():
    positions, info = run(0)
    assert (positions["x"].shape, positions["y"].shape) == ((DRAWS, 9), (DRAWS, 9, 1))
    assert positions["x"].dtype == positions["y"].dtype == np.float32
    assert all(len(leaf) == 9 for leaf in jax.tree.leaves(info))


def test_hard_and_broken_items_are_marked_and_spoil_no_other():
    positions, info = run(0)
    assert not info.reliable[RIPPLED]
    assert not info.reliable[BROKEN]
    assert info.invalid[BROKEN] == DRAWS
    assert np.isnan(positions["x"][:, BROKEN]).all()
    mended, _ = run(0, data=DATA | {"ripple": np.zeros(9, np.float32)})
    np.testing.assert_allclose(mended["y"][:, :RIPPLED], positions["y"][:, :RIPPLED], rtol=1e-5)


@pytest.mark.slow
def test_the_last_draw_may_be_the_next_start():
    """A chain that began at the point which placed its proposal would lean toward that point."""
    position, found = ZEROS, []
    for seed in range(100):
        positions, _ = run(seed, position, DATA | {"ripple": np.zeros(9, np.float32)})
        position = jax.tree.map(lambda draws: np.asarray(draws)[0], positions)
        found += [levels(positions, place)[:, 0] for place in (0, 1, RIPPLED, BROKEN)]
    assert_uniform(np.transpose(found), len(found))


@pytest.mark.parametrize("depth", ["lower", pytest.param("run", marks=pytest.mark.slow)])
def test_it_works_in_scan_in_vmap_in_shard_map_from_earlier_proposals(depth):
    command = [sys.executable, HERE / "two_devices.py", depth]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


@pytest.mark.quick
def test_it_lowers_for_accelerators_with_no_float64_and_no_callback():
    def mean(key, initial, data):
        return nlme.sample_batch(key, logdensity, initial, data, draws=DRAWS)

    before = dict(jax.config.values)
    exported = jax.export.export(jax.jit(mean), platforms=["cuda", "tpu"])(
        jax.random.key(0), ZEROS, DATA
    )
    assert not re.search(r"[<x]f64>|@\w*callback", exported.mlir_module())
    assert dict(jax.config.values) == before


@pytest.mark.slow
def test_the_item_response_example_finds_the_truth():
    names = runpy.run_path(str(HERE.parents[1] / "examples" / "item_response.py"), None, "__main__")
    assert names["reliable"].all()
    for name, truth in names["TRUTH"].items():
        # With 400 pupils a standard error is about 0.2.
        assert np.sqrt(np.mean((names["questions"][name] - truth) ** 2)) < 0.3
    assert np.corrcoef(names["ability"], names["estimated"])[0, 1] > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rich", "sparse", "flipflop"])
def test_no_reference_subject_is_wrong_and_unmarked(shared, name):
    model, data, exact = exact_set(shared, name)
    theta, names = model.theta, ("ka", "V", "k")
    typical, omega = (np.array([theta[pre + each] for each in names]) for pre in ("", "omega_"))
    rows = tuple(data.to_frame()[role].to_numpy().reshape(200, -1) for role in ("time", "dv"))

    def subject(eta, item):
        residuals = item[1] - concentration(item[0], 100.0, *(typical * jnp.exp(eta)))
        return -(jnp.sum(residuals**2) / theta["additive"] ** 2 + jnp.sum((eta / omega) ** 2)) / 2

    eta, info = nlme.sample_batch(jax.random.key(0), subject, jnp.zeros((200, 3)), rows, draws=4000)
    quantiles = [[exact[f"q{level:g}_log_{each}"] for each in names] for level in LEVELS]
    shares = ((np.asarray(eta) + np.log(typical))[..., None] < np.transpose(quantiles)).mean(axis=0)
    right = (np.abs(shares - LEVELS) < 0.25 * np.sqrt(LEVELS * (1 - LEVELS))).all(axis=(1, 2))
    assert right[np.asarray(info.reliable)].all()
    assert info.reliable.sum() >= 190


def square(x, item):
    return -jnp.sum(x**2)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 0}, "one random key"),
        ({"key": np.zeros((3, 2), np.uint32)}, "one random key"),
        ({"initial": 0.0}, "`initial` is a scalar"),
        ({"initial": {}}, "holds no array"),
        ({"initial": np.zeros((0, 2))}, "nothing to sample"),
        ({"initial": np.zeros((3, 2), int)}, "Give floats"),
        ({"initial": {"a": np.zeros(3), "b": np.zeros(4)}}, r"initial\['b'\]` has 4 items"),
        ({"data": {"times": np.zeros(5)}}, r"data\['times'\]` has 5 items.*close over"),
        ({"logdensity": lambda x, item: -(x**2)}, r"one number.*shape \(2,\)"),
        ({"logdensity": lambda x, item: None}, "returns NoneType"),
        ({"logdensity": lambda x: x.sum()}, "two arguments"),
        ({"draws": 0}, "`draws`"),
        ({"thin": 1.5}, "`thin`"),
        ({"reference": np.ones(5)}, "`reference` must be SDs"),
        ({"reference": -1.0}, "must be positive"),
        ({"reference": np.array([1, np.inf])}, "must be positive and finite"),
        ({"reference": nlme.kernels.Gaussian(np.zeros(3), np.eye(3))}, "holds 2 numbers"),
        ({"proposal": "earlier"}, "info.proposal"),
        ({"initial": np.zeros((4, 2)), "proposal": 3}, "is for 3 items.*holds 4 items"),
    ],
)
def test_mistakes_fail_while_tracing(change, message):
    given = {"key": jax.random.key(0), "logdensity": square, "initial": np.zeros((3, 2))} | change
    if given.get("proposal") == 3:
        given["proposal"] = no_proposal(reference_of(None, *[jnp.zeros((3, 2))] * 2))
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: nlme.sample_batch(**given))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("reference", "mean", "sd"),
    [
        (None, [1, 1, 1], [2, 2, 2]),
        (0.5, [1, 1, 1], [0.5, 0.5, 0.5]),
        ({"a": 3.0, "b": np.array([4.0, 5.0])}, [1, 1, 1], [3, 4, 5]),
        (dist.Normal(-1.0, 3.0), [-1, -1, -1], [3, 3, 3]),
        (dist.MultivariateNormal(np.arange(3.0), 4 * np.eye(3)), [0, 1, 2], [2, 2, 2]),
        (nlme.kernels.Gaussian(np.arange(3.0), np.diag([1.0, 2, 3])), [0, 1, 2], [1, 2, 3]),
    ],
)
def test_each_form_of_reference(reference, mean, sd):
    initial = {"a": jnp.ones(4), "b": jnp.ones((4, 2))}
    law = reference_of(reference, initial, flattened(initial)[0])
    np.testing.assert_allclose(law.mean, np.tile(mean, (4, 1)))
    np.testing.assert_allclose(law.factor, np.tile(np.diag(sd), (4, 1, 1)))


@jax.jit
def add_place(chosen, rows):
    return for_chosen(lambda place, row: row + place + 1, chosen, rows, 4)


@pytest.mark.quick
@settings(max_examples=50)
@given(st.lists(st.booleans(), min_size=11, max_size=11))
def test_each_chosen_row_changes_once_and_no_other(chosen):
    rows = np.arange(11, dtype=np.int32) * 100
    assert (add_place(np.array(chosen), rows) == rows + chosen * np.arange(1, 12)).all()
