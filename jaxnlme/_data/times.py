"""Times as numbers, clock times, dates with clock times, or timestamps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxnlme._data.cells import distinct, is_number, spread
from jaxnlme._data.dates import read_days
from jaxnlme._data.roles import stem
from jaxnlme._data.sheet import Sheet

_DAY = 86_400.0
_CLOCK = r"(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?([ap])\.?m\.?)?"
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?: ?(?:Z|[+-]\d\d(?::?\d\d)?))?)?"
_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$"
_DATE = r"(?:\d+[-/.]\d+[-/.]\d+|\d+[- ]?[a-z]{3,9}[- ]?\d+|[a-z]{3,9} \d+,? \d+)"


@dataclass(frozen=True)
class Times:
    values: np.ndarray
    calendar: bool = False
    """The values are seconds, and become hours since each subject's first row."""
    undated: bool = False
    """The values are clock times with no date, so their order is the only sign of the day."""


def read_times(sheet: Sheet, subject: np.ndarray) -> Times:
    """Each row's time, NaN where a problem was reported."""
    column = sheet.column("time")
    sheet.problem(
        column.isna().to_numpy(),
        "time",
        "the time is missing. Fill it in, or start the line with # to leave it out.",
    )
    times = _without_date(column, sheet, subject)
    if "date" not in sheet.roles:
        return times
    if times.undated or (not times.calendar and _are_hours_of_day(times.values, sheet, subject)):
        seconds = times.values if times.calendar else np.round(times.values * 3600, 6)
        sheet.problem(
            sheet.column("date").isna().to_numpy(), "date", "the date is missing. Fill it in."
        )
        days = read_days(sheet.column("date"), "date", sheet, subject)
        return Times(days * _DAY + seconds, calendar=True)
    sheet.report.notes.append(
        f"{sheet.name('date')} is a covariate, since {sheet.name('time')} holds no clock times."
    )
    sheet.demote("date")
    return times


def _without_date(column: pd.Series, sheet: Sheet, subject: np.ndarray) -> Times:
    if column.dtype.kind == "M":
        return Times(_seconds(column), calendar=True)
    if column.dtype.kind == "m":
        sheet.report.notes.append(f"The durations in {sheet.name('time')} are read as hours.")
        return Times(column.dt.total_seconds().to_numpy(np.float64, na_value=np.nan) / 3600)
    if is_number(column):
        return Times(sheet.numbers("time"))

    codes, words = distinct(column)
    clocks = words.str.fullmatch(_CLOCK, case=False)
    dated = words.str.match(_DATE, case=False)
    counts = np.bincount(codes[codes >= 0], minlength=len(words))
    if 2 * counts[dated].sum() > counts.sum():
        return Times(_timestamps(codes, words, sheet, subject), calendar=True)
    whole_hours = words.str.fullmatch(r"\d{1,5}")
    if not clocks.any() or 2 * counts[clocks | whole_hours].sum() < counts.sum():
        return Times(sheet.numbers("time"))
    # NONMEM files mix 8 with 8:30. But 8.30 could be either half past or 8.3, so it is refused.
    seconds = spread(_clock_seconds(words.mask(whole_hours, words + ":00")), codes, np.nan)
    sheet.problem(
        np.isnan(seconds) & (codes >= 0),
        "time",
        "is not a clock time (hh:mm), as the other times are. Write them all one way.",
        quote=True,
    )
    return Times(seconds, calendar=True, undated=True)


def _seconds(stamps: pd.Series) -> np.ndarray:
    """Seconds since the midnight before the first, which float64 holds finely."""
    if stamps.isna().all():
        return np.full(len(stamps), np.nan)
    elapsed = (stamps - stamps.min()).dt.total_seconds()
    return elapsed.to_numpy(dtype=np.float64, na_value=np.nan)


def _clock_seconds(words: pd.Series) -> np.ndarray:
    parts = words.str.lower().str.extract(f"^{_CLOCK}$")
    hour, minute = (pd.to_numeric(parts[n]).to_numpy(dtype=np.float64) for n in (0, 1))
    second = pd.to_numeric(parts[2].str.replace(",", ".")).fillna(0).to_numpy(dtype=np.float64)
    half_day = np.where(hour > 12, np.nan, hour % 12 + 12 * (parts[3] == "p").to_numpy())
    return np.where(parts[3].notna(), half_day, hour) * 3600 + minute * 60 + second


def _timestamps(
    codes: np.ndarray, words: pd.Series, sheet: Sheet, subject: np.ndarray
) -> np.ndarray:
    timed = spread(words.str.contains(":", regex=False), codes, False)
    if timed.any():
        sheet.problem(
            ~timed & (codes >= 0),
            "time",
            "has no time of day, as the other rows have. Add it.",
            quote=True,
        )
    if not words.str.fullmatch(_ISO).all():
        clock = r"(?i)[T ,:]+(\d{1,2}:\d\d(?::[\d.,]+)?(?: ?[ap]\.?m\.?)?)$"
        dates = words.str.replace(clock, "", regex=True)
        seconds = _clock_seconds(words.str.extract(clock)[0].astype("str").fillna("0:00"))
        days = read_days(
            pd.Series(dates.array.take(codes, allow_fill=True)), "time", sheet, subject
        )
        within = spread(seconds, codes, 0.0)
        sheet.problem(np.isnan(within), "time", "has no valid time of day.", quote=True)
        return days * _DAY + within

    zoned = spread(words.str.contains(_ZONE), codes, False)
    if zoned.any():
        sheet.problem(
            timed & ~zoned,
            "time",
            "has no time zone, as other rows have. Give one on every row or on none.",
            quote=True,
        )
    stamps = pd.to_datetime(words, format="ISO8601", utc=True, errors="coerce")
    seconds = spread(_seconds(stamps), codes, np.nan)
    sheet.problem(np.isnan(seconds) & (codes >= 0), "time", "is not a valid time.", quote=True)
    return seconds


def _are_hours_of_day(times: np.ndarray, sheet: Sheet, subject: np.ndarray) -> bool:
    """Whether numeric times go with the date column, as 8.5 for half past eight does in NONMEM."""
    name, options = sheet.cells.header[sheet.roles["date"]], sheet.options
    if "date" in options.columns:
        return True
    if ((times < 0) | (times > 24)).any():
        return False
    if options.dialect == "nonmem" or stem(name) != "date" or name.casefold().endswith("drop"):
        return True
    order = np.argsort(subject, kind="stable")
    day = pd.factorize(sheet.column("date"))[0][order]
    later_day = (np.diff(subject[order]) == 0) & (np.diff(day) != 0)
    question = (
        f"If {sheet.name('time')} is the hour of that day, pass columns={{'date': {name!r}}}."
        f" If it is elapsed time, pass ignore=[{name!r}]."
    )
    restarts = later_day & (np.diff(times[order]) <= 0)
    if restarts.any() and "occ" not in sheet.roles:
        lines = sheet.lines[order[1:][restarts]]
        sheet.report.problem(
            lines, f"the date changes but the time does not rise. {question}", name
        )
    else:
        lines = sheet.lines[order[1:][later_day]]
        sheet.report.caution(
            lines, f"the date changes, but is not added to the time. {question}", name
        )
    return False
