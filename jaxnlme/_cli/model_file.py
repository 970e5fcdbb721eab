"""Loading a model from a user's Python file."""

from __future__ import annotations

import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from jaxnlme._errors import DataError, ModelError

if TYPE_CHECKING:
    from jaxnlme._model import Model


def load_model(path: str) -> Model:
    """Run the file, and take its variable `model`. It may import the files beside it."""
    from jaxnlme._model import Model

    if not Path(path).is_file():
        raise ModelError(f"There is no model file {path}. Give a Python file that defines `model`.")
    if Path(path).suffix.lower() != ".py":
        raise ModelError(f"{path} is not a .py file. The model comes first, and then the data.")
    sys.path.append(str(Path(path).resolve().parent))
    with blaming(path):
        found = runpy.run_path(path, run_name="jaxnlme_model").get("model")
    if not isinstance(found, Model):
        what = "nothing" if found is None else f"a {type(found).__name__}"
        raise ModelError(
            f"{path} must define `model = jaxnlme.Model(...)`; `model` is {what} there."
        )
    return found


@contextmanager
def blaming(path: str) -> Iterator[None]:
    """Report an error in the user's own code by its line, with no traceback.

    The model's functions first run when a command computes, so that belongs inside too.
    """
    try:
        yield
    except SyntaxError as error:
        raise ModelError(f"{error.filename}, line {error.lineno}: {error.msg}") from None
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == path]
        if not lines:
            raise
        kind = "" if isinstance(error, DataError | ModelError) else f"{type(error).__name__}: "
        raise ModelError(f"{path}, line {lines[-1]}: {kind}{error}") from None
