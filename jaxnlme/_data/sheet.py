"""A table whose columns have their roles, on its way to being checked."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxnlme._data.cells import Cells, distinct, is_number, spread
from jaxnlme._data.numerals import Numerals
from jaxnlme._data.options import Options
from jaxnlme._data.report import Report, examples, printable


@dataclass
class Sheet:
    """What each step of reading needs: the cells, their roles, the options and the report."""

    cells: Cells
    roles: dict[str, int]
    covariates: list[int]
    levels: dict[int, list[str]]
    numerals: Numerals
    options: Options
    report: Report

    def __len__(self) -> int:
        return len(self.cells.lines)

    @property
    def lines(self) -> np.ndarray:
        return self.cells.lines

    def column(self, role: str) -> pd.Series:
        return self.cells.columns[self.roles[role]]

    def name(self, role: str) -> str:
        """The table's own name for a role."""
        return (
            printable(self.cells.header[self.roles[role]]) if role in self.roles else role.upper()
        )

    def demote(self, role: str) -> None:
        """Make a role's column a covariate."""
        self.covariates = sorted([*self.covariates, self.roles.pop(role)])
        self.report.roles.pop(role, None)

    def problem(self, rows: np.ndarray, role: str, text: str, quote: bool = False) -> None:
        """Record a fault of the rows where `rows` is true, after their values if `quote`."""
        if rows.any():
            values = f"{examples(self.column(role)[rows])} " if quote else ""
            self.report.problem(self.lines[rows], values + text, self.name(role))

    def or_ignore(self, role: str) -> str:
        return f"If the column means something else, pass ignore=[{self.name(role)!r}]."

    def numbers(self, role: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """A role's values as float64. Where one is `needed`, text or infinity is a problem."""
        column = self.column(role)
        values, unread = self.numerals.read(column)
        if unread.any() and (unread & needed).any():
            self.problem(unread & needed, role, self.numerals.complaint(column[unread & needed]))
        infinite = np.isinf(values)
        if not infinite.any():
            return values
        if role != "limit":
            self.problem(infinite & needed, role, "is not a finite number. Correct it.", quote=True)
        return np.where(infinite, np.nan, values)

    def integers(self, role: str, values: np.ndarray, low: int, high: int, rule: str) -> np.ndarray:
        """Values as small integers, 0 where missing or not allowed."""
        values = np.where(np.isnan(values), 0, values)
        wrong = (values < low) | (values > high) | (values != np.floor(values))
        self.problem(wrong, role, f"is not allowed: {rule}. {self.or_ignore(role)}", quote=True)
        values[wrong] = 0
        return values.astype(np.int8 if high < 128 else np.int32)

    def level_codes(self, position: int) -> np.ndarray:
        """Each row's place among the levels that the user listed for a column; -1 if missing."""
        column, levels = self.cells.columns[position], pd.Index(self.levels[position], dtype="str")
        codes, words = distinct(column)
        found = levels.get_indexer(words)
        numbers = pd.Index(pd.to_numeric(levels, errors="coerce"))
        if numbers.is_unique:
            values = pd.unique(column.dropna()) if is_number(column) else self.numerals.parse(words)
            values = np.asarray(values, dtype=np.float64)
            found = np.where((found < 0) & ~np.isnan(values), numbers.get_indexer(values), found)
        result = spread(found, codes, -1)
        unknown = (result < 0) & (codes >= 0)
        self.report.problem(
            self.lines[unknown],
            f"{examples(column[unknown])} is not among levels= ({examples(levels, 10)}).",
            printable(self.cells.header[position]),
        )
        return result
