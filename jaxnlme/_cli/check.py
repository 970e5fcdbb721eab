"""``jaxnlme check``: show how a data file is read, or all that is wrong with it."""

from __future__ import annotations

import argparse
import sys
import warnings
from typing import Any

from jaxnlme._cli.reader_flags import add_reader_flags, as_flags, read_from_flags
from jaxnlme._errors import DataWarning


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "check",
        help="show how a data file is read, or all of its problems",
        description="Show how a data file is read: each column's role, the counts and the rows"
        " left out. If it has problems, list them all by line and exit with an error.",
    )
    parser.add_argument("data", metavar="DATA", help="separated text, .xlsx or Parquet")
    add_reader_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    with warnings.catch_warnings():
        # The printed form lists the warnings.
        warnings.simplefilter("ignore", DataWarning)
        text = as_flags(repr(read_from_flags(args.data, args)))
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, errors="backslashreplace").decode(encoding))
    return 0
