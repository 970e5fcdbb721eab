"""Linear algebra for many small matrices. Each function is for one item; `vmap` batches it.

Small sizes are written out in scalars. Under `vmap` these become elementwise operations across the
batch, which are several times faster than a LAPACK call or a matrix product for each item.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

_UNROLLED = 6


def matmul(a: Array, b: Array) -> Array:
    """Accelerators multiply float32 matrices at reduced precision unless told otherwise."""
    return jnp.tensordot(a, b, axes=1, precision="highest")


def times(matrix: Array, x: Array, *, lower: bool = False) -> Array:
    """``matrix @ x`` for x of shape (p, ...). With `lower`, the upper triangle is zero."""
    p = len(matrix)
    if not 0 < p <= _UNROLLED:
        return matmul(matrix, x)
    return jnp.stack(
        [total([matrix[i, j] * x[j] for j in range(i + 1 if lower else p)]) for i in range(p)]
    )


def total(terms: list[Array]) -> Array:
    return sum(terms[1:], start=terms[0])


def dot(a: Array, b: Array) -> Array:
    """The sum of products over the first axis of two (p, ...) arrays."""
    if not 0 < len(a) <= _UNROLLED:
        return (a * b).sum(axis=0)
    return total([a[i] * b[i] for i in range(len(a))])


def weighted_outer(rows: Array, weights: Array) -> Array:
    """``rows @ diag(weights) @ rows.T`` for rows of shape (p, n)."""
    if len(rows) > _UNROLLED:
        return matmul(rows * weights, rows.T)
    return ((rows * weights)[:, None] * rows[None]).sum(axis=-1)


def repaired_cholesky(matrix: Array, fallback: Array) -> tuple[Array, Array]:
    """A lower Cholesky factor, and whether the matrix had to be changed to have one.

    A pivot that is not clearly positive becomes its size or `fallback` (p,), whichever is larger.
    """
    p = len(matrix)

    def root(pivot: Array, fallback: Array) -> tuple[Array, Array]:
        bad = ~(pivot > 1e-6 * fallback)
        return jnp.sqrt(jnp.where(bad, jnp.maximum(jnp.abs(pivot), fallback), pivot)), bad

    repaired = jnp.zeros((), bool)
    if p == 0:
        return matrix, repaired
    if p > _UNROLLED:

        def column(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
            rest, repaired = state
            diagonal, bad = root(rest[j, j], fallback[j])
            index = jnp.arange(p)
            values = jnp.where(index > j, rest[j] / diagonal, jnp.where(index == j, diagonal, 0))
            return (rest - values[:, None] * values, repaired | bad), values

        (_, repaired), columns = lax.scan(column, (matrix, repaired), jnp.arange(p))
        return columns.T, repaired

    factor = [[jnp.zeros((), matrix.dtype)] * p for _ in range(p)]
    for j in range(p):
        for i in range(j, p):
            rest = total([matrix[i, j], *(-factor[i][k] * factor[j][k] for k in range(j))])
            if i == j:
                factor[j][j], bad = root(rest, fallback[j])
                repaired |= bad
            else:
                factor[i][j] = rest / factor[j][j]
    return jnp.array(factor), repaired


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, or NaN if the matrix is not positive definite."""
    factor, repaired = repaired_cholesky(matrix, jnp.zeros(len(matrix), matrix.dtype))
    return jnp.where(repaired, jnp.nan, factor)


def invert_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    p = len(factor)
    if not 0 < p <= _UNROLLED:
        return solve_triangular(factor, jnp.eye(p, dtype=factor.dtype), lower=True)
    inverse = [[jnp.zeros((), factor.dtype)] * p for _ in range(p)]
    for i in range(p):
        inverse[i][i] = 1 / factor[i, i]
        for j in range(i):
            inverse[i][j] = -inverse[i][i] * total(
                [factor[i, k] * inverse[k][j] for k in range(j, i)]
            )
    return jnp.array(inverse)


def factor_of_inverse(precision: Array, fallback: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor of a matrix's inverse, repaired as in `repaired_cholesky`."""
    # Factoring in reverse order gives precision = U U' with U upper, so inv(U') is the factor.
    reverse, repaired = repaired_cholesky(precision[::-1, ::-1], fallback[::-1])
    return invert_lower(reverse[::-1, ::-1].T), repaired
