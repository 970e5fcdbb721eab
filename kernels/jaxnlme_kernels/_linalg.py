"""Linear algebra for many small matrices. Each function is for one item; `vmap` batches it.

Small sizes are written out in scalars. Under `vmap` these become elementwise operations
across the batch, which are several times faster than a LAPACK call or a product for each item.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

SMALL = 6


def matmul(a: Array, b: Array) -> Array:
    """``a @ b`` for vectors and matrices. A small one is a plain sum, with no call to a library."""
    if a.size * math.prod(b.shape[1:]) > 1 << 15:
        return _product(a, b)
    return (a * b if b.ndim == 1 else a[..., None, :] * b.T).sum(axis=-1)


def _product(a: Array, b: Array) -> Array:
    """Accelerators multiply float32 matrices at reduced precision unless told otherwise."""
    return jnp.tensordot(a, b, axes=1, precision="highest")


def times(matrix: Array, x: Array) -> Array:
    """``matrix @ x`` for x of shape (p, ...)."""
    if not 0 < len(x) <= SMALL:
        return _product(matrix, x)
    return total([as_column(matrix[:, j], x) * x[j] for j in range(len(x))])


def as_column(vector: Array, like: Array) -> Array:
    """(p,) shaped to broadcast against (p, ...)."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - 1))


def total(terms: list[Array]) -> Array:
    return sum(terms[1:], start=terms[0])


def dot(a: Array, b: Array) -> Array:
    """The sum of products over the first axis of two (p, ...) arrays."""
    if not 0 < len(a) <= SMALL:
        return (a * b).sum(axis=0)
    return total([a[i] * b[i] for i in range(len(a))])


def diagonal(matrix: Array) -> Array:
    """As a masked sum, which fuses with its neighbours; `jnp.diagonal` is a gather."""
    return dot(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), jnp.ones_like(matrix))


def weighted_outer(rows: Array, weights: Array) -> Array:
    """``rows @ diag(weights) @ rows.T`` for rows of shape (p, n)."""
    p = len(rows)
    if not 0 < p <= SMALL:
        return _product(rows * weights, rows.T)
    sums = {(i, j): (rows[i] * weights * rows[j]).sum() for i in range(p) for j in range(i + 1)}
    return _matrix([[sums[max(i, j), min(i, j)] for j in range(p)] for i in range(p)])


def _repaired(pivot: Array, fallback: Array) -> tuple[Array, Array]:
    """A pivot that is not clearly positive becomes its size or `fallback`, whichever is larger."""
    bad = ~(pivot > 1e-6 * fallback)
    return jnp.where(bad, jnp.maximum(jnp.abs(pivot), fallback), pivot), bad


def _small_cholesky(matrix: Array, fallback: Array) -> tuple[list[list[Array]], Array]:
    p = len(matrix)
    factor = [[jnp.zeros((), matrix.dtype)] * p for _ in range(p)]
    repaired = jnp.zeros((), bool)
    for j in range(p):
        for i in range(j, p):
            rest = total([matrix[i, j], *(-factor[i][k] * factor[j][k] for k in range(j))])
            if i == j:
                rest, bad = _repaired(rest, fallback[j])
                repaired, scale = repaired | bad, lax.rsqrt(rest)
            factor[i][j] = rest * scale
    return factor, repaired


def _small_inverse(factor: Any) -> Array:
    p = len(factor)
    inverse = [[jnp.zeros_like(factor[0][0])] * p for _ in range(p)]
    for i in range(p):
        inverse[i][i] = 1 / factor[i][i]
        for j in range(i):
            terms = [factor[i][k] * inverse[k][j] for k in range(j, i)]
            inverse[i][j] = -inverse[i][i] * total(terms)
    return _matrix(inverse)


def _matrix(entries: list[list[Array]]) -> Array:
    return jnp.stack([entry for row in entries for entry in row]).reshape(len(entries), -1)


def repaired_cholesky(matrix: Array, fallback: Array) -> tuple[Array, Array]:
    """A lower Cholesky factor, and whether a pivot had to be replaced with `fallback` (p,)."""
    p = len(matrix)
    if p == 0:
        return matrix, jnp.zeros((), bool)
    if p <= SMALL:
        factor, repaired = _small_cholesky(matrix, fallback)
        return _matrix(factor), repaired

    def eliminate(rest: Array, j: Any) -> tuple[Array, Any]:
        pivot, bad = _repaired(rest[j, j], fallback[j])
        index = jnp.arange(p)
        column = jnp.where(index > j, rest[j], jnp.where(index == j, pivot, 0)) * lax.rsqrt(pivot)
        return rest - column[:, None] * column, (column, bad)

    _, (columns, bad) = lax.scan(eliminate, matrix, jnp.arange(p))
    return columns.T, bad.any()


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, or NaN if the matrix is not positive definite."""
    factor, repaired = repaired_cholesky(matrix, jnp.zeros(len(matrix), matrix.dtype))
    return jnp.where(repaired, jnp.nan, factor)


def invert_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    p = len(factor)
    if p <= SMALL:
        return _small_inverse([[factor[i, j] for j in range(p)] for i in range(p)]) if p else factor
    return solve_triangular(factor, jnp.eye(p, dtype=factor.dtype), lower=True)


def factor_of_inverse(precision: Array, fallback: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor of a matrix's inverse, repaired as in `repaired_cholesky`."""
    # Factoring in reverse order gives precision = U U' with U upper, so inv(U') is the factor.
    if 0 < len(precision) <= SMALL:
        entries, repaired = _small_cholesky(precision[::-1, ::-1], fallback[::-1])
        return _small_inverse([row[::-1] for row in zip(*entries, strict=True)][::-1]), repaired
    reverse, repaired = repaired_cholesky(precision[::-1, ::-1], fallback[::-1])
    return invert_lower(reverse[::-1, ::-1].T), repaired


def solve(matrix: Array, vector: Array, fallback: Array) -> Array:
    """``inv(matrix) @ vector`` for a symmetric matrix, repaired as in `repaired_cholesky`."""
    p = len(vector)
    if p == 0:
        return vector
    if p > SMALL:
        return cho_solve((repaired_cholesky(matrix, fallback)[0], True), vector)
    rows = [[*(matrix[i, j] for j in range(p)), vector[i]] for i in range(p)]
    for j in range(p):
        rows[j][j] = 1 / _repaired(rows[j][j], fallback[j])[0]
        for i in range(j + 1, p):
            for k in range(i, p + 1):
                rows[i][k] -= rows[j][i] * rows[j][j] * rows[j][k]
    x: dict[int, Array] = {}
    for j in reversed(range(p)):
        x[j] = total([rows[j][p], *(-rows[j][k] * x[k] for k in x)]) * rows[j][j]
    return jnp.stack([x[j] for j in range(p)])
