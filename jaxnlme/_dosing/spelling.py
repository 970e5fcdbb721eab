"""The short ways to write a function by name: as a name, a number, or a dict of them."""

import inspect
from collections.abc import Mapping
from typing import Any

import equinox as eqx

from jaxnlme._by_name import arguments_of, call
from jaxnlme._errors import ModelError


class _Spelled(eqx.Module):
    """`keys` is None for a single entry. An entry is a name, a number or a function by name."""

    keys: tuple[Any, ...] | None = eqx.field(static=True)
    entries: tuple[Any, ...]

    @property
    def __signature__(self) -> inspect.Signature:
        wanted = arguments_of(*filter(callable, self.entries))
        wanted |= {entry: True for entry in self.entries if isinstance(entry, str)}
        kind, empty = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.empty
        return inspect.Signature(
            [
                inspect.Parameter(name, kind, default=empty if required else None)
                for name, required in wanted.items()
            ]
        )

    def __call__(self, **inputs: Any) -> Any:
        def value(entry: Any) -> Any:
            if isinstance(entry, str):
                return inputs[entry]
            return call(entry, inputs) if callable(entry) else entry

        values = list(map(value, self.entries))
        return values[0] if self.keys is None else dict(zip(self.keys, values, strict=True))


def as_function(role: str, given: Any) -> Any:
    """A function by name, from any of its spellings. `role` names it in messages."""
    if given is None or callable(given):
        return given
    if isinstance(given, Mapping):
        return _Spelled(tuple(given), tuple(_entry(role, each) for each in given.values()))
    if isinstance(given, str):
        return _Spelled(None, (_entry(role, given),))
    raise ModelError(f"`{role}` must be a function, a name or a dict, not {given!r}.")


def _entry(role: str, given: Any) -> Any:
    if isinstance(given, str):
        if not given.isidentifier():
            raise ModelError(
                f"`{role}` holds {given!r}, which is not a name. Write a formula as a function, "
                "such as lambda central, V: central / V."
            )
        return given
    if callable(given) or isinstance(given, Mapping):
        return as_function(role, given)
    try:
        return float(given)
    except (TypeError, ValueError):
        raise ModelError(
            f"`{role}` holds {given!r}: give a number, a name or a function."
        ) from None
