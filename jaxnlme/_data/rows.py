"""The checked table that every later layer reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, repr=False)
class Rows:
    table: pd.DataFrame
    ids: pd.Index
    starts: np.ndarray
    observed: np.ndarray
    reset: np.ndarray
    lines: np.ndarray
    dialect: str | None = None
    source: str = "the table"
    aliases: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def subject(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.ids), dtype=np.int32), np.diff(self.starts))

    def names(self) -> list[str]:
        return list(self.table.columns)

    def find(self, name: str) -> str | None:
        if name in self.table.columns:
            return name
        known = {own.casefold(): role for own, role in self.aliases.items()}
        known |= {column.casefold(): column for column in self.table.columns}
        return known.get(name.casefold())

    def where(self, row_indices: ArrayLike) -> str:
        lines = np.unique(self.lines[np.asarray(row_indices)]).ravel()
        more = f" and {len(lines) - 5} more" if len(lines) > 5 else ""
        return f"{self.source}, line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"

    def take(self, subject_positions: ArrayLike) -> Rows:
        positions = np.asarray(subject_positions, dtype=np.int64)
        counts = np.diff(self.starts)[positions]
        starts = np.concatenate([[0], np.cumsum(counts)])
        rows = np.repeat(self.starts[positions] - starts[:-1], counts) + np.arange(starts[-1])
        return replace(self._gather(rows), ids=self.ids[positions], starts=starts)

    def rebuild(self, source_rows: ArrayLike, **columns: Any) -> Rows:
        rows = np.asarray(source_rows, dtype=np.int64)
        new = self._gather(rows)
        subject = self.subject[rows]
        first = np.flatnonzero(np.diff(subject, prepend=-1))
        observed = np.asarray(columns.pop("observed", new.observed), dtype=bool)
        return replace(
            new,
            table=new.table.assign(**columns),
            ids=self.ids[subject[first]],
            starts=np.append(first, len(rows)),
            observed=observed,
        )

    def _gather(self, rows: np.ndarray) -> Rows:
        return replace(
            self,
            table=self.table.take(rows).reset_index(drop=True),
            observed=self.observed[rows],
            reset=self.reset[rows],
            lines=self.lines[rows],
        )
