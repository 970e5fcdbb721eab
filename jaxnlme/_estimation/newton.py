"""From near the maximum to the maximum: Newton steps in a trust region, and when to stop."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from jaxnlme._estimation.surface import Surface, Totals

# In log-likelihood: what a full Newton step may still promise, and what Monte Carlo error may cost.
TOLERANCE, NOISE = 0.002, 0.005
_MOST_NOISE = 0.05
# Curvature that is added for a term with a bound, which stops its drift once nothing is gained.
_FLAT = 0.02

_log = logging.getLogger("jaxnlme")


@dataclass
class Summit:
    """Where a search ended. `trouble` is None if it converged."""

    point: np.ndarray
    totals: Totals
    information: np.ndarray
    path: list[np.ndarray] = field(default_factory=list)
    gain: float = np.inf  # what a full Newton step promises
    noise: float = 0.0  # what the Monte Carlo error of the score costs, on average
    trouble: str | None = None


class _Model:
    """A concave quadratic model of the log-likelihood."""

    def __init__(self, information: np.ndarray, bounded: np.ndarray) -> None:
        floor = np.where(bounded, _FLAT, np.minimum(_FLAT, 1e-5 * np.abs(np.diag(information))))
        # Scaled first, so that turning a negative curvature round does not depend on the units.
        scale = np.sqrt(np.abs(np.diag(information)) + floor + 1e-12)
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        vectors = vectors * scale[:, None]
        self.matrix = (vectors * np.abs(values)) @ vectors.T
        values, self._vectors = np.linalg.eigh(self.matrix + np.diag(floor))
        self._values = np.maximum(values, 1e-14 * values.max(initial=0) + 1e-12)
        self.inverse = (self._vectors / self._values) @ self._vectors.T

    def step(self, score: np.ndarray, radius: float) -> np.ndarray:
        """The best step that is no longer than `radius`."""
        along = self._vectors.T @ score

        def excess(log_damping: float) -> float:
            return float(np.linalg.norm(along / (self._values + np.exp(log_damping)))) - radius

        if excess(-60) <= 0:
            return self.inverse @ score
        damping = np.exp(brentq(excess, -60, np.log(2 * np.linalg.norm(along) / radius), xtol=0.01))
        return self._vectors @ (along / (self._values + damping))


def climb(
    surface: Surface,
    point: np.ndarray,
    steps: int,
    tick: Callable[[], None],
    *,
    rough: bool = False,
) -> Summit | None:
    """The nearest maximum, or None if the likelihood or its slope is not finite at `point`.

    It has converged when a Newton step with the observed information promises next to nothing,
    and the Monte Carlo error costs next to nothing. A `rough` search asks for less of both.
    """
    if (totals := surface.evaluate(point)) is None:
        return None
    bounded, size = surface.coordinates.bounded, len(point)
    # With many subjects, the products of their scores are close to the information, and free.
    many = not surface.slight and surface.count >= 10 * size
    information = totals.outer if many else surface.information(point, totals, final=False)
    at = Summit(point, totals, information)
    eps = float(np.finfo(surface.study.dtype).eps)
    tolerance = 0.1 if rough else TOLERANCE if surface.p else max(1e-7, 1e3 * eps)
    radius, age = 1.0, size if many else 0
    observed_at = None  # where `at.information` was last worked out in full
    while True:
        model, score = _Model(at.information, bounded), at.totals.score
        at.gain = float(score @ model.inverse @ score) / 2
        at.noise = float((model.inverse * at.totals.noise).sum()) / 2
        _log.debug(
            "-2LL %.3f, gain %.2g, noise %.2g, radius %.2g, blocks %d, %s",
            *(-2 * at.totals.value, at.gain, at.noise, radius, surface.blocks, surface.controlled),
        )
        noisy = at.gain < 4 * at.noise + tolerance and at.noise > max(NOISE, tolerance)
        if noisy and surface.refine():
            at.totals, observed_at = surface.evaluate(at.point) or at.totals, None
            continue
        near = at.gain < tolerance + at.noise
        if near and rough:
            return at
        if near and not _is_close(at, observed_at, surface.count):
            at.information = surface.information(at.point, at.totals, final=True)
            observed_at, age = at.point, 0
            continue
        escape = _escape(at, bounded) if near else None
        if near and escape is None:
            at.trouble = "noise" if at.noise > _MOST_NOISE else None
            return at
        if len(at.path) >= steps or radius < 1e-7:
            at.trouble = "steps" if len(at.path) >= steps else "stuck"
            break

        step = model.step(score, radius) if escape is None else escape * min(radius, 1)
        promised = max(score @ step - step @ model.matrix @ step / 2, 1e-300)
        new, length = surface.evaluate(at.point + step), float(np.linalg.norm(step))
        gained = -np.inf if new is None else _gained(at.totals, new, step, eps)
        tick()
        if gained < 0.25 * promised - at.noise:
            radius = length / (4 if gained < 0 else 2)
        elif gained > 0.6 * promised and length > 0.9 * radius:
            radius *= 2
        if new is not None and gained > -at.noise:
            at.point, at.totals, age = at.point + step, new, age + 1
            at.path.append(at.point)
            if not _is_close(at, observed_at, surface.count):
                at.information = _updated(model.matrix, step, score - new.score)
            stale = surface.slight or (age >= 2 * size and not many) or age >= 3 * size
        elif escape is not None and radius < 0.1:
            return at
        else:
            # The proposals may have followed the step that is taken back.
            at.totals, stale = surface.evaluate(at.point) or at.totals, age > 0
            at.path.append(at.point)
        if stale and not _is_close(at, observed_at, surface.count):
            at.information, age = surface.information(at.point, at.totals, final=False), 0
    if not rough:
        at.information = surface.information(at.point, at.totals, final=True)
    return at


def _gained(old: Totals, new: Totals, step: np.ndarray, eps: float) -> float:
    """By the slopes, which are far more precise than the values, as far as the values agree."""
    error = 3 * np.sqrt(old.variance + new.variance) + 4 * eps * abs(old.value)
    change = new.value - old.value
    return float(np.clip((old.score + new.score) @ step / 2, change - error, change + error))


def _is_close(at: Summit, other: np.ndarray | None, count: float) -> bool:
    """Whether the information at another point holds here too."""
    if other is None:
        return False
    moved = at.point - other
    near = abs(moved @ at.information @ moved) < 1e-4 * count
    return bool(near and np.abs(moved).max(initial=0) < 0.02)


def _updated(information: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, from how the score fell along a step."""
    pushed = information @ step
    expected, seen = step @ pushed, step @ fall
    if not expected > 0:
        return information
    if seen < 0.2 * expected:
        share = 0.8 * expected / (expected - seen)
        fall, seen = share * fall + (1 - share) * pushed, 0.2 * expected
    return information + np.outer(fall, fall) / seen - np.outer(pushed, pushed) / expected


def _escape(at: Summit, bounded: np.ndarray) -> np.ndarray | None:
    """A way off a saddle, or off the plateau where an SD has collapsed although it should not."""
    score, curvature = at.totals.score, np.diag(at.information)
    clear = np.abs(score) > 4 * np.sqrt(np.diag(at.totals.noise)) + 1e-6
    # Toward a bound the slope dies away, so one that grows leads back inside.
    if (rising := bounded & clear & (curvature < -0.5 * np.abs(score))).any():
        return np.sign(score) * rising
    scale = np.sqrt(np.abs(curvature) + 1)
    values, vectors = np.linalg.eigh(at.information / np.outer(scale, scale))
    if values.min(initial=0) > -0.05:
        return None
    direction = vectors[:, 0] / scale
    return direction * np.copysign(min(3, 1 / np.linalg.norm(direction)), direction @ score)
