"""A request for draws, and the steps that every kernel's chains go through."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlme._density import conditional
from jaxnlme._devices import on_cpu
from jaxnlme._model import Model
from jaxnlme._records import Subject
from jaxnlme._study import PerSubject, Study
from jaxnlme_kernels._base import Chains, Options, Proposal, Schedule
from jaxnlme_kernels._diagnostics import mixing, narrowed, relative_weights, tail
from jaxnlme_kernels._imh import LONGEST_BLOCK, run_imh, starting_state


@dataclass(frozen=True)
class Job:
    study: Study
    options: Options
    schedule: Schedule
    initial: np.ndarray | None  # (all subjects, p)
    # (subjects, their draws on the natural scale (subjects, p, chains, draws), info by name)
    consume: Callable[[np.ndarray, np.ndarray, dict[str, np.ndarray]], None]

    def run(
        self, function: PerSubject, consume: Any, subjects: np.ndarray, *arrays: Any, **how: Any
    ) -> None:
        """`Study.each`, for ``function(model, subject, key, initial, *arrays, schedule=)``."""
        chains, draws, warmup, _ = self.schedule
        p = len(self.study.model._layout.random)
        initial = None if self.initial is None else self.initial[subjects]
        held = p * chains * (draws + min(warmup, 2 * LONGEST_BLOCK))
        how = {"schedule": self.schedule, "held": held, **how}
        self.study.each(function, consume, initial, *arrays, subjects=subjects, **how)

    def draw(
        self,
        function: PerSubject,
        subjects: np.ndarray,
        *arrays: Any,
        known: dict[str, np.ndarray],
        **how: Any,
    ) -> None:
        """`run` the kept chains, and add what is `known` of each subject to their info."""

        def consume(places: np.ndarray, result: Any) -> None:
            values, info = result[0], judged(result[1])
            for name, earlier in known.items():
                info[name] = info[name] + earlier[places] if name in info else earlier[places]
            self.consume(subjects[places], values, info)

        self.run(function, consume, subjects, *arrays, **how)

    @property
    def block_lanes(self) -> int:
        return self.schedule.chains * min(self.schedule.draws + self.schedule.warmup, LONGEST_BLOCK)


def independent_chains(
    model: Model,
    subject: Subject,
    key: Array,
    initial: Array | None,
    proposal: Proposal,
    *,
    schedule: Schedule,
) -> tuple[Array, dict[str, Array]]:
    target = conditional(model, subject)
    start = starting_state(target.logdensity, proposal, target.reference.mean, initial)
    chains, log_weights = run_imh(key, target.logdensities, proposal, start, schedule)
    chains.info["weights"] = relative_weights(log_weights)
    return finished(model, subject, chains)


def finished(model: Model, subject: Subject, chains: Chains) -> tuple[Array, dict[str, Array]]:
    """Draws on the natural scale (p, chains, draws), and how well eta has mixed."""
    names = model._layout.random_names
    values = model._parameters(chains.positions, subject.baseline)
    locations = model._locations(subject.baseline)
    info = chains.info | {"eta": narrowed(chains.positions)}
    info["location"] = jnp.stack([locations[name] for name in names])
    # On an accelerator the device judges its chains, so that less comes back to the host.
    return jnp.stack([values[name] for name in names]), info if on_cpu() else judged(info)


def judged(info: dict[str, Any]) -> dict[str, Any]:
    """With the draws of eta and the weights, if these are still there, reduced to diagnostics."""
    info = dict(info)
    if "eta" in info:
        info |= mixing(info.pop("eta"))._asdict()
    if "weights" in info:
        info |= tail(info.pop("weights"))._asdict()
    return info
