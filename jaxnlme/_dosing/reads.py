"""Which arguments each result of a user's function depends on, found without computing it."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxnlme._by_name import call, name_of
from jaxnlme._errors import ModelError


def dependencies(
    function: Callable[..., Any], names: Collection[str], example: str
) -> dict[str, Any]:
    """The dict that the function returns, with the set of names that it reads for each number.

    Args:
        names: All that its arguments can be filled from.
        example: What it might return, for the message if that is not a dict of single numbers.
    """
    names = list(names)
    skeleton: dict[str, Any] = {}

    def flat(*values: Any) -> list[Any]:
        result = call(function, dict(zip(names, values, strict=True)))
        if not isinstance(result, Mapping):
            raise ModelError(
                f"{name_of(function)}() must return a dict, such as {example}, but returns "
                f"{'None' if result is None else 'something else'}."
            )
        numbers: list[Any] = []

        def enter(name: str, value: Any) -> int:
            scalar = isinstance(value, int | float) or getattr(value, "shape", None) == ()
            if not scalar:
                raise ModelError(f"{name_of(function)}() must give one number for {name!r}.")
            numbers.append(value)
            return len(numbers) - 1

        for name, value in result.items():
            nested = isinstance(value, Mapping)
            skeleton[name] = (
                {key: enter(name, each) for key, each in value.items()}
                if nested
                else enter(name, value)
            )
        return numbers

    program = jax.make_jaxpr(flat)(*[np.float32(1)] * len(names)).jaxpr
    reads = {variable: {name} for variable, name in zip(program.invars, names, strict=True)}

    def of(*variables: Any) -> set[str]:
        return {n for v in variables if not isinstance(v, Literal) for n in reads.get(v, ())}

    for equation in program.eqns:
        reads |= dict.fromkeys(equation.outvars, of(*equation.invars))
    return {
        name: {key: of(program.outvars[each]) for key, each in place.items()}
        if isinstance(place, dict)
        else of(program.outvars[place])
        for name, place in skeleton.items()
    }


def all_of(found: Any) -> set[str]:
    """Every name in a part of what `dependencies` returns."""
    if isinstance(found, Mapping):
        return set().union(*map(all_of, found.values()))
    return set(found)
