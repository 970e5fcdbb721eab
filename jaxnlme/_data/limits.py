"""Sizes past which a table is refused at once. Each is far above what a real study needs."""

FILE_BYTES = 4 * 2**30
WORKBOOK_BYTES = 256 * 2**20
WORKBOOK_CELLS = 20_000_000
COLUMNS = 5_000
CELLS = 500_000_000
IMPLIED_DOSES_OF_SUBJECT = 100_000
IMPLIED_DOSES = 1_000_000_000
