"""Read the columns that describe a dose, and check that each dose can be given."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxnlme._data import limits
from jaxnlme._data.roles import DOSE_ROLES
from jaxnlme._data.sheet import Sheet

_MOST_ADDL = 2**31 - 1


def read_dose_columns(sheet: Sheet) -> dict[str, np.ndarray]:
    """The columns amt, rate, tinf, ii, addl and ss that the table has, 0 where missing."""
    columns = {}
    for role in ("amt", *DOSE_ROLES):
        if role not in sheet.roles:
            continue
        values = sheet.numbers(role)
        values = np.where(np.isnan(values), 0, values)
        if role == "ss":
            values = sheet.integers(role, values, 0, 2, "SS is 0, 1 or 2")
        elif role == "addl":
            values = np.minimum(values, _MOST_ADDL)
            values = sheet.integers(role, values, 0, _MOST_ADDL, "ADDL counts further doses")
        else:
            wrong, rule = values < 0, "it cannot be negative"
            if role == "rate":
                wrong &= (values != -1) & (values != -2)
                rule = "RATE is positive, 0 (a bolus), -1 or -2 (the model gives rate or duration)"
            sheet.problem(wrong, role, f"is not allowed: {rule}. {sheet.or_ignore(role)}", True)
        columns[role] = values
    return columns


def check_doses(
    sheet: Sheet,
    columns: dict[str, Any],
    dose: np.ndarray,
    observed: np.ndarray,
    subject: np.ndarray,
) -> None:
    """Report the doses that cannot be given, and clear the dose columns on other rows."""
    rows = np.flatnonzero(dose)
    nothing = np.zeros(len(rows))
    amt, rate, tinf, ii, addl, ss = (
        columns[role][rows] if role in columns else nothing for role in ("amt", *DOSE_ROLES)
    )

    def problem(wrong: np.ndarray, role: str, text: str) -> None:
        sheet.report.problem(sheet.lines[rows[wrong]], text, sheet.name(role))

    if len(rows) and "time" not in sheet.roles:
        sheet.report.problem(
            sheet.lines[rows],
            "doses need a time, and no column gives it. Name it, as in columns={'time': 'HOURS'}."
            f" {sheet.or_ignore('amt')}",
            sheet.name("amt"),
        )
    constant = (ss > 0) & (amt == 0) & (ii == 0) & ((rate > 0) | (rate == -1))
    empty = sheet.column("amt").isna().to_numpy()[rows]
    problem(empty & ~constant, "amt", "the dose has no amount. Give one, or 0 for a placebo.")
    problem((addl > 0) & (ii == 0), "addl", "further doses need an interval. Give II above 0.")
    problem(
        (ss > 0) & (ii == 0) & ~constant,
        "ss",
        "a steady state needs II above 0, or AMT 0 with a RATE for a constant infusion."
        f" {sheet.or_ignore('ss')}",
    )
    twice = (rate != 0) & (tinf > 0)
    agree = twice & np.isclose(amt / np.where(twice, tinf, 1), rate, rtol=0.01, atol=0)
    problem(
        twice & ~agree,
        "tinf",
        f"{sheet.name('rate')} and {sheet.name('tinf')} give different infusions. Keep one:"
        f" ignore=[{sheet.name('tinf')!r}] or ignore=[{sheet.name('rate')!r}].",
    )
    if agree.any():
        # The two differ once F is not 1: a rate keeps its size, and a duration its length.
        columns["tinf"][rows[agree]] = 0
        sheet.report.note(
            sheet.lines[rows[agree]], "both a rate and a duration are given; the rate is used."
        )
    _check_implied(sheet, rows, addl, subject[rows])
    _clear_other_rows(sheet, columns, dose, observed)


def _check_implied(sheet: Sheet, rows: np.ndarray, addl: np.ndarray, subject: np.ndarray) -> None:
    implied = np.bincount(subject + 1, weights=addl)
    excess = (implied[subject + 1] > limits.IMPLIED_DOSES_OF_SUBJECT) & (addl > 0)
    sheet.report.problem(
        sheet.lines[rows[excess]],
        f"more than {limits.IMPLIED_DOSES_OF_SUBJECT:,} further doses for one subject, which is"
        " the limit. For dosing that has gone on long, use SS=1.",
        sheet.name("addl"),
    )
    if not excess.any() and implied.sum() > limits.IMPLIED_DOSES:
        sheet.report.refuse(
            f"{sheet.name('addl')} implies {implied.sum():,.0f} doses, and the limit is"
            f" {limits.IMPLIED_DOSES:,}. Use SS=1, or split the study by subject."
        )


def _clear_other_rows(
    sheet: Sheet, columns: dict[str, Any], dose: np.ndarray, observed: np.ndarray
) -> None:
    lost = np.zeros(len(sheet), dtype=bool)
    for role in DOSE_ROLES:
        if role in columns and (stray := ~dose & (columns[role] != 0)).any():
            lost |= stray
            columns[role][stray] = 0
            sheet.report.note(
                sheet.lines[stray], f"{sheet.name(role)} has no effect on a row that is no dose."
            )
    if lost.any() and "evid" not in sheet.roles:
        blank = sheet.column("amt").isna().to_numpy()
        unmeasured = sheet.column("dv").isna().to_numpy() if "dv" in sheet.roles else ~observed
        if not (lost & observed).any():
            sheet.problem(
                lost & blank & unmeasured, "amt", "the row describes a dose but has no amount."
            )
