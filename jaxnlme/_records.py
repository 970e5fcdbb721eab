"""The containers that carry a study from the table to the log-density."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array


class Record(NamedTuple):
    """One observation, as an observation model sees it.

    Attributes:
        dv: The observed value.
        inputs: Columns by argument name and, once eta is known, the subject's parameters too.
        extras: What the observation model laid out for itself, such as censoring limits.
    """

    dv: Array
    inputs: dict[str, Array]
    extras: dict[str, Array]


class Endpoint(NamedTuple):
    """A subject's records of one endpoint. Every array is (records, ...).

    Padding repeats the last real record, so it is finite wherever the real ones are.
    """

    records: Record  # `inputs` holds only the columns that change within a subject
    points: dict[str, Array]  # for each predicted value: `time`, and what the structure added
    real: Array  # False on padding


class Subject(eqx.Module):
    """All that the log-density needs of one subject. A batch has a leading axis on every array."""

    baseline: dict[str, Array]  # each needed column, on the subject's first row
    endpoints: tuple[Endpoint, ...]
    history: dict[str, Array]  # the structure's own (steps, ...) arrays; `real` marks padding
    plan: Hashable = eqx.field(static=True)  # the structure's choices that shape the program
    has_gaps: bool = eqx.field(static=True)  # whether any subject lacks an endpoint altogether


@dataclass(frozen=True)
class Selection:
    """On the host: the records that an observation model makes of its rows, grouped by subject.

    Attributes:
        row: (records,) the table's row that gives each record its columns.
        dv: (records,).
        extras: Arrays (records, ...) that come back as ``Record.extras``.
        times: (records, points) where a record needs the prediction at several times up to its
            row's, as an integral does. Its prediction then has that leading axis.
        column_row: Like `times`: the row that gives each point its columns.
    """

    row: np.ndarray
    dv: np.ndarray
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    times: np.ndarray | None = None
    column_row: np.ndarray | None = None


@dataclass(frozen=True)
class Ragged:
    """On the host: a pytree of arrays whose rows belong to the subjects in turn."""

    starts: np.ndarray  # (subjects + 1,)
    arrays: Any

    @classmethod
    def by_subject(cls, subject: np.ndarray, n_subjects: int, arrays: Any) -> "Ragged":
        """`subject` is the position of each row's subject, and never decreases."""
        counts = np.bincount(subject, minlength=n_subjects)
        return cls(np.concatenate([[0], np.cumsum(counts)]), arrays)

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    def index(self, subjects: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        """Row numbers (subjects, length) padded with each subject's last, and which are real."""
        stop = self.starts[subjects + 1, None]
        rows = self.starts[subjects, None] + np.arange(length)
        return np.maximum(np.minimum(rows, stop - 1), 0), rows < stop

    def pad(self, subjects: np.ndarray, length: int) -> tuple[Any, np.ndarray]:
        rows, real = self.index(subjects, length)
        return jax.tree.map(lambda array: array[rows], self.arrays), real
