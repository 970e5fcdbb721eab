"""Find a text table's separator and header among its first lines."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass

import numpy as np

from jaxnlme._data import limits
from jaxnlme._data.options import MISSING, Options
from jaxnlme._data.records import Records
from jaxnlme._data.report import Report
from jaxnlme._data.roles import role_of

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}

_HEAD = 200
_LONGEST_LINE = 1_000_000
_NUMBER = re.compile(r"[<>+-]?[.,]?\d[\d.,:/-]*([ed][+-]?\d+)?", re.IGNORECASE)
_WORD = re.compile(r"\w")
_UNIT = re.compile(
    r"[(\[].+[)\]]|\w*[a-zµ1]/[a-z].*|[nuµμmk]?g|[md]?l|[numµμ]?mol|iu|%|[cm]m"
    r"|h|hrs?|hours?|mins?|minutes?|s|sec|d|days?|weeks?|months?|y|yrs?|years?|units?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    separator: str
    header: list[str]
    first: int
    """The first record that can hold data."""


def find_layout(records: Records, comments: np.ndarray, options: Options, report: Report) -> Layout:
    """Choose the separator and header under which the file looks most like a study."""
    texts = _head(records, comments, report)
    declared = re.fullmatch(r'"?sep=([,;\t|])"?\W*', next(iter(texts.values())))
    stated = options.separator or (declared[1] if declared else None)
    readings = {
        separator: {record: _split(text, separator) for record, text in texts.items()}
        for separator in ([stated] if stated else SEPARATORS)
    }
    choose = _with_given_names if options.names else _with_header
    layout = choose(readings, comments, options, report)
    above = [record for record in texts if record < layout.first]
    rows = readings[layout.separator]
    if report.unit == "line":
        report.form.append(f"separated by {SEPARATORS[layout.separator]}")
    if options.names:
        report.form.append("columns named by names=")
    else:
        report.form.append(f"header on {report.at(records.lines[above.pop()])}")
        width = len(layout.header)
        strays = [r for r in above if not comments[r] and _is_data(rows[r], width)]
        report.problem(
            records.lines[strays], "data stand above the header. Move the header to the top."
        )
    report.leave_out(records.lines[above], "above the table")
    below = [record for record in texts if record >= layout.first and not comments[record]]
    if len(below) > 1 and _is_units(rows[below[0]]) and _numbers(rows[below[1]]):
        report.leave_out(records.lines[below[:1]], "units")
        return Layout(layout.separator, layout.header, below[0] + 1)
    return layout


def _head(records: Records, comments: np.ndarray, report: Report) -> dict[int, str]:
    """The first records that hold anything, by their position."""
    texts: dict[int, str] = {}
    plain = numeric = 0
    for record in range(min(len(records), 50 * _HEAD)):
        if records.edges[record + 1] - records.edges[record] > _LONGEST_LINE:
            report.refuse(
                f"line {records.lines[record]} is longer than {_LONGEST_LINE:,} bytes. A table has"
                f" a line for each dose or observation, and at most {limits.COLUMNS:,} columns."
            )
        text = records.text(record)
        if text.strip(',;|\t "'):
            texts[record] = text
            plain += not comments[record]
            numeric += not comments[record] and not re.search("[A-Za-z]{3}", text)
            if plain == _HEAD or numeric == 30:
                break
    if not texts:
        report.refuse("the file is empty.")
    return texts


def _split(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = text.replace("\t", " ").strip()
    try:
        fields = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        fields = text.split(separator)
    return [field.strip() for field in fields]


def _numbers(fields: list[str]) -> int:
    return sum(_NUMBER.fullmatch(field) is not None for field in fields)


def _is_data(fields: list[str], width: int) -> bool:
    return len(fields) == width and _numbers(fields) >= max(2, width / 2)


def _is_units(fields: list[str]) -> bool:
    return not _numbers(fields) and any(_UNIT.fullmatch(field) for field in fields)


def _filled(fields: list[str]) -> int:
    """The number of fields up to the last one that holds anything."""
    return next((n for n in range(len(fields), 0, -1) if fields[n - 1]), 0)


def _uncommented(fields: list[str], separator: str) -> list[str]:
    """A header such as ``#ID`` or ``# ID TIME DV`` without its mark."""
    first = fields[0].lstrip("#@ ")
    return fields[1:] if separator == " " and not first else [first, *fields[1:]]


def _with_header(
    readings: dict[str, dict[int, list[str]]],
    comments: np.ndarray,
    options: Options,
    report: Report,
) -> Layout:
    given = {name.strip().casefold() for name in options.columns.values()}
    best: tuple[tuple[float, ...], Layout] | None = None
    for separator, rows in readings.items():
        data = [r for r, fields in rows.items() if not comments[r] and _numbers(fields)]
        shapes = np.array([(r, _filled(rows[r]), len(rows[r])) for r in data]).reshape(-1, 3)
        for record, fields in rows.items():
            names = _uncommented(fields, separator) if comments[record] else fields
            known = sum(name.casefold() in given or bool(role_of(name)) for name in names)
            if known < 2 and (_numbers(names) or (comments[record] and not known)):
                continue
            _, filled, width = shapes[shapes[:, 0] > record].T
            fits = (filled <= len(names) + 1) & (width >= _filled(names)) & (width > 1)
            fitting = len(names) > 1 and 2 * fits.sum() >= max(len(fits), 1)
            # A line of words among the data is a row of them, whatever the words are.
            late = len(fits) < len(shapes) and known < 2 and (shapes[:, 0] < record).sum() > 8
            rank = (
                bool(known and fitting and not late),
                bool(known > 1 and not comments[record]),
                known,
                fitting,
                not comments[record],
                sum(map(bool, map(_WORD.search, names))) if fitting or separator != " " else 0,
            )
            if best is None or rank > best[0]:
                best = rank, Layout(separator, names, record + 1)
    if best is None or not (best[0][2] or _starts_table(best[1], readings)):
        report.refuse(
            "no line is a header. Name the columns in their order, as in"
            " names=['ID', 'TIME', 'AMT', 'DV']."
        )
    return best[1]


def _starts_table(layout: Layout, readings: dict[str, dict[int, list[str]]]) -> bool:
    """Whether a line of unknown names has no data above it and is as wide as what follows."""
    rows, width = readings[layout.separator], len(layout.header)
    if any(_is_data(fields, width) for record, fields in rows.items() if record < layout.first):
        return False
    return width > 1


def _with_given_names(
    readings: dict[str, dict[int, list[str]]],
    comments: np.ndarray,
    options: Options,
    report: Report,
) -> Layout:
    width = len(options.names)

    def rank(separator: str) -> tuple[int, int]:
        rows = [fields for record, fields in readings[separator].items() if not comments[record]]
        fitting = sum(_filled(fields) <= width <= len(fields) for fields in rows)
        return fitting, sum(_numbers(fields) for fields in rows if len(fields) > 1)

    separator = max(readings, key=rank)
    for record, fields in readings[separator].items():
        words = sum(field not in MISSING for field in fields) - _numbers(fields)
        is_title = words > 0 and (not _numbers(fields) or 2 * _filled(fields) <= width)
        if not comments[record] and not is_title:
            return Layout(separator, options.names, record)
    return Layout(separator, options.names, 0)
