"""Decorrelating each subject's observations."""

from collections.abc import Iterator

import numpy as np


def blocks(subject: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Each subject's records, in runs of at most `most`: arrays (runs, length) of positions."""
    place = np.arange(len(subject)) - np.searchsorted(subject, subject)
    first = np.flatnonzero(place % most == 0)
    lengths = np.diff(first, append=len(subject))
    for length in np.unique(lengths):
        alike = first[lengths == length]
        for part in np.array_split(alike, 1 + len(alike) * length**2 // 2**22):
            yield part[:, None] + np.arange(length)


def whitening(sd: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The symmetric inverse root of each covariance, as in NONMEM. It treats all records alike.

    It is the inverse of a Cholesky factor, turned by that factor's polar rotation. Unlike the
    covariance's own eigenvalues, that stays right where the SDs span many powers of ten.
    """
    factor = np.linalg.cholesky(correlation + 1e-11 * np.eye(sd.shape[-1]))
    left, _, right = np.linalg.svd(sd[..., None] * factor)
    return left @ right @ np.linalg.inv(factor) / sd[..., None, :]
