"""The default sampler: each subject gets the cheapest chain that its pilot runs speak for.

Every choice is made before the kept chains start, and from other random numbers. Those chains can
mark a subject as unreliable, but are never run again: that would bias the ones that are kept.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from jaxnlme._density import conditional
from jaxnlme._model import Model
from jaxnlme._proposals import by_size, robust_proposals
from jaxnlme._records import Subject
from jaxnlme._sampling.job import Job, finished, independent_chains, judged
from jaxnlme._trees import take
from jaxnlme_kernels._auto import Auto
from jaxnlme_kernels._base import Schedule
from jaxnlme_kernels._hybrid import WARMUP, run_hybrid
from jaxnlme_kernels._imh import starting_state
from jaxnlme_kernels._mixture import Mixture

_AIM = 2.5  # kept draws for each effective one
_SLOWEST_INDEPENDENT = 30.0
_MOST_TRANSITIONS = 16
_LOCAL_PILOT_STAGE = 200


def run_auto(job: Job, subjects: np.ndarray, options: Auto) -> None:
    found = robust_proposals(job.study, subjects, options.starts)
    local = found.slowness > _SLOWEST_INDEPENDENT
    known = {
        "modes": found.modes.count,
        "unseen_modes": found.modes.left_out,
        "converged": found.converged,
        "local_moves": local,
        "evaluations": found.evaluations,
        "gradients": found.gradients,
    }

    def draw(function: Any, places: np.ndarray, slow: np.ndarray, *laws: Any, **how: Any) -> None:
        needed = np.clip(np.nan_to_num(slow) / _AIM, 1, _MOST_TRANSITIONS)
        transitions = 2 ** np.ceil(np.log2(needed)).astype(int) * job.schedule.transitions
        for each in np.unique(transitions):
            alike = transitions == each
            facts = take(known, places[alike]) | {"transitions": transitions[alike]}
            # As an array, the thinning is traced, and one program serves for all of them.
            how["schedule"] = how["schedule"]._replace(transitions=np.int32(each))
            job.draw(function, subjects[places[alike]], *take(laws, alike), known=facts, **how)

    # A refit stops at the first pilot that it passes, and so tends to stop on a lucky one.
    slowness = found.slowness * np.where(found.refitted, 2, 1)
    independent = np.flatnonzero(~local)
    for places, mixture in by_size(job.study, take(found.mixture, independent)):
        places = independent[places]
        most = None if mixture.weights.shape[1] == 1 else 16
        how = {"schedule": job.schedule, "lanes": job.block_lanes, "most": most}
        draw(independent_chains, places, slowness[places], mixture, **how)

    if len(places := np.flatnonzero(local)):
        laws = take(found.mixture, places), found.modes.laplace.factor[places, 0]
        schedule = job.schedule._replace(
            warmup=max(job.schedule.warmup, WARMUP), transitions=np.int32(1)
        )
        how = {"schedule": schedule, "lanes": 16 * schedule.chains, "most": 16}
        slow = np.empty(len(places))

        def judge(part: np.ndarray, result: Any) -> None:
            info = judged(result[1])
            ess = np.minimum(info["ess"], info["ess_squares"]).min(axis=1)
            slow[part] = schedule.chains * schedule.draws / ess
            for name in ("evaluations", "gradients"):
                known[name][places[part]] += info[name]

        job.run(_hybrid_chains, judge, subjects[places], *laws, stage=_LOCAL_PILOT_STAGE, **how)
        draw(_hybrid_chains, places, slow, *laws, **how)


def _hybrid_chains(
    model: Model,
    subject: Subject,
    key: Array,
    initial: Array | None,
    proposal: Mixture,
    scale: Array,
    *,
    schedule: Schedule,
) -> tuple[Array, dict[str, Array]]:
    target = conditional(model, subject)
    start = starting_state(target.logdensity, proposal, proposal.components.mean[0], initial)
    return finished(model, subject, run_hybrid(key, target, proposal, scale, start, schedule))
