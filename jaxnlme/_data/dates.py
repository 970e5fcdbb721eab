"""Calendar dates as day numbers, without guessing which field is the month."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxnlme._data.cells import distinct, is_number, spread
from jaxnlme._data.roles import stem
from jaxnlme._data.sheet import Sheet

_NAMED_ORDERS = {"date": "mdy", "dat1": "dmy", "dat2": "ymd", "dat3": "ydm"}
_SPELLED = {"m": "month", "d": "day", "y": "year"}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FIELDS = r"^(\d{1,4}|[a-z]{3,9})[-/. ]*?(\d{1,2}|[a-z]{3,9})(?:[-/., ]+|(?<=[a-z]))(\d{1,4})$"


def read_days(column: pd.Series, role: str, sheet: Sheet, subject: np.ndarray) -> np.ndarray:
    """Each row's day as a number, NaN where it is missing or a problem was reported."""
    if column.dtype.kind == "M":
        column = column.astype("str")
    codes, words = distinct(column)
    if is_number(column):
        words = words.str.replace(r"\.0$", "", regex=True)
    words = words.str.lower().str.replace(r"[t ]00:00(:00(\.0+)?)?(z|[+-][\d:]+)?$", "", regex=True)
    if words.str.fullmatch(r"-?\d{1,5}").all():
        # NONMEM's study days and a spreadsheet's serial dates both count days.
        return spread(words.astype(np.float64), codes, np.nan)

    fields = words.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    fields = fields.str.extract(_FIELDS).astype("str")
    orders = _possible_orders(fields, role, sheet)
    readings = {order: spread(_days(fields, order), codes, np.nan) for order in orders}
    unread = {order: np.isnan(days) & (codes >= 0) for order, days in readings.items()}
    best = min(orders, key=lambda order: unread[order].sum())
    sheet.problem(
        unread[best],
        role,
        f"is not a date in the order {_spelled(best)}. Correct it, or give the order, as in"
        " date_order='dmy'.",
        quote=True,
    )
    for other in orders:
        if other != best and not unread[other].any():
            # Only days elapsed matter, so a doubt that changes none of them is no doubt.
            shift = pd.Series(readings[other] - readings[best])
            differs = (shift - shift.groupby(subject).transform("first")).abs().to_numpy() > 0
            if differs.any():
                sheet.problem(
                    differs,
                    role,
                    f"could be {_spelled(best)} or {_spelled(other)}. Say which:"
                    f" date_order={best!r} or date_order={other!r}.",
                    quote=True,
                )
                break
    sheet.report.notes.append(f"Dates are read as {_spelled(best)}.")
    return readings[best]


def _spelled(order: str) -> str:
    return "-".join(_SPELLED[letter] for letter in order)


def _possible_orders(fields: pd.DataFrame, role: str, sheet: Sheet) -> list[str]:
    if sheet.options.date_order:
        return [sheet.options.date_order]
    name = sheet.cells.header[sheet.roles[role]]
    named = _NAMED_ORDERS.get(stem(name))
    if (fields[0].str.fullmatch(r"\d{4}") | fields[0].isna()).all():
        return ["ydm" if named == "ydm" else "ymd"]
    is_nonmem = sheet.options.dialect == "nonmem" or name.casefold().endswith("drop")
    if named and (stem(name) != "date" or is_nonmem):
        return [named]
    if fields[1].str.isalpha().any():
        return ["dmy"]
    return ["mdy", "dmy", "ymd"]


def _days(fields: pd.DataFrame, order: str) -> np.ndarray:
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    number = {name: str(n) for n, name in enumerate(_MONTHS, 1)}
    month = month.str[:3].replace(number)
    century = np.where(pd.to_numeric(year, errors="coerce") < 69, "20", "19")
    year = year.mask(year.str.len() <= 2, century + year.str.zfill(2))
    dates = pd.to_datetime(year + "-" + month + "-" + day, format="%Y-%m-%d", errors="coerce")
    return (dates.to_numpy(dtype="datetime64[D]") - np.datetime64(0, "D")) / np.timedelta64(1, "D")
