"""A user's differential equations, as a system that doses act on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlme._by_name import call
from jaxnlme._dosing.course import Columns, State, run_cycle
from jaxnlme._dosing.delivery import Cycle
from jaxnlme._dosing.plan import Plan
from jaxnlme._dosing.solver import Control, Solver
from jaxnlme._structure import InputsAt

_NEWTON_STEPS = 40


@dataclass(frozen=True)
class Equations:
    """One subject's system at one eta."""

    rhs: Callable[..., Any]
    start: Callable[[Columns], State]
    inputs_at: InputsAt
    solver: Solver
    atol: Array
    max_step: float
    plan: Plan

    def initial(self, columns: Columns) -> State:
        return self.start(columns)

    def advance(
        self,
        state: State,
        rates: Mapping[int, Array],
        clock: Array,
        length: Array,
        columns: Columns,
        pace: Array,
    ) -> tuple[State, Array]:
        names, inputs = self.plan.compartments, self.inputs_at(columns)

        # The interval is scaled to [0, 1], so a lag or a duration is one more input of the slope.
        def field(done: Array, state: State, _: None) -> State:
            now = dict.fromkeys(self.plan.clocks, clock + done * length)
            slopes = call(self.rhs, inputs | now | dict(zip(names, state, strict=True)))
            return tuple(
                length * (jnp.asarray(slopes[name], length.dtype) + rates.get(place, 0))
                for place, name in enumerate(names)
            )

        span = jnp.abs(lax.stop_gradient(length))
        empty = span == 0
        control = Control(
            self.atol,
            first=jnp.where(empty | (pace == 0), 1, jnp.minimum(pace / span, 1)),
            longest=self.max_step / span,
            # An empty interval still has a derivative if its ends can move.
            skip=empty & (not self.plan.moves),
        )
        state, size = self.solver.cross(field, state, None, control)
        proposed = lax.stop_gradient(size) * span
        return state, jnp.where(size >= 1, jnp.maximum(proposed, pace * (span < pace)), proposed)

    def periodic(self, cycle: Cycle, columns: Columns, needed: Array) -> State:
        """By Newton's method on the map from one cycle's start to its end. NaN if there is none.

        The map's Jacobian is only a guide, so it is found by differences and held constant. The
        derivatives of the state then converge along with the state.
        """
        initial = self.initial(columns)
        free = [place for place in range(len(initial)) if place not in self.plan.totals]
        if not free:
            return initial
        rtol, dtype = self.solver.rtol, self.atol.dtype
        identity = jnp.eye(len(free), dtype=dtype)
        damping = max(1000 * float(jnp.finfo(dtype).eps), 1e-9)
        nudge = 0.01

        def whole(values: Array) -> State:
            return tuple((dict(enumerate(initial)) | dict(zip(free, values, strict=True))).values())

        def after_cycle(values: Array) -> Array:
            state = run_cycle(self, whole(values), cycle, columns)
            return jnp.stack([state[place] for place in free])

        def unsettled(loop: tuple[Array, Array, Array]) -> Array:
            values, steps, calm = loop
            return needed & (calm < 2) & (steps < _NEWTON_STEPS) & jnp.isfinite(values).all()

        def improve(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            values, steps, calm = loop
            scale = lax.stop_gradient(jnp.abs(values) + self.atol / rtol)
            nudges = jnp.concatenate([jnp.zeros_like(identity[:1]), identity * (nudge * scale)])
            ends = jax.vmap(after_cycle)(values + nudges)
            # The first step is a plain cycle, which gives each state its scale.
            slope = jnp.where(steps > 0, (ends[1:] - ends[0]) / (nudge * scale), 0).T
            matrix = lax.stop_gradient((1 + damping) * identity - slope)
            step = jnp.linalg.solve(matrix, (ends[0] - values) / scale)
            new = values + step * scale
            new = jnp.where((new < 0) & (values >= 0) & (ends[0] >= 0), ends[0], new)
            small = (steps > 0) & (jnp.abs(step).max() < min(rtol**0.5, 0.01))
            return new, steps + 1, jnp.where(small, calm + 1, 0)

        values = jnp.stack([initial[place] for place in free])
        values, _, calm = lax.while_loop(unsettled, improve, (values, jnp.int32(0), jnp.int32(0)))
        return whole(values * jnp.where(needed & (calm < 2), jnp.nan, jnp.ones((), dtype)))
