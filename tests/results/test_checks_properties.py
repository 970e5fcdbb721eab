import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxnlme as nlme
from jaxnlme._checks.bins import bin_of, classes_of, strata_of
from jaxnlme._checks.case import time_after_dose
from jaxnlme._checks.survival import kaplan_meier
from jaxnlme._checks.whitening import whitening
from jaxnlme._saving.values import Packer, unpack

pytestmark = pytest.mark.quick
few = settings(max_examples=40)


@few
@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=90), st.none() | st.integers(1, 9))
def test_bins_rise_and_never_split_a_tie(values, count):
    x = np.sort(values)
    steps = np.diff(found := bin_of(x, count))
    assert (steps >= 0).all() and not steps[np.diff(x) == 0].any()
    assert len(set(found)) <= (count or 20)


def test_bins_keep_the_scattered_times_of_a_visit_together():
    visit = np.repeat([0, 1, 2, 3, 6, 9, 12], 200)
    found = bin_of(visit + np.random.default_rng(0).normal(0, 0.08, len(visit)), None)
    assert len(set(found)) == len(set(zip(found, visit, strict=True))) == 7


@few
@given(st.lists(st.integers(0, 60), min_size=1), st.integers(0, 1000))
def test_any_count_falls_in_one_class(counts, new):
    classes = classes_of(np.array(counts, float), None)
    assert sum(low < new <= high for low, high in classes.values()) == 1


@few
@given(st.lists(st.none() | st.integers(0, 30), min_size=1))
def test_strata_hold_the_values_that_their_labels_say(values):
    codes, labels = strata_of("w", pd.Series(values, dtype=float))
    for value, code in zip(values, codes, strict=True):
        ends = labels[code].removeprefix("w = ").split(" to ")
        assert ends == ["w missing"] if value is None else int(ends[0]) <= value <= int(ends[-1])


@few
@given(st.lists(st.integers(-30, 30), min_size=1, max_size=8))
def test_whitening_works_whatever_the_scales(powers):
    sd, correlation = 10.0 ** np.array(powers), 0.1 * np.eye(len(powers)) + 0.9
    root = whitening(sd, correlation) * sd
    np.testing.assert_allclose(root @ correlation @ root.T, np.eye(len(sd)), atol=1e-8)


@few
@given(st.lists(st.tuples(st.integers(1, 6), st.integers(1, 6)), min_size=1))
def test_kaplan_meier_agrees_with_scipy_at_ties(pairs):
    event, end = np.array(pairs, float).T
    grid = np.arange(0.5, 7, 0.5)
    theirs = stats.ecdf(stats.CensoredData.right_censored(np.minimum(event, end), event > end))
    ours = kaplan_meier(event[:, None], end[:, None], grid)[:, 0]
    np.testing.assert_allclose(ours, theirs.sf.evaluate(grid), atol=1e-12)


def test_time_after_dose_follows_implied_doses_and_the_order_of_rows():
    rows = [(1, 1, 0, 0), (1, 2, 9, 2), (1, 2, 0, 0), (1, 12, 0, 0), (1, 13, 0, 0), (1, 40, 0, 0)]
    rows += [(1, 50, 0, 0), (1, 50, 9, 0), (2, 60, 0, 0)]
    table = pd.DataFrame(rows, columns=["id", "time", "amt", "addl"])
    table["ii"], table["dv"] = 5 * table["addl"], np.where(table["amt"], np.nan, 1)
    data = nlme.read_data(table, dialect="nonmem")._rows
    assert time_after_dose(data)[data.observed].tolist() == [1, 0, 10, 1, 18, 28, 60]


@few
@given(
    st.lists(st.tuples(st.none() | st.text(), st.floats(), st.integers(-(2**63), 2**63 - 1))),
    st.sampled_from(["str", "category", object]),
)
def test_any_table_is_unpacked_as_it_was_packed(rows, text):
    table = pd.DataFrame(rows, columns=["a", "b", "c"])
    table = table.astype({"a": "str", "b": float, "c": "int64"}).astype({"a": text})
    packer = Packer()
    packed = packer.pack(table.set_index("c"))
    back = unpack(packed, np.concatenate([np.zeros(0, np.uint8), *packer.arrays]))
    pd.testing.assert_frame_equal(
        back.astype({"a": "str"}), table.set_index("c").astype({"a": "str"})
    )
    assert back.dtypes.tolist() == table.dtypes.tolist()[:2]
