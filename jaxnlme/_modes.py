"""Every subject's modes: the one above eta = 0, and others from starts spread over the prior."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from jaxnlme._density import conditional
from jaxnlme._model import Model
from jaxnlme._records import Subject
from jaxnlme._study import COSTLY, Study
from jaxnlme._trees import put, take
from jaxnlme_kernels._gaussian import Gaussian
from jaxnlme_kernels._linalg import dot
from jaxnlme_kernels._mixture import capacity
from jaxnlme_kernels._mode import Mode, find_mode, gaussian_at
from jaxnlme_kernels._starts import STARTS, Distinct, distinct, is_near, spread
from jaxnlme_kernels._target import Quadratic

_LBFGS = optax.lbfgs()
ROUGH = 0.02  # in SDs: near enough for a proposal that will be tried before it is used
_ROUNDS = (4, 4, 8, 40)  # of steps from the further starts


def find_modes(
    study: Study,
    *,
    subjects: np.ndarray | None = None,
    start: np.ndarray | None = None,
    curvature: str = "expected",
    optimizer: optax.GradientTransformation | None = None,
    tolerance: float = 1e-7,
    finish: bool = True,
) -> Mode:
    """Each subject's `Mode`, as NumPy arrays. `finish` hands those left over to L-BFGS."""
    subjects = np.arange(len(study)) if subjects is None else subjects
    if start is None:
        start = np.zeros((len(subjects), len(study.model._layout.random)))
    # A chunk waits for its slowest subject, so the slow ones are gathered for a longer search.
    rounds: list[tuple[Any, int]] = [(optimizer, 5000)] if optimizer else [(None, 9), (None, 200)]
    rounds += [(_LBFGS, 100)] * (finish and optimizer is None)
    modes = _climb(study, subjects, start, *rounds[0], tolerance)
    for each in rounds[1:]:
        if len(left := np.flatnonzero(~modes.converged)):
            further = _climb(study, subjects[left], modes.laplace.mean[left], *each, tolerance)
            put(modes, left, further._replace(steps=further.steps + modes.steps[left]))
    if curvature == "observed":
        laplace, repaired = study.map(_observed, modes.laplace.mean, subjects=subjects, lanes=16)
        modes = modes._replace(laplace=laplace, repaired=repaired)
    return modes


def find_all_modes(
    study: Study, subjects: np.ndarray, first: Mode, starts: int
) -> tuple[Distinct, np.ndarray]:
    """The distinct modes, given the `first` of each subject; and the gradients that it took."""
    p = first.laplace.mean.shape[1]
    room = capacity(p)
    points = spread(p, starts)
    running, steps = _screened(study, subjects, first, points)
    left = np.flatnonzero(running.any(axis=1))
    ends, extra = _search_from(study, subjects[left], take(first, left), points, running[left])
    steps[left] += extra
    found = Distinct(
        Gaussian(*(np.repeat(part[:, None], room, axis=1) for part in first.laplace)),
        np.tile(np.eye(1, room, dtype=study.dtype), (len(subjects), 1)),
        count=np.ones(len(subjects), np.int32),
        found=np.ones(len(subjects), np.int32),
        left_out=np.zeros(len(subjects), bool),
    )
    with np.errstate(all="ignore"):
        several = np.flatnonzero(np.isfinite(ends.logdensity[:, 1:]).any(axis=1))
        put(found, left[several], distinct(take(ends, several), room))
        # Where a few starts found this many modes, more starts are likely to find more.
        if len(among := np.flatnonzero(found.found[left] > 2)):
            many, points = left[among], spread(p, 8 * starts, skip=starts)
            more, extra = _search_from(study, subjects[many], take(first, many), points, True)
            more = jax.tree.map(lambda a, b: np.concatenate([a[among], b], axis=1), ends, more)
            put(found, many, distinct(more, room))
            steps[many] += extra
    return found, steps


