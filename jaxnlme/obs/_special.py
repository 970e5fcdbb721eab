"""Special functions that stay accurate, with two derivatives, far into their tails.

They run once for each record and each candidate. On a CPU, XLA vectorises `exp` and arithmetic,
but calls the C library one float64 at a time for `log` and `erfc`; so these use only the former.
"""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln

LOG_ROOT_2_PI = 0.5 * math.log(2 * math.pi)

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """From the constant term up."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _twice_atanh(s: Array) -> Array:
    """log((1 + s) / (1 - s)), to rounding for |s| up to 3 - sqrt(8)."""
    return s * _polynomial([2 / (2 * power + 1) for power in range(10)], s * s)


@jax.custom_jvp
def log(x: Array) -> Array:
    """As `jnp.log`. Subnormal numbers count as 0, as they do in all of XLA's CPU arithmetic."""
    if x.dtype != np.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, np.int64)
    # x = mantissa * 2**exponent, with the mantissa between sqrt(1/2) and sqrt(2).
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    value = exponent.astype(np.int32) * math.log(2) + _twice_atanh((mantissa - 1) / (mantissa + 1))
    value = jnp.where(x < np.inf, value, x)
    return jnp.where(x < np.finfo(np.float64).tiny, jnp.where(x < 0, np.nan, -np.inf), value)


@jax.custom_jvp
def _ratio(top: Array, bottom: Array) -> Array:
    """top / bottom. JAX's own derivative squares `bottom`, which a small one does not survive."""
    return top / bottom


@_ratio.defjvp
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = _ratio(*primals)
    return value, (tangents[0] - value * tangents[1]) / primals[1]


log.defjvps(lambda tangent, value, x: _ratio(tangent, x))


@jax.custom_jvp
def log_sigmoid(x: Array) -> Array:
    """log(1 / (1 + exp(-x)))."""
    small = jnp.exp(-jnp.abs(x))
    if x.dtype != np.float64:
        return jnp.minimum(x, 0) - jnp.log1p(small)
    halved = small > math.sqrt(2) - 1
    s = jnp.where(halved, small - 1, small) / (small + jnp.where(halved, 3.0, 2.0))
    return jnp.minimum(x, 0) - jnp.where(halved, math.log(2), 0.0) - _twice_atanh(s)


log_sigmoid.defjvps(lambda tangent, value, x: tangent * jax.nn.sigmoid(-x))


def log_one_minus_exp(x: Array) -> Array:
    """log(1 - exp(x)), for a negative x."""
    return log(-jnp.expm1(x))


def poisson_shortfall(count: Array, mean: Array) -> Array:
    """How far a count's Poisson log-density is below its peak, at mean = count.

    Written in the ratio of the two, so that large counts do not cancel in float32.
    """
    some = count > 0
    ratio = jnp.where(some, mean, 1) * (1 / jnp.where(some, count, 1))
    return jnp.where(some, count * (log(ratio) - (ratio - 1)), -mean)


def stirling_error(x: Array) -> Array:
    """log Gamma(x) less Stirling's approximation, which is all that large arguments differ in."""
    small, large = jnp.minimum(x, 12.5), jnp.maximum(x, 11.5)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - LOG_ROOT_2_PI
    series = _polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], (1 / large) ** 2)
    return jnp.where(x < 12, direct, series / large)


@cache
def _excess_coefficients(degree: int) -> list[float]:
    """Of (x + 4) * `_hazard_excess(x)`, as a polynomial in (x - 4) / (x + 4)."""

    def scaled(t: float) -> float:
        x = 4 * (1 + t) / (1 - t)
        if x < 1:
            hazard = 2 * math.exp(-x * x / 2 - LOG_ROOT_2_PI) / math.erfc(x / math.sqrt(2))
            return (x + 4) * (hazard - x)
        excess = 0.0
        for term in range(500, 0, -1):  # Laplace's continued fraction
            excess = term / (x + excess)
        return (x + 4) * excess

    series = np.polynomial.chebyshev.chebinterpolate(np.vectorize(scaled), degree)
    return np.polynomial.chebyshev.cheb2poly(series).tolist()


def _hazard_excess(x: Array) -> Array:
    """phi(x) / Phi(-x) - x for x >= 0, which is near 1 / x where that difference would cancel."""
    reciprocal = 1 / (x + 4)
    coefficients = _excess_coefficients(21 if x.dtype == np.float64 else 10)
    return reciprocal * _polynomial(coefficients, 1 - 8 * reciprocal)


