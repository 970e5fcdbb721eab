"""Some thousands of subjects, with proposals that are kept for as long as they suit theta."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnlme._estimation.journal import Journal
from jaxnlme._estimation.scores import BLOCK, Sums, weighted_sums
from jaxnlme._likelihood import blank, weighed
from jaxnlme._proposals import by_size, rehearsals, robust_proposals
from jaxnlme._rehearsal import stand_ins
from jaxnlme._study import Study
from jaxnlme._trees import Gathered, put, repeat, take
from jaxnlme_kernels import _integrals
from jaxnlme_kernels._gaussian import Gaussian
from jaxnlme_kernels._mixture import Mixture

_SEARCH_STAGE, _FINAL_STAGE = 500, 501

# (subjects, their sums, the laws that whitened them, the draws of each) -> a pytree of arrays.
# The subjects are on the last axis throughout.
Reduce = Callable[[np.ndarray, Sums, Gaussian, int], Any]


class _Part(NamedTuple):
    """The mixtures of one size. Their means include the locations, so theta does not move them."""

    places: np.ndarray
    weights: np.ndarray
    mean: np.ndarray
    factor: np.ndarray


class Slab:
    """Each method takes the study at the theta in question, and the `locations` (subjects, p).

    Attributes:
        efficiency: The effective share of each subject's draws when its proposal was new.
    """

    def __init__(self, subjects: np.ndarray, journal: Journal) -> None:
        self.subjects, self._journal = subjects, journal
        self._parts: dict[int, _Part] = {}
        self._effort = np.ones(len(subjects), np.int16)
        self._left_out = np.zeros(len(subjects), bool)
        self.efficiency = np.full(len(subjects), np.nan, np.float32)

    def renew(self, study: Study, locations: np.ndarray, chosen: np.ndarray) -> None:
        """Make new proposals for the subjects that the mask has `chosen`."""
        places = np.flatnonzero(chosen)

        def build() -> list[np.ndarray]:
            found = robust_proposals(study, self.subjects[places])
            arrays = [found.slowness, found.modes.left_out]
            for among, (weights, (mean, factor), _) in by_size(study, found.mixture):
                arrays += [places[among], weights, mean + locations[places[among], None], factor]
            return arrays

        slowness, self._left_out[places], *arrays = self._journal.step(build)
        self._effort[places] = 2 ** np.ceil(np.log2(np.clip(slowness / 3, 1, 16)))
        self.efficiency[places] = np.nan
        self._parts = {size: take(part, ~chosen[part.places]) for size, part in self._parts.items()}
        for start in range(0, len(arrays), 4):
            new = _Part(*arrays[start : start + 4])
            if (size := new.weights.shape[1]) in self._parts:
                new = jax.tree.map(lambda *both: np.concatenate(both), self._parts[size], new)
            self._parts[size] = new

    def _alike(
        self, locations: np.ndarray, chosen: np.ndarray
    ) -> Iterator[tuple[np.ndarray, int, np.ndarray, Gaussian]]:
        """Places whose mixtures have the same size and need the same effort, with these."""
        for part in self._parts.values():
            efforts = self._effort[part.places] * chosen[part.places]
            for effort in np.unique(efforts[efforts > 0]):
                places, weights, mean, factor = take(part, efforts == effort)
                yield places, int(effort), weights, Gaussian(mean - locations[places, None], factor)

    def reduced(
        self,
        reduce: Reduce,
        study: Study,
        locations: np.ndarray,
        direct: tuple[str, ...],
        blocks: int,
        chosen: np.ndarray,
    ) -> Any:
        """What `reduce` makes of weighted draws, with zeros for the subjects not `chosen`.

        It runs on each chunk as that is done: in the cache, and while the next is being drawn.
        """
        gathered = Gathered(len(self.subjects))

        def draw(places: np.ndarray, effort: int, weights: np.ndarray, laws: Gaussian) -> None:
            def consume(part: np.ndarray, sums: Sums) -> None:
                first = jax.tree.map(lambda array: array[part, 0].astype(study.dtype), laws)
                sums, first = jax.tree.map(_subjects_last, (sums, first))
                with np.errstate(all="ignore"):
                    rows = reduce(self.subjects[places[part]], sums, first, BLOCK * blocks * effort)
                gathered.put(places[part], jax.tree.map(lambda a: np.moveaxis(a, -1, 0), rows))

            _sums(study, consume, self.subjects[places], weights, laws, direct, blocks * effort)

        for alike in self._alike(locations, chosen):
            draw(*alike)
        return gathered.tree

    def likelihoods(self, study: Study, locations: np.ndarray, draws: int) -> list[np.ndarray]:
        """From fresh draws: each subject's log-likelihood, its variance, and if it is reliable."""

        def compute() -> list[np.ndarray]:
            count = len(self.subjects)
            values, variances, settled = results = blank(count)
            for places, effort, weights, laws in self._alike(locations, np.ones(count, bool)):
                mixture = Mixture(weights, laws, repeat(study.prior, len(places)))  # type: ignore[arg-type]
                blocks = effort * draws // _integrals.BLOCK
                result = weighed(study, self.subjects[places], mixture, blocks, _FINAL_STAGE)
                put(results, places, result)
            return [values, variances, settled & ~self._left_out & np.isfinite(values)]

        return self._journal.step(compute)


def _subjects_last(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(array, 0, -1), float)


def _sums(
    study: Study,
    consume: Callable[[np.ndarray, Sums], None],
    subjects: np.ndarray,
    weights: Any,
    laws: Gaussian,
    direct: tuple[str, ...],
    blocks: int,
) -> None:
    study.each(
        weighted_sums,
        consume,
        weights,
        laws,
        subjects=subjects,
        stage=_SEARCH_STAGE,
        lanes=BLOCK * (1 + laws.mean.shape[-1] + len(direct)),
        most=1024 if weights.shape[1] == 1 else 64,
        direct=direct,
        blocks=np.int32(blocks),
    )


def slab_rehearsals(study: Study, direct: tuple[str, ...]) -> list[Callable[[], object]]:
    """Steps that compile what a `Slab` needs."""
    few, laws = stand_ins(study, np.arange(len(study)))
    # One random effect seldom needs the second size.
    laws = laws if len(study.prior.mean) > 1 else laws[:1]
    sums = partial(_sums, study, lambda *_: None, few)
    return [
        *rehearsals(study, few, laws),
        *(partial(sums, law.weights, law.components, direct, 0) for law in laws),
        *(partial(weighed, study, few, law, 0, _FINAL_STAGE) for law in laws),
    ]
