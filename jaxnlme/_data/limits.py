"""Sizes past which a table is refused at once. Each is far above what a real study needs."""

from jaxnlme._data.report import Report

FILE_BYTES = 4 * 2**30
WORKBOOK_BYTES = 256 * 2**20
WORKBOOK_CELLS = 20_000_000
COLUMNS = 5_000
CELLS = 500_000_000
IMPLIED_DOSES_OF_SUBJECT = 100_000
IMPLIED_DOSES = 1_000_000_000


def check_size(rows: int, columns: int, report: Report) -> None:
    if columns > COLUMNS:
        report.refuse(
            f"it has {columns:,} columns, and the limit is {COLUMNS:,}. Keep those that"
            " the model needs, with a row for each dose or observation."
        )
    if rows * columns > CELLS:
        report.refuse(
            f"it has {rows * columns:,} cells, and the limit is {CELLS:,}. Split it by"
            " subject, or keep only the columns that the model needs."
        )
