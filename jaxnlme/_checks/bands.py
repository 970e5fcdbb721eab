"""The rows of a visual predictive check: a statistic of the data, and its simulated range."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

COLUMNS = [
    *("endpoint", "stratum", "statistic", "level", "x", "x_min", "x_max", "count"),
    *("observed", "lower", "median", "upper", "outside"),
]


def bands(
    labels: list[dict[str, Any]], observed: np.ndarray, simulated: np.ndarray, interval: float
) -> pd.DataFrame:
    """From a label for each statistic, its values in the data, and (statistics, copies)."""
    tail = (1 - interval) / 2
    # Outwards, so that a statistic with few possible values is not outside too often.
    lower = np.quantile(simulated, tail, axis=1, method="lower")
    upper = np.quantile(simulated, 1 - tail, axis=1, method="higher")
    rounding = 1e-9 * np.abs(observed)
    return pd.DataFrame(labels).assign(
        observed=observed,
        lower=lower,
        median=np.median(simulated, axis=1),
        upper=upper,
        outside=(observed < lower - rounding) | (observed > upper + rounding),
    )[COLUMNS]
