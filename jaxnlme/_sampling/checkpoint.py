"""A folder that keeps the finished subjects of a run, so that the run can be taken up again.

`run.json` says what the run is. `draws.npy` is (subjects, p, chains, draws). Each `part-*.npz`
lists subjects whose draws are safely in that file, with their diagnostics.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import shutil
import threading
import time
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from jaxnlme import _devices
from jaxnlme._atomic import replacing
from jaxnlme._density import data_log_density
from jaxnlme._errors import DataError
from jaxnlme._study import Study

_FORMAT = 1
_SECONDS_BETWEEN_PARTS = 2.0

Info = dict[str, np.ndarray]


def fingerprint(study: Study, request: tuple[Any, ...]) -> dict[str, str]:
    """Digests of all that decides the draws."""
    design = study.design
    group = design.groups[0]
    batch = design.batch(group.subjects[:1], group.lengths, study.dtype)
    eta = np.zeros((1, len(study.model._layout.random)), study.dtype)
    with _devices.precision(study.dtype):
        # The traced program shows an edit to any function that the model calls.
        program = jax.make_jaxpr(jax.vmap(data_log_density, (None, 0, 0)))(study.model, batch, eta)
    text = re.sub(r"0x[0-9a-f]+", "", str(program))
    parts = [*design.endpoints, *([design.history] if design.history else [])]
    return {
        "data set": _digest(design.streams, design.baseline, [(r.starts, r.arrays) for r in parts]),
        "model": _digest(study.model._layout.names, study.model, text, program.consts),
        "seed": str(study.seed),
        "kernel, dtype or number of draws": _digest(study.dtype.name, *request),
    }


def _digest(*trees: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        is_array = isinstance(leaf, np.ndarray | jax.Array)
        digest.update(np.ascontiguousarray(leaf).data if is_array else repr(leaf).encode())
    return digest.hexdigest()


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, str]) -> None:
        self._folder = Path(folder)
        if jax.process_count() > 1:
            self._folder /= f"process-{jax.process_index()}"
        self._identity = identity
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self._offset = 0
        self._waiting: list[tuple[np.ndarray, Info]] = []
        self._flushed = time.monotonic()

    @contextmanager
    def opened(self, shape: tuple[int, ...] | None, dtype: np.dtype) -> Iterator[None]:
        """`shape` is that of the draws, or None if they are not kept."""
        self._claim()
        with ExitStack() as stack:
            if shape is not None:
                self._offset = self._reserve(shape, dtype)
                self._file = stack.enter_context(open(self._folder / "draws.npy", "r+b"))
            # Also after an error or Ctrl-C, so that no finished chunk is lost.
            stack.callback(self._flush)
            yield

    def _claim(self) -> None:
        path = self._folder / "run.json"
        if not path.exists():
            if self._folder.exists() and (
                not self._folder.is_dir() or any(self._folder.glob("[!.]*"))
            ):
                raise DataError(
                    f"{self._folder} is neither empty nor a checkpoint. Name a new folder."
                )
            self._folder.mkdir(parents=True, exist_ok=True)
            with replacing(path) as new:
                new.write_text(json.dumps({"format": _FORMAT, "run": self._identity}, indent=1))
            return
        try:
            found = json.loads(path.read_text())
            version, identity = found["format"], dict(found["run"])
        except (ValueError, KeyError, TypeError) as error:
            raise self._damaged(path) from error
        if version != _FORMAT:
            raise DataError(
                f"{path} has format {version}, from a newer jaxnlme. Upgrade to read it."
            )
        for what, digest in self._identity.items():
            if identity.get(what) != digest:
                raise DataError(
                    f"The checkpoint in {self._folder} comes from another {what}. Repeat the call "
                    "that made it, or name a new folder. It has not been changed."
                )

    def _reserve(self, shape: tuple[int, ...], dtype: np.dtype) -> int:
        """Make the file of draws if it is new, and return where its values start."""
        path = self._folder / "draws.npy"
        if not path.exists() and not any(self._folder.glob("part-*.npz")):
            size = float(np.prod(shape, dtype=float)) * dtype.itemsize
            if size > (free := shutil.disk_usage(self._folder).free):
                raise DataError(
                    f"The draws take {size / 1e9:,.1f} GB, and {self._folder} has "
                    f"{free / 1e9:,.1f} GB free. Use another disk, keep='summary', or fewer draws."
                )
            with replacing(path) as new:
                np.lib.format.open_memmap(new, "w+", dtype, shape)
        try:
            return np.load(path, mmap_mode="r").offset
        except (OSError, ValueError, EOFError) as error:
            raise self._damaged(path) from error

    def _damaged(self, path: Path) -> DataError:
        way_out = "that file" if path.suffix == ".npz" else "the folder"
        return DataError(f"{path} is damaged or missing. Delete {way_out}, and run again.")

    def finished(self) -> Iterator[tuple[np.ndarray, Info]]:
        for path in sorted(self._folder.glob("part-*.npz")):
            try:
                with np.load(path) as part:
                    info = dict(part)
                subjects = info.pop("subjects")
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
                raise self._damaged(path) from error
            yield subjects, info

    def add(self, subjects: np.ndarray, draws: np.ndarray, info: Info) -> None:
        with self._lock:
            if self._file is not None:
                # Plain writes, since the pages of a mapped file would count as our memory.
                for subject, values in zip(subjects.tolist(), draws, strict=True):
                    self._file.seek(self._offset + subject * values.nbytes)
                    self._file.write(values.tobytes())
            self._waiting.append((subjects, {name: np.array(v) for name, v in info.items()}))
            if time.monotonic() - self._flushed > _SECONDS_BETWEEN_PARTS:
                self._flush()

    def _flush(self) -> None:
        if self._file is not None:
            self._file.flush()
            os.fsync(self._file.fileno())
        by_fields: dict[tuple[str, ...], list[Info]] = {}
        for subjects, info in self._waiting:
            by_fields.setdefault(tuple(sorted(info)), []).append(info | {"subjects": subjects})
        for parts in by_fields.values():
            joined: Any = {name: np.concatenate([p[name] for p in parts]) for name in parts[0]}
            with (
                replacing(self._folder / f"part-{uuid.uuid4().hex}.npz") as new,
                new.open("wb") as f,
            ):
                np.savez(f, **joined)
        self._waiting, self._flushed = [], time.monotonic()

    def draws(self, *, mapped: bool) -> np.ndarray:
        return np.load(self._folder / "draws.npy", mmap_mode="r" if mapped else None)
