"""The mode of a target, by any Optax optimiser, and the Gaussian that its curvature gives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxnlme_kernels._base import choose
from jaxnlme_kernels._gaussian import Gaussian
from jaxnlme_kernels._linalg import diagonal, dot, factor_of_inverse, solve, times
from jaxnlme_kernels._target import Target
from jaxnlme_kernels._varying import varying_like


class Mode(NamedTuple):
    """The best point that a search found, in JAX or NumPy arrays."""

    laplace: Gaussian  # at that point, with the inverse of the curvature as its covariance
    logdensity: Any
    converged: Any
    repaired: Any  # the curvature was not positive definite, and was changed
    steps: Any

    @property
    def log_mass(self) -> Array:
        """Laplace's approximation to the log of the target's integral."""
        return self.logdensity - self.laplace.log_peak


class GaussNewtonState(NamedTuple):
    position: Array  # the best so far
    value: Array
    gradient: Array
    curvature: Array
    damping: Array


def gauss_newton() -> optax.GradientTransformationExtraArgs:
    """Damped Gauss-Newton (Levenberg-Marquardt) steps, as an Optax transformation.

    Besides the gradient of the loss, its `update` takes the loss as `value`, a (p, p) `curvature`,
    and `metric`, a positive definite (p, p) matrix in which a step of length 1 is a long one. It
    needs no line search: a step that made things worse is taken back in the next.
    """

    def init(params: Any) -> GaussNewtonState:
        nothing = jnp.zeros((len(params), len(params)), params.dtype)
        worst, damping = jnp.array([jnp.inf, 1e-2], params.dtype)
        return GaussNewtonState(params, worst, jnp.zeros_like(params), nothing, damping)

    def update(
        updates: Any, state: Any, params: Any = None, **extra: Any
    ) -> tuple[Array, GaussNewtonState]:
        value, curvature, metric = extra["value"], extra["curvature"], extra["metric"]
        better = _no_worse(value, state.value) & jnp.isfinite(dot(updates, diagonal(curvature)))
        curvature = _secant(curvature, params - state.position, updates - state.gradient)
        here = GaussNewtonState(params, value, updates, curvature, state.damping / 8)
        back = state._replace(damping=jnp.maximum(8 * state.damping, 0.1))
        state = choose(better, here, back)

        scale = jnp.maximum(diagonal(state.curvature), diagonal(metric))
        damped = state.curvature + jnp.eye(len(scale), dtype=scale.dtype) * (state.damping * scale)
        step = -solve(damped, state.gradient, diagonal(metric))
        # Far from the mode a full step can land where the model is flat, and never come back.
        longest = jnp.maximum(2, jnp.sqrt(dot(state.position, times(metric, state.position))) / 2)
        length = jnp.sqrt(dot(step, times(metric, step)))
        return state.position + step * jnp.minimum(1, longest / length) - params, state

    return optax.GradientTransformationExtraArgs(init, update)


def _secant(curvature: Array, step: Array, change: Array) -> Array:
    """Correct the curvature along a short last step, by what the gradient did (BFGS).

    The expected information alone converges slowly where the residuals are large.
    """
    pushed = times(curvature, step)
    expected, seen = dot(step, pushed), dot(step, change)
    usable = (expected > 0) & (expected < 1) & (seen > 0.05 * expected) & (seen < 20 * expected)
    correction = change[:, None] * (change / seen) - pushed[:, None] * (pushed / expected)
    return jnp.where(usable, curvature + correction, curvature)


class _Search(NamedTuple):
    offset: Array  # from the reference's mean
    optimizer: Any
    best: tuple[Array, Array, Array]  # its offset, log-density and curvature
    converged: Array
    steps: Array


def find_mode(
    target: Target,
    start: Array,
    optimizer: optax.GradientTransformation | None = None,
    *,
    max_steps: Array | int = 100,
    tolerance: Array | float = 1e-6,
) -> Mode:
    """Climb from `start` (p,) until the mode is within `tolerance` of its own SDs."""
    stepper = optax.with_extra_args_support(optimizer or gauss_newton())
    reference = target.reference
    metric = reference.precision
    eps = jnp.finfo(start.dtype).eps

    # Optax's line searches hand every extra argument on to the loss.
    def loss(offset: Array, curvature: Any = None, metric: Any = None) -> Array:
        return -target.logdensity(reference.mean + offset)

    def step(search: _Search) -> _Search:
        value, gradient, curvature = target.quadratic(reference.mean + search.offset)
        squared_distance = dot(gradient, solve(curvature, gradient, diagonal(metric)))
        # Closer than this, rounding hides whether a step has climbed.
        blur = 8 * eps * (1 + jnp.abs(value))
        converged = (squared_distance < jnp.maximum(tolerance**2, blur)) & (
            value > search.best[1] - 0.01
        )
        better = converged | _no_worse(-value, -search.best[1])
        updates, state = stepper.update(
            -gradient,
            search.optimizer,
            search.offset,
            value=-value,
            grad=-gradient,
            value_fn=loss,
            curvature=curvature,
            metric=metric,
        )
        best = choose(better, (search.offset, value, curvature), search.best)
        return _Search(search.offset + updates, state, best, converged, search.steps + 1)

    offset = start - reference.mean
    nothing = (offset, jnp.array(-jnp.inf, start.dtype), jnp.full_like(metric, jnp.nan))
    first = _Search(offset, stepper.init(offset), nothing, jnp.array(False), jnp.int32(0))
    search = lax.while_loop(
        lambda search: ~search.converged & (search.steps < max_steps),
        step,
        varying_like(first, offset),
    )
    offset, value, curvature = search.best
    laplace, repaired = gaussian_at(reference.mean + offset, curvature, reference)
    return Mode(laplace, value, search.converged, repaired, search.steps)


def gaussian_at(position: Array, curvature: Array, reference: Gaussian) -> tuple[Gaussian, Array]:
    """The Gaussian with this curvature, and whether it needed repair. It is never NaN."""
    factor, repaired = factor_of_inverse(curvature, diagonal(reference.precision))
    usable = _is_finite(curvature, factor)
    return Gaussian(position, jnp.where(usable, factor, reference.factor)), repaired | ~usable


def _no_worse(loss: Array, best: Array) -> Array:
    return jnp.isfinite(loss) & (loss <= best + 2 * jnp.finfo(loss.dtype).eps * jnp.abs(loss))


def _is_finite(*arrays: Array) -> Array:
    return jnp.isfinite(sum(array.sum() for array in arrays))