def _normal_tail(z: Array) -> tuple[Array, Array, Array]:
    """At x = |z|: the excess of the hazard, the hazard, and the density."""
    x = jnp.abs(z)
    excess = _hazard_excess(x)
    return excess, x + excess, jnp.exp(-0.5 * x * x - LOG_ROOT_2_PI)


@jax.custom_jvp
def normal_log_cdf(z: Array) -> Array:
    """log Phi(z). The derivatives of JAX's `log_ndtr` cancel in float32 some 30 SDs out."""
    _, hazard, density = _normal_tail(z)
    logarithm = log(jnp.where(z < 0, hazard, 1 - density / hazard))
    return jnp.where(z < 0, -0.5 * z * z - LOG_ROOT_2_PI - logarithm, logarithm)


@jax.custom_jvp
def _normal_log_cdf_slope(z: Array) -> Array:
    _, hazard, density = _normal_tail(z)
    return jnp.where(z < 0, hazard, density / (1 - density / hazard))


normal_log_cdf.defjvps(lambda tangent, value, z: tangent * _normal_log_cdf_slope(z))


@_normal_log_cdf_slope.defjvp
def _normal_log_cdf_curvature(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,), (tangent,) = primals, tangents
    slope = _normal_log_cdf_slope(z)
    return slope, -slope * jnp.where(z < 0, _normal_tail(z)[0], z + slope) * tangent


def student_log_pdf(z: Array, df: Array) -> Array:
    half = df / 2
    constant = half * jnp.log1p(1 / df) - 0.5 + stirling_error(half + 0.5) - stirling_error(half)
    square = z * z * (1 / df)
    spread = log(1 + square) if z.dtype == np.float64 else jnp.log1p(square)
    return constant - LOG_ROOT_2_PI - (half + 0.5) * spread


def student_log_cdf(z: Array, df: Array) -> Array:
    """JAX's `betainc` has no derivative in `df`, and underflows in the tails."""
    return _student_tail(z, df)[0]


def _student_fraction(z: Array, df: Array) -> tuple[Array, Array]:
    """The log-CDF and its slope, by the continued fraction of the beta function (DLMF 8.17.22)."""
    square = z * z
    central = square < 6 * df / (df + 5)
    a, b = jnp.where(central, 0.5, df / 2), jnp.where(central, df / 2, 0.5)
    x = _ratio(jnp.where(central, square, df), df + square)

    def two_terms(rest: Array, m: Array) -> tuple[Array, None]:
        even = (m + 1) * (b - m - 1) / ((a + 2 * m + 1) * (a + 2 * m + 2)) * x
        odd = -(a + m) * (a + b + m) / ((a + 2 * m) * (a + 2 * m + 1)) * x
        return 1 + odd / (1 + even / rest), None

    fraction, _ = lax.scan(two_terms, jnp.ones_like(x), jnp.arange(30, -1, -1, dtype=x.dtype))
    log_pdf = student_log_pdf(z, df)
    middle = 0.5 + jnp.where(central, z, 0) * jnp.exp(log_pdf) / fraction
    mills = jnp.where(central, 0.1 * df, jnp.abs(z)) / (df * fraction)
    log_tail = log_pdf + log(mills)
    left = ~central & (z < 0)
    upper = jnp.where(central, middle, 1 - jnp.exp(log_tail))
    slope = jnp.where(left, 1 / mills, jnp.exp(log_pdf) / upper)
    return jnp.where(left, log_tail, log(upper)), slope


_student_tail = jax.custom_jvp(_student_fraction)


def _student_tail_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> Any:
    """Derivatives in z have a closed form, which compiles far faster than those of the loop."""
    (z, df), (dz, ddf) = primals, tangents
    value, slope = _student_tail(z, df)
    parts = []
    if not isinstance(dz, SymbolicZero):
        parts.append((slope * dz, -slope * ((df + 1) * z / (df + z * z) + slope) * dz))
    if not isinstance(ddf, SymbolicZero):
        parts.append(jax.jvp(lambda df: _student_fraction(z, df), (df,), (ddf,))[1])
    return (value, slope), jax.tree.map(lambda first, *rest: sum(rest, first), *parts)


_student_tail.defjvp(_student_tail_jvp, symbolic_zeros=True)
