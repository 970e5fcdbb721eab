"""The public face of a study's data."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxnlme._data.rows import Rows
from jaxnlme._errors import DataError

_ROLES = {
    "id": ("#id", "subject", "usubjid"),
    "dv": ("y", "conc", "concentration", "obs", "out"),
    "amt": ("amount",),
    "tinf": ("dur",),
    "cmt": ("adm",),
    "dvid": ("ytype", "obsid", "outeq"),
} | dict.fromkeys(["time", "evid", "mdv", "rate", "ii", "addl", "ss", "cens", "limit", "occ"], ())


class Dataset:
    """A study's rows, checked and grouped by subject."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    @property
    def ids(self) -> pd.Index:
        return self._rows.ids

    @property
    def n_subjects(self) -> int:
        return len(self._rows.ids)

    @property
    def n_observations(self) -> int:
        return int(self._rows.observed.sum())

    @property
    def n_doses(self) -> int:
        return int(self._rows.table["evid"].isin([1, 4]).sum())

    def to_frame(self) -> pd.DataFrame:
        rows = self._rows
        frame = rows.table.copy()
        frame.insert(0, "id", rows.ids[rows.subject])
        return frame.take(np.argsort(rows.lines, kind="stable")).reset_index(drop=True)


DataLike: TypeAlias = Dataset | pd.DataFrame | str | os.PathLike[str]


def read_data(
    source: DataLike,
    *,
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    dialect: str | None = None,
) -> Dataset:
    """Read a long table with a row for each dose or observation."""
    if isinstance(source, Dataset):
        return source
    is_frame = isinstance(source, pd.DataFrame)
    frame = source if is_frame else pd.read_csv(source, na_values=["."])
    folded = {str(c).casefold(): c for c in frame if c not in ignore}
    own = {r: folded[n] for r, more in _ROLES.items() for n in (*more, r) if n in folded}
    own |= {role: folded[name.casefold()] for role, name in (columns or {}).items()}
    if "id" not in own:
        raise DataError("No column is the ID. Name it with columns={'id': ...}.")
    table = frame.drop(columns=[c for c in ignore if c.casefold() in _ROLES])
    table = table.rename(columns={name: role for role, name in own.items()})
    table = table.reset_index(drop=True)
    subject, ids = pd.factorize(table.pop("id"))
    for name in table:
        if name in ("amt", "rate", "tinf", "ii"):
            table[name] = table[name].fillna(0).astype(float)
        elif name in ("addl", "ss", "cmt", "cens", "mdv"):
            table[name] = table[name].fillna(0).astype(np.int32)
        elif name in ("time", "dv", "limit"):
            table[name] = table[name].astype(float)
        elif name == "dvid" or not pd.api.types.is_numeric_dtype(table[name]):
            table[name] = table[name].astype("category")
    if "evid" not in table:
        table["evid"] = table["amt"] > 0 if "amt" in table else 0
    table["evid"] = table["evid"].astype(np.int8)
    observed = table["evid"] == 0
    if "dv" in table:
        observed &= table["dv"].notna()
    if "mdv" in table:
        observed &= table["mdv"] == 0
    order = np.argsort(subject, kind="stable")
    table = table.take(order).reset_index(drop=True)
    rows = Rows(
        table=table,
        ids=pd.Index(ids, name="id"),
        starts=np.concatenate([[0], np.cumsum(np.bincount(subject))]),
        observed=observed.to_numpy()[order],
        reset=table["evid"].to_numpy() >= 3,
        lines=order + (0 if is_frame else 2),
        dialect=dialect,
        source="the DataFrame" if is_frame else os.path.basename(source),
        aliases={name: role for role, name in own.items() if role != "id"},
    )
    return Dataset(rows)


def as_rows(data: DataLike) -> Rows:
    """The rows of a `Dataset`, or of a table that is read with no options."""
    return read_data(data)._rows
