"""The mode of a target, by any Optax optimiser, and the Gaussian that its curvature gives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxnlme_kernels._base import choose
from jaxnlme_kernels._gaussian import Gaussian
from jaxnlme_kernels._linalg import dot, factor_of_inverse, times
from jaxnlme_kernels._target import Quadratic, Target


class Mode(NamedTuple):
    """The best point that a search found."""

    laplace: Gaussian  # at that point, with the inverse of the curvature as its covariance
    logdensity: Array
    converged: Array
    repaired: Array  # the curvature was not positive definite, and was changed
    steps: Array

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
        better = _no_worse(value, state.value) & _is_finite(updates, curvature)
        curvature = _secant(curvature, params - state.position, updates - state.gradient)
        here = GaussNewtonState(params, value, updates, curvature, state.damping / 8)
        back = state._replace(damping=jnp.maximum(8 * state.damping, 0.1))
        state = choose(better, here, back)

        scale = jnp.maximum(jnp.diagonal(state.curvature), jnp.diagonal(metric))
        damped = state.curvature + jnp.diag(state.damping * scale)
        factor, _ = factor_of_inverse(damped, jnp.diagonal(metric))
        step = -times(factor, times(factor.T, state.gradient), lower=True)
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
    position: Array
    optimizer: Any
    best: Mode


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

    # The optimiser works around the reference's mean, so that its distances have a meaning.
    # Optax's line searches hand every extra argument on to the loss.
    def loss(offset: Array, curvature: Any = None, metric: Any = None) -> Array:
        return -target.logdensity(reference.mean + offset)

    def step(search: _Search) -> _Search:
        position = reference.mean + search.position
        here = target.quadratic(position)
        laplace, repaired = gaussian_at(position, here, reference)
        distance = jnp.sqrt(dot(*[times(laplace.factor.T, here.gradient)] * 2))
        # Closer than this, rounding hides whether a step has climbed.
        blur = jnp.sqrt(8 * eps * (1 + jnp.abs(here.value)))
        converged = distance < jnp.maximum(tolerance, blur)
        steps = search.best.steps + 1
        better = _no_worse(-here.value, -search.best.logdensity) | (
            converged & (here.value > search.best.logdensity - 0.01)
        )
        best = choose(better, Mode(laplace, here.value, converged, repaired, steps), search.best)
        updates, state = stepper.update(
            -here.gradient,
            search.optimizer,
            search.position,
            value=-here.value,
            grad=-here.gradient,
            value_fn=loss,
            curvature=here.curvature,
            metric=metric,
        )
        return _Search(search.position + updates, state, best._replace(steps=steps))

    def unfinished(search: _Search) -> Array:
        return ~search.best.converged & (search.best.steps < max_steps)

    no, worst = jnp.array(False), jnp.array(-jnp.inf, start.dtype)
    nothing = Mode(Gaussian(start, reference.factor), worst, no, ~no, jnp.array(0, jnp.int32))
    offset = start - reference.mean
    return lax.while_loop(unfinished, step, _Search(offset, stepper.init(offset), nothing)).best


def gaussian_at(position: Array, here: Quadratic, reference: Gaussian) -> tuple[Gaussian, Array]:
    """The Gaussian with this curvature, and whether it needed repair. It is never NaN."""
    factor, repaired = factor_of_inverse(here.curvature, jnp.diagonal(reference.precision))
    usable = _is_finite(here.curvature, factor)
    return Gaussian(position, jnp.where(usable, factor, reference.factor)), repaired | ~usable


def _no_worse(loss: Array, best: Array) -> Array:
    return jnp.isfinite(loss) & (loss <= best + 2 * jnp.finfo(loss.dtype).eps * jnp.abs(loss))


def _is_finite(*arrays: Array) -> Array:
    return jnp.isfinite(sum(array.sum() for array in arrays))
