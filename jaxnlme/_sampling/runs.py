"""Each kind of kernel, run over a set of subjects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlme._density import conditional
from jaxnlme._devices import on_cpu
from jaxnlme._laplace import check_curvature, find_modes
from jaxnlme._model import Model
from jaxnlme._records import Subject
from jaxnlme._study import PerSubject, Study
from jaxnlme_kernels._base import Chains, Options, Proposal, Sampler, Schedule
from jaxnlme_kernels._diagnostics import mixing, narrowed, relative_weights, tail
from jaxnlme_kernels._imh import IMH, LONGEST_BLOCK, run_imh, starting_state

# Subjects whose proposals are held at once: enough to fill chunks with the few hard ones.
_SLAB = 1 << 15


@dataclass(frozen=True)
class Job:
    """A request for draws, and where they go."""

    study: Study
    options: Options
    schedule: Schedule
    initial: np.ndarray | None  # (all subjects, p)
    # (subjects, their draws on the natural scale (subjects, p, chains, draws), info by name)
    consume: Callable[[np.ndarray, np.ndarray, dict[str, np.ndarray]], None]

    def draw(
        self,
        function: PerSubject,
        subjects: np.ndarray,
        *arrays: Any,
        known: dict[str, np.ndarray],
        **how: Any,
    ) -> None:
        """Run `function(..., initial, *arrays)`, and add what is `known` already to its info."""

        def consume(places: np.ndarray, result: Any) -> None:
            values, info = result[0], _judged(result[1])
            for name, earlier in known.items():
                info[name] = info[name] + earlier[places] if name in info else earlier[places]
            self.consume(subjects[places], values, info)

        chains, draws, warmup, _ = self.schedule
        p = len(self.study.model._layout.random)
        initial = None if self.initial is None else self.initial[subjects]
        how = {"schedule": self.schedule, "held": p * chains * (draws + warmup)} | how
        self.study.each(function, consume, initial, *arrays, subjects=subjects, **how)

    @property
    def block_lanes(self) -> int:
        return self.schedule.chains * min(self.schedule.draws + self.schedule.warmup, LONGEST_BLOCK)


def run_kernel(job: Job, subjects: np.ndarray) -> None:
    for start in range(0, len(subjects), _SLAB):
        slab = subjects[start : start + _SLAB]
        if not job.study.model._layout.random:
            _run_nothing(job, slab)
        elif isinstance(job.options, IMH):
            _run_imh(job, slab, job.options)
        else:
            assert isinstance(job.options, Sampler)
            chains, most = job.schedule.chains, job.options._chunk
            most = most and max(1, most // chains)
            job.draw(_sampler_chains, slab, known={}, lanes=chains, most=most, sampler=job.options)


def _run_nothing(job: Job, subjects: np.ndarray) -> None:
    """With no random effect there is nothing to draw, and nothing that can go wrong."""
    count = len(subjects)
    info = dict.fromkeys(("location", "ess", "ess_squares", "rhat"), np.empty((count, 0)))
    info |= {"acceptance": np.ones(count), "invalid": np.zeros(count, np.int32)}
    job.consume(subjects, np.empty((count, 0, *job.schedule[:2]), job.study.dtype), info)


def _run_imh(job: Job, subjects: np.ndarray, options: IMH) -> None:
    check_curvature(options.curvature)
    modes = find_modes(job.study, subjects=subjects, curvature=options.curvature, finish=False)
    known = {
        "converged": modes.converged,
        "repaired": modes.repaired,
        "gradients": modes.steps,
    }
    job.draw(independent_chains, subjects, modes.laplace, known=known, lanes=job.block_lanes)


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


def _sampler_chains(
    model: Model,
    subject: Subject,
    key: Array,
    initial: Array | None,
    *,
    sampler: Sampler,
    schedule: Schedule,
) -> tuple[Array, dict[str, Array]]:
    chains = sampler.run(key, conditional(model, subject), initial, schedule)
    return finished(model, subject, chains)


def finished(model: Model, subject: Subject, chains: Chains) -> tuple[Array, dict[str, Array]]:
    """Draws on the natural scale (p, chains, draws), and how well eta has mixed."""
    names = model._layout.random_names
    values = model._parameters(chains.positions, subject.baseline)
    locations = model._locations(subject.baseline)
    info = chains.info | {"eta": narrowed(chains.positions)}
    info["location"] = jnp.stack([locations[name] for name in names])
    # On an accelerator the device judges its chains, so that less comes back to the host.
    return jnp.stack([values[name] for name in names]), info if on_cpu() else _judged(info)


def _judged(info: dict[str, Any]) -> dict[str, Any]:
    """With the draws of eta and the weights, if these are still there, reduced to diagnostics."""
    info = dict(info)
    if "eta" in info:
        info |= mixing(info.pop("eta"))._asdict()
    if "weights" in info:
        info |= tail(info.pop("weights"))._asdict()
    return info
