"""What the commands that compute share: their flags, the compile cache and the output folder."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_CACHE_BYTES = 500_000_000


def at_least(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"must be a whole number of at least {least}")
        return int(text)

    return parse


def add_computing_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=at_least(0), default=0, help="default: %(default)s")
    parser.add_argument("--dtype", choices=("float64", "float32"), help="default: float64")
    parser.add_argument("--no-cache", action="store_true", help="keep no compiled programs")


def use_compile_cache(args: argparse.Namespace) -> None:
    """Keep compiled programs between runs. This process is ours, so its settings are too."""
    import jax
    from platformdirs import user_cache_path

    if args.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = user_cache_path("jaxnlme")
        try:
            # What is cached gets run, so nobody else may write there.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        if not os.access(folder, os.W_OK):
            return
        _trim(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _trim(folder: Path) -> None:
    """Drop the oldest programs, since every edit to a model leaves some behind."""
    with suppress(OSError):  # another run may be trimming too
        total = 0
        for path in sorted(folder.glob("*-cache"), key=os.path.getmtime, reverse=True):
            if (total := total + path.stat().st_size) > _CACHE_BYTES:
                path.unlink()


def output_folder(path: str) -> Path:
    """Made before the work starts, so that a bad path costs no time."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(
            f"Cannot make the folder {path} ({error.strerror}). Give another --out."
        ) from None
    return folder
