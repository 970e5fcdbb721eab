"""The limits at which a study reports its continuous values."""

import numpy as np

from jaxnlme._data import Rows
from jaxnlme.obs._censoring import censor


def limits(rows: Rows, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(records, 1) each: where a new value would be censored from below and from above."""
    extremes = np.repeat([[-np.inf], [np.inf]], len(row), axis=1)
    low, high = censor(rows, row, extremes)[0]
    return low[:, None], high[:, None]
