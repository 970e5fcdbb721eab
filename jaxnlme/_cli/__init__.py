"""The command line. Its modules import JAX and pandas only when a command runs."""

from __future__ import annotations

import argparse
import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxnlme import __version__
from jaxnlme._cli import check, demo, fit, sample
from jaxnlme._cli.reader_flags import as_flags
from jaxnlme._errors import DataError, ModelError


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="jaxnlme", description="Fast, checked inference for nonlinear mixed effects models."
    )
    parser.add_argument("--version", action="version", version=f"jaxnlme {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (demo, check, sample, fit):
        command.add_parser(commands)
    args = parser.parse_args(arguments)
    if arguments is None:
        # The process is ours. Importing and tracing make many lasting objects and little garbage.
        gc.set_threshold(200_000, 50, 50)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return args.run(args)
    except (DataError, ModelError, OSError) as error:
        print(f"jaxnlme: error: {as_flags(str(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxnlme: interrupted", file=sys.stderr)
        return 130


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jaxnlme: warning: {as_flags(str(message))}", file=sys.stderr)