def _screened(
    study: Study, subjects: np.ndarray, first: Mode, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which searches (subjects, starts) are worth following, and the steps that the others took.

    Most are dropped after their first round. In a large study of a cheap model, handling these one
    by one would cost more than their steps, so a program of its own finds the same ones.
    """
    if not (len(starts) and study.is_large and study.cost < COSTLY):
        return np.ones((len(subjects), len(starts)), bool), np.zeros(len(subjects))
    how: Any = {"lanes": starts.size, "starts": starts @ study.prior.factor.T}
    dropped, steps = study.map(_screen, first, subjects=subjects, **how)
    return ~dropped, (steps * dropped).sum(axis=1, dtype=float)


def _screen(
    model: Model, subject: Subject, key: Array, first: Mode, *, starts: Array
) -> tuple[Array, Array]:
    target = conditional(model, subject)
    ends = jax.vmap(partial(find_mode, target, max_steps=_ROUNDS[0], tolerance=ROUGH))(starts)
    return _rejoined(first, ends), ends.steps


def _rejoined(first: Mode, ends: Mode) -> Any:
    """Which searches (..., starts) are in the bulk of the first mode, and no higher."""
    lower = ends.logdensity < first.logdensity[..., None] + 0.1
    return lower & is_near(first.laplace, ends.laplace.mean)


def _search_from(
    study: Study, subjects: np.ndarray, first: Mode, starts: np.ndarray, wanted: Any
) -> tuple[Mode, np.ndarray]:
    """The ends (subjects, 1 + starts), with `first` in front, and each subject's steps in all.

    A search that is not `wanted`, or that has `_rejoined`, ends with a log-density of -inf.
    """
    ends = jax.tree.map(lambda array: np.repeat(array[:, None], 1 + len(starts), axis=1), first)
    ends.laplace.mean[:, 1:] = starts @ study.prior.factor.T
    ends.logdensity[:, 1:] = -np.inf
    steps = np.zeros(len(subjects))
    running = np.zeros(ends.logdensity.shape, bool)
    running[:, 1:] = wanted
    for length in _ROUNDS:
        subject, search = place = np.nonzero(running)
        if not len(subject):
            break
        new = _climb(study, subjects[subject], ends.laplace.mean[place], None, length, ROUGH)
        put(ends, (subject, search), new)
        steps += np.bincount(subject, new.steps, len(subjects))
        ends.logdensity[running & _rejoined(first, ends)] = -np.inf
        running &= ~ends.converged & np.isfinite(ends.logdensity)
    return ends, steps


def ridge_points(study: Study, subjects: np.ndarray) -> Mode:
    """(subjects, STARTS) points along each subject's ridges, with the curvature at each.

    Each is the mode under a prior that is moved to one of the starts. Few observations leave the
    prior to decide where on a ridge the mode lies, so these reach its far ends.
    """
    prior = study.prior
    white = 0.7 * spread(len(prior.mean), STARTS)
    centres = np.tile(white @ prior.factor.T, (len(subjects), 1))
    tilts = np.tile(white @ np.linalg.inv(prior.factor), (len(subjects), 1))
    ends = _climb(study, np.repeat(subjects, STARTS), centres, None, 12, 0.3, tilts)
    ends = ends._replace(logdensity=ends.logdensity - (tilts * ends.laplace.mean).sum(axis=1))
    return jax.tree.map(lambda array: array.reshape(-1, STARTS, *array.shape[1:]), ends)


def _climb(
    study: Study,
    subjects: np.ndarray,
    start: np.ndarray,
    optimizer: Any,
    steps: int,
    near: float,
    tilt: np.ndarray | None = None,
) -> Mode:
    return study.map(
        _search,
        start,
        np.zeros_like(start) if tilt is None else tilt,
        subjects=subjects,
        lanes=start.shape[1] + 1,
        repeats=4,
        optimizer=optimizer,
        max_steps=np.int32(steps),
        tolerance=np.float64(near),
    )


def _search(
    model: Model, subject: Subject, key: Array, start: Array, tilt: Array, **how: Any
) -> Mode:
    """The mode of the log-density plus ``tilt @ eta``."""
    target = conditional(model, subject)

    def quadratic(eta: Array) -> Quadratic:
        value, gradient, curvature = target.quadratic(eta)
        return Quadratic(value + dot(tilt, eta), gradient + tilt, curvature)

    def logdensity(eta: Array) -> Array:
        return target.logdensity(eta) + dot(tilt, eta)

    return find_mode(target._replace(logdensity=logdensity, quadratic=quadratic), start, **how)


def _observed(model: Model, subject: Subject, key: Array, eta: Array) -> tuple[Gaussian, Array]:
    target = conditional(model, subject, "observed")
    return gaussian_at(eta, target.quadratic(eta).curvature, target.reference)
