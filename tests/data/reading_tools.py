"""Small studies of our own, and ways to read and compare them."""

import io
import warnings

import pandas as pd
import pytest

from jaxnlme import DataError, DataWarning, read_data

PLAIN = """\
id,time,dose,dv,wt,sex
1,0.5,1500,1.25,66.7,male
1,2,1500,3.3,66.7,male
1,24,1500,6.6,66.7,male
2,0.5,1200,0.75,80,female
2,24,1200,5.5,80,female
"""
PLAIN_FRAME = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2],
        "time": [0.5, 2, 24, 0.5, 24],
        "dv": [1.25, 3.3, 6.6, 0.75, 5.5],
        "evid": pd.array([0] * 5, dtype="int8"),
        "dose": [1500.0] * 3 + [1200.0] * 2,
        "wt": [66.7] * 3 + [80.0] * 2,
        "sex": pd.Categorical(["male"] * 3 + ["female"] * 2),
    }
)


def table(text):
    """A table written on one line, with / between its rows."""
    return text.replace(" / ", "\n") + "\n" if "\n" not in text else text


def as_file(content):
    file = io.BytesIO(content if isinstance(content, bytes) else table(content).encode())
    file.name = "study.csv"
    return file


def read(content, **options):
    """Read text, bytes or a DataFrame, and fail on any warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return read_data(_source(content), **options)


def warned(content, match, **options):
    """Read a table that must give exactly one warning."""
    with pytest.warns(DataWarning, match=match) as caught:
        data = read_data(_source(content), **options)
    assert len(caught) == 1
    return data


def refusal(content, **options):
    """The message with which a table is refused."""
    with pytest.raises(DataError) as caught:
        read_data(_source(content), **options)
    return str(caught.value)


def column(data, name):
    """A column in the order in which rows act."""
    return data._rows.table[name].tolist()


def counts(data):
    return data.n_subjects, data.n_observations, data.n_doses


def assert_plain(data):
    frame = data.to_frame().rename(columns=str.lower)
    pd.testing.assert_frame_equal(frame, PLAIN_FRAME, check_like=True, check_exact=True)


def assert_same(one, other):
    """Whether two Datasets hold the same rows with the same meaning."""
    one, other = one._rows, other._rows
    tables = [rows.table.rename(columns=str.lower) for rows in (one, other)]
    pd.testing.assert_frame_equal(*tables, check_like=True, check_exact=True)
    pd.testing.assert_index_equal(one.ids, other.ids)
    for name in ("starts", "observed", "reset"):
        assert getattr(one, name).tolist() == getattr(other, name).tolist()


def _source(content):
    return as_file(content) if isinstance(content, str | bytes) else content
