"""A subject's results are the same, whatever the order, chunks, devices or processes."""

import socket

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scale_tools import backwards, child, everything, sample, small_model, small_study

import jaxnlme as nlme
from jaxnlme_kernels._philox import in_halves


@pytest.fixture(scope="module")
def alone():
    return everything(small_study(), ["auto", "imh"])


def assert_same(found, alone, kernels):
    places = found["ids"] - 1
    for kernel in kernels:
        # The noise is float32, and its rounding may also turn a close decision to accept.
        same = np.isclose(found[kernel], alone[kernel][..., places], rtol=1e-4)
        assert same.mean(axis=(0, 1, 2)).min() > 0.97
    np.testing.assert_allclose(found["by_subject"], alone["by_subject"][places], atol=1e-4)
    np.testing.assert_allclose(found["total"], alone["total"], atol=1e-4)


def assert_same_fit(found, alone):
    """From another start, Newton steps end within their Monte Carlo error of the same maximum."""
    (estimates, _), (expected, se) = found["estimates"].T, alone["estimates"].T
    assert (np.abs(estimates - expected) < 0.15 * se).all()
    np.testing.assert_allclose(found["estimates"][:, 1], se, rtol=0.15)
    difference, error = found["maximum"][0] - alone["maximum"][0], alone["maximum"][1]
    assert abs(difference) < 0.02 + 4 * np.sqrt(2) * error


def test_in_reverse_order(alone):
    found = everything(backwards(small_study()), ["auto", "imh"])
    assert_same(found, alone, ["auto", "imh"])
    np.testing.assert_allclose(found["estimates"], alone["estimates"], rtol=2e-3)
    # The study takes the default kernel through its pilots and refits.
    assert sample().diagnostics["evaluations"].nunique() > 2


def test_on_four_devices_in_reverse_and_in_other_chunks(alone, tmp_path):
    with child("on_four_devices", tmp_path, JAX_NUM_CPU_DEVICES="4") as process:
        assert process.wait(1500) == 0
    found = dict(np.load(tmp_path / "devices.npz"))
    assert set(found["spans"]) == {4}
    assert_same(found, alone, ["auto", "imh"])
    np.testing.assert_allclose(found["estimates"], alone["estimates"], rtol=2e-3)
    assert set(found["alone"]) == {1}
    assert found["chosen"].tolist() == [2]


def test_in_two_processes_that_hold_their_own_subjects(alone, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with (
        child("as_one_of_two", tmp_path, port, 0) as first,
        child("as_one_of_two", tmp_path, port, 1) as second,
    ):
        assert (first.wait(1500), second.wait(300)) == (0, 0)
    both = [dict(np.load(tmp_path / f"{index}.npz")) for index in range(2)]
    assert [len(found["ids"]) for found in both] == [6, 7]
    for found in both:
        assert_same(found, alone, ["auto"])
        assert_same_fit(found, alone)
        assert found["exact"] == 1 + 2.0**-40
        assert "more than one process (in this one: 1, 2, 3" in found["refusals"][0]
        assert "different models or theta" in found["refusals"][1]
        assert {ip.removeprefix("::ffff:") for ip in found["ips"]} == {"127.0.0.1"}
    for name in ("total", "estimates", "maximum"):
        np.testing.assert_array_equal(both[0][name], both[1][name])
    assert sorted(path.name for path in (tmp_path / "run").iterdir()) == ["process-0", "process-1"]


@jax.jit
def uses_of_both_keys(words, number):
    def uses(key):
        keys = jax.random.split(key, 3), jax.random.fold_in(key, number)
        bits = [jax.random.bits(key, (2, 3), dtype) for dtype in ("uint32", "uint64")]
        return [*bits, *map(jax.random.key_data, keys)]

    return [uses(jax.random.wrap_key_data(words, impl=i)) for i in (in_halves(), "philox4x32")]


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="JAX's own serves any devices")
@given(st.lists(st.integers(0, 2**32 - 1), min_size=3, max_size=3))
def test_the_generator_for_several_devices_has_the_bits_of_jaxs_own(words):
    with jax.enable_x64():
        ours, theirs = uses_of_both_keys(np.uint32(words[:2]), np.uint32(words[2]))
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(found, expected)


def test_no_setting_of_jax_is_left_changed():
    before = dict(jax.config.values)
    nlme.predict(small_model(), small_study())
    assert dict(jax.config.values) == before
