"""At one theta: from the subjects' weighted draws to the log-likelihood and its slope."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from jaxnlme._design import cast
from jaxnlme._estimation.coordinates import Coordinates
from jaxnlme._estimation.scores import Moments, Sums, moments
from jaxnlme._study import Study
from jaxnlme_kernels._gaussian import Gaussian


class Totals(NamedTuple):
    """Sums over the subjects. Slopes are in `Coordinates`."""

    value: np.ndarray
    variance: np.ndarray  # of `value`, by Monte Carlo
    score: np.ndarray
    noise: np.ndarray  # the Monte Carlo covariance of `score`
    outer: np.ndarray  # of the products of the subjects' scores
    complete: np.ndarray  # the diagonal of the information that there would be with eta known
    stein: np.ndarray  # (2, 2 p): what should be 0 for a smooth density, and its variance


class Shares(NamedTuple):
    """What each subject adds to the `Totals`, and what else its draws tell."""

    value: np.ndarray
    variance: np.ndarray
    score: np.ndarray
    error: np.ndarray  # of `score`: how far that of half of the draws is from it
    slope_products: np.ndarray  # the conditional means of the direct terms' products
    stein: np.ndarray
    efficiency: np.ndarray  # the effective share of the draws
    eta: np.ndarray  # its conditional mean and SD


class Here:
    """One theta, with what turns conditional moments there into scores."""

    def __init__(self, study: Study, coordinates: Coordinates, point: np.ndarray) -> None:
        self.terms = terms = coordinates.terms
        theta = coordinates.theta(point)
        self.study = copy.copy(study)
        with np.errstate(over="ignore"):
            rounded = theta.astype(study.dtype)
        model = study.model.with_theta(dict(zip(terms.names, rounded, strict=True)))
        self.study.model = cast(model, study.dtype)
        self.direct = terms.named(terms.direct)
        self.precision = np.linalg.inv(coordinates.omega(theta))
        self.targets = terms.targets(len(self.precision))
        self.coefficients = coordinates.linked(theta)[list(terms.linear)]
        self.by_linear = coordinates.basis[list(terms.linear)].T
        self.by_direct = coordinates.slopes(lambda theta: theta[list(terms.direct)], point)
        self.by_omega = self.precision @ coordinates.slopes(coordinates.omega, point)

    def covariates(self, subjects: np.ndarray) -> np.ndarray:
        return self.terms.covariates(self.study.design.baseline, subjects)

    def locations(self, subjects: np.ndarray) -> np.ndarray:
        return (self.covariates(subjects) * self.coefficients) @ self.targets

    def shares(
        self,
        subjects: np.ndarray,
        sums: Sums,
        first: Gaussian,
        draws: int,
        *,
        controlled: bool,
        unbiased: bool,
    ) -> Shares:
        """With the subjects on the last axis, in the arguments and in the result.

        A weighted mean has a bias of the order of 1 / draws, which does not average out over the
        subjects. For `unbiased` scores, a jackknife over the two independent halves removes it.
        """
        top, products, squared_weights = map(np.asarray, sums)
        whole, direct = products.sum(axis=0), slice(1 + 2 * len(self.precision), None)
        # A half that has no weight at all says nothing of the error, or of the bias.
        weighty = products[:, 0, 0] > 1e-6 * whole[0, 0]
        half = np.where(weighty[0], products[0], products[1])
        found, rough = (moments(each, first, controlled) for each in (whole, half))
        scores = self._scores(found, subjects)
        error = self._scores(rough, subjects) - scores
        if unbiased:
            other = self._scores(moments(products[1], first, controlled), subjects) - scores
            scores = scores - np.where(weighty.all(axis=0), (error + other) / 2, 0)
        variance = (2 * half[0, 0] / whole[0, 0] - 1) ** 2
        return Shares(
            top + np.log(whole[0, 0] / draws) + variance / 2,
            variance,
            scores,
            error,
            whole[direct, direct] / whole[0, 0],
            np.stack([found.stein, (rough.stein - found.stein) ** 2]),
            (whole[0, 0] ** 2 / (squared_weights * draws)).astype(np.float32),
            np.stack([found.mean, np.sqrt(np.maximum(np.einsum("iis->is", found.covariance), 0))]),
        )

    def scores_alone(
        self, subjects: np.ndarray, sums: Sums, first: Gaussian, draws: int, *, controlled: bool
    ) -> np.ndarray:
        """The `score` of `shares`, with its bias, which differences all but cancel."""
        whole = np.asarray(sums.products).sum(axis=0)
        return self._scores(moments(whole, first, controlled), subjects)

    def totals(self, subjects: np.ndarray, rows: Shares) -> list[np.ndarray]:
        """The fields of `Totals`, and then each subject's efficiency and moments of eta."""
        with np.errstate(all="ignore"):
            # Not by BLAS, whose idle threads would spin on the cores that the next pass needs.
            noise, outer = (np.einsum("si,sj->ij", a, a) for a in (rows.error, rows.score))
            totals = Totals(
                rows.value.sum(),
                rows.variance.sum(),
                rows.score.sum(axis=0),
                noise,
                outer,
                self._complete(subjects, rows.slope_products.sum(axis=0)),
                rows.stein.sum(axis=0),
            )
        return [*totals, rows.efficiency, rows.eta.swapaxes(0, 1)]

    def _scores(self, found: Moments, subjects: np.ndarray) -> np.ndarray:
        """(free, subjects), by Fisher's identity."""
        pulls = (self.targets @ self.precision @ found.mean) * self.covariates(subjects).T
        second = found.covariance + found.mean[:, None] * found.mean
        spread = np.tensordot(self.by_omega @ self.precision, second, 2)
        spread -= np.einsum("aii->a", self.by_omega)[:, None]
        return self.by_linear @ pulls + spread / 2 + self.by_direct @ found.slopes

    def _complete(self, subjects: np.ndarray, slope_products: np.ndarray) -> np.ndarray:
        covariates = self.covariates(subjects)
        normal = (covariates.T @ covariates) * (self.targets @ self.precision @ self.targets.T)
        return (
            np.einsum("ai,ij,aj->a", self.by_linear, normal, self.by_linear)
            + np.einsum("aij,aji->a", self.by_omega, self.by_omega) * len(subjects) / 2
            + np.einsum("ai,ij,aj->a", self.by_direct, slope_products, self.by_direct)
        )
