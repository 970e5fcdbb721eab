"""Plain values, arrays and tables as JSON and bytes, with their types kept."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from jaxnlme._data import Rows
from jaxnlme._data.report import Report
from jaxnlme._likelihood import LogLikelihood

# The only classes that a file can name.
_CLASSES: dict[str, Any] = {"Rows": Rows, "Report": Report, "LogLikelihood": LogLikelihood}
_PLAIN_KINDS = "biufmM"


def contents(instance: Any, without: tuple[str, ...] = ()) -> dict[str, Any]:
    """A dataclass's fields, under names that do not say which of them are private."""
    names = [field.name for field in fields(instance) if field.init]
    return {n.lstrip("_"): getattr(instance, n) for n in names if n.lstrip("_") not in without}


def rebuilt(kind: Any, values: Mapping[str, Any]) -> Any:
    """The inverse of `contents`. A field that is newer than the file takes its default."""
    names = [field.name for field in fields(kind) if field.init]
    return kind(**{name: values[name.lstrip("_")] for name in names if name.lstrip("_") in values})


class Packer:
    """Turns values into JSON. Their arrays gather in `arrays`, to be laid end to end."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.size = 0

    def pack(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.pack(each) for each in value]
        if isinstance(value, tuple):
            return {"tuple": self.pack(list(value))}
        if isinstance(value, Mapping):
            return {"dict": [self.pack([key, each]) for key, each in value.items()]}
        if _CLASSES.get(type(value).__name__) is type(value):
            return {"object": [type(value).__name__, self.pack(contents(value))]}
        if isinstance(value, np.ndarray) and value.dtype.kind in _PLAIN_KINDS:
            return {"array": self._array(value)}
        kind, parts = _taken_apart(value)
        return {kind: self.pack(parts)}

    def _array(self, value: np.ndarray) -> list[Any]:
        array = value.astype(value.dtype.newbyteorder("<"), order="C", copy=False)
        self.arrays.append(array.reshape(-1).view(np.uint8))
        self.size += array.nbytes
        return [array.dtype.str, list(array.shape), self.size - array.nbytes]


def _taken_apart(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, pd.DataFrame):
        columns = [_values(value.iloc[:, place]) for place in range(value.shape[1])]
        return "table", [columns, value.index, value.columns]
    if isinstance(value, pd.Series):
        return "series", [_values(value), value.index, value.name]
    if isinstance(value, pd.RangeIndex):
        return "range", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.MultiIndex):
        return "levels", [value.get_level_values(level) for level in range(value.nlevels)]
    if isinstance(value, pd.Index):
        return "index", [_values(value), value.name]
    if isinstance(value, pd.Categorical):
        return "categories", [value.codes, value.categories, value.ordered]
    if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray) and value.ndim == 1:
        codes, distinct = pd.factorize(value)
        return "coded", [codes.astype(np.int32), distinct.tolist(), str(value.dtype)]
    raise TypeError(f"A {type(value).__name__} cannot be saved.")


def _values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def unpack(node: Any, memory: np.ndarray) -> Any:
    """The value that `Packer.pack` was given. `memory` holds the bytes of its arrays."""
    if isinstance(node, list):
        return [unpack(each, memory) for each in node]
    if not isinstance(node, dict):
        return node
    ((kind, parts),) = node.items()
    match kind, unpack(parts, memory):
        case "float", word:
            return float(word)
        case "tuple", items:
            return tuple(items)
        case "dict", pairs:
            return dict(pairs)
        case "object", [name, values]:
            return rebuilt(_CLASSES[name], values)
        case "array", [dtype, shape, start] if np.dtype(dtype).kind in _PLAIN_KINDS:
            return np.frombuffer(memory, dtype, math.prod(shape), start).reshape(shape).copy()
        case "table", [columns, index, names]:
            series = {n: pd.Series(c, index, dtype=c.dtype) for n, c in enumerate(columns)}
            return pd.DataFrame(series, index).set_axis(names, axis=1)
        case "series", [values, index, name]:
            return pd.Series(values, index, dtype=values.dtype, name=name)
        case "range", [start, stop, step, name]:
            return pd.RangeIndex(start, stop, step, name=name)
        case "levels", levels:
            return pd.MultiIndex.from_arrays(levels)
        case "index", [values, name]:
            return pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
        case "categories", [codes, categories, ordered]:
            return pd.Categorical.from_codes(codes, categories, ordered)
        case "coded", [codes, distinct, dtype]:
            choices = np.fromiter([*distinct, None], object)
            return choices[codes] if dtype == "object" else pd.array(choices, dtype).take(codes)
    raise ValueError(f"unknown kind of value {kind!r}")
