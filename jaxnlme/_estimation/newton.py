"""From near the maximum to the maximum: Newton steps in a trust region, and when to stop."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from jaxnlme._estimation.surface import Surface
from jaxnlme._estimation.totals import Totals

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
    surface: Surface, point: np.ndarray, steps: int, tick: Callable[[], None], *, rough: bool
) -> Summit | None:
    """The nearest maximum, or None if the likelihood or its slope is not finite at `point`.

    It has converged when a Newton step with the observed information promises next to nothing,
    and the Monte Carlo error costs next to nothing. A `rough` search asks for less of both.
    """
    if (totals := surface.evaluate(point)) is None:
        return None
    climber = _Climber(surface, point, totals)
    at, exact = climber.at, max(1e-7, 1e3 * climber.eps)
    tolerance = 0.1 if rough else TOLERANCE if surface.p else exact
    while True:
        model = climber.assess()
        noisy = at.gain < 4 * at.noise + tolerance and at.noise > max(NOISE, tolerance)
        if noisy and surface.refine():
            climber.evaluate_again()
            continue
        escape = None
        if (
            not rough
            and not climber.is_observed
            and climber.is_near(model.inverse @ at.totals.score)
        ):
            # The information here will hold at the maximum, and it makes the last step exact.
            climber.observe()
            continue
        if at.gain < tolerance + at.noise:
            if rough:
                return at
            if not climber.is_observed:
                climber.observe()
                continue
            escape = _escape(at, surface.coordinates.bounded)
            if escape is None or climber.failed_escapes >= 3:
                at.trouble = "noise" if at.noise > _MOST_NOISE else None
                return at
        if len(at.path) >= steps or climber.radius < 1e-7:
            at.trouble = "steps" if len(at.path) >= steps else "stuck"
            if not (rough or climber.is_observed):
                climber.observe()
            return at
        climber.step(model, escape)
        tick()


class _Climber:
    """A search in progress. The information is worked out anew as often as that pays."""

    def __init__(self, surface: Surface, point: np.ndarray, totals: Totals) -> None:
        self.surface, self.radius, self.failed_escapes = surface, 1.0, 0
        self.eps = float(np.finfo(surface.study.dtype).eps)
        # With many subjects, the products of their scores are close to the information, and free.
        many = not surface.slight and surface.count >= 10 * len(point)
        information = totals.outer if many else surface.information(point, totals, final=False)
        self.at = Summit(point, totals, information)
        self._age = int(many)  # steps since the information was worked out
        self._lifetime = 1 if surface.slight else 2 * len(point)
        self._observed_at: np.ndarray | None = None

    def assess(self) -> _Model:
        at, surface = self.at, self.surface
        model = _Model(at.information, surface.coordinates.bounded)
        at.gain = float(at.totals.score @ model.inverse @ at.totals.score) / 2
        at.noise = float((model.inverse * at.totals.noise).sum()) / 2
        _log.debug("-2LL %.3f, gain %.2g, noise %.2g", -2 * at.totals.value, at.gain, at.noise)
        return model

    def evaluate_again(self) -> None:
        self.at.totals = self.surface.evaluate(self.at.point) or self.at.totals
        self._observed_at = None

    def observe(self) -> None:
        """Work out the information well enough for standard errors."""
        self.at.information = self.surface.information(self.at.point, self.at.totals, final=True)
        self._observed_at, self._age = self.at.point, 0

    @property
    def is_observed(self) -> bool:
        """Whether the point is so near that of the last `observe` that its result still holds."""
        return self._observed_at is not None and self.is_near(self.at.point - self._observed_at)

    def is_near(self, step: np.ndarray) -> bool:
        """Whether a step is too short to change a standard error by more than about 1%."""
        near = abs(step @ self.at.information @ step) < 2e-4 * self.surface.count
        return bool(near and np.abs(step).max(initial=0) < 0.02)

    def step(self, model: _Model, escape: np.ndarray | None) -> None:
        """Try one step, and keep it unless it does harm."""
        at, score = self.at, self.at.totals.score
        if escape is None:
            step = model.step(score, self.radius)
        else:
            step = escape / 3**self.failed_escapes
        promised = max(score @ step - step @ model.matrix @ step / 2, 0)
        new, length = self.surface.evaluate(at.point + step), float(np.linalg.norm(step))
        gained = -np.inf if new is None else _gained(at.totals, new, step, self.eps)
        if gained < 0.25 * promised - at.noise:
            self.radius = length / (4 if gained < 0 else 2)
        elif gained > 0.6 * promised and length > 0.9 * self.radius:
            self.radius *= 2
        self.failed_escapes += escape is not None and not gained > 0

        if new is not None and gained > -at.noise:
            at.point, at.totals = at.point + step, new
            self._age += 1
            stale = self._age >= self._lifetime
            if not self.is_observed:
                at.information = _updated(model.matrix, step, score - new.score)
                self._observed_at = None
        else:
            # The proposals may have followed the step that is taken back.
            at.totals, stale = self.surface.evaluate(at.point) or at.totals, self._age > 0
        at.path.append(at.point)
        if stale and not self.is_observed:
            at.information = self.surface.information(at.point, at.totals, final=False)
            self._age = 0


def _gained(old: Totals, new: Totals, step: np.ndarray, eps: float) -> float:
    """By the slopes, which are far more precise than the values, as far as the values agree."""
    error = 3 * np.sqrt(old.variance + new.variance) + 4 * eps * abs(old.value)
    change = new.value - old.value
    return float(np.clip((old.score + new.score) @ step / 2, change - error, change + error))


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
