"""Derivatives in any mode for code that JAX can only differentiate forward, as adaptive loops."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree


def in_any_mode(compute: Callable[[], Any]) -> Any:
    """The result of `compute`, differentiable in the arrays that it closes over, to any order.

    Its Jacobian is found in forward mode, which suits a few parameters and many results. Applying
    a Jacobian is linear, so JAX can transpose it for reverse mode.
    """
    arrays, rest = eqx.partition(eqx.filter_closure_convert(compute), eqx.is_array)
    leaves, skeleton = jax.tree.flatten(arrays)
    return _by_jacobian(
        lambda *leaves: eqx.combine(jax.tree.unflatten(skeleton, leaves), rest)(), *leaves
    )


def _by_jacobian(function: Callable[..., Any], *arguments: Any) -> Any:
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = {
            place: tangent
            for place, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }

        def with_jacobian(*primals: Any) -> tuple[Any, Any]:
            flat, unravel = ravel_pytree({place: primals[place] for place in moving})

            def twice(flat: jax.Array) -> tuple[Any, Any]:
                result = function(*(dict(enumerate(primals)) | unravel(flat)).values())
                return result, result

            return jax.jacfwd(twice, has_aux=True)(flat)

        jacobians, result = _by_jacobian(with_jacobian, *primals)
        direction = ravel_pytree(moving)[0]
        return result, jax.tree.map(
            lambda jacobian: jnp.sum(jacobian * direction.astype(jacobian.dtype), -1), jacobians
        )

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*arguments)
