"""Many descents in one compiled loop, which can stop after any step and go on later.

A fixed number of lanes step together. A lane whose descent has finished takes the next from the
queue, so a slow start holds up one lane and not the batch. Lanes share no arithmetic, so one
that fails harms no other. Within the loop, lanes are each array's last axis.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from attnfit.compute.programs import program
from attnfit.inference.problem.objective import Evaluation, Objective
from attnfit.inference.search import leading
from attnfit.inference.search.optimizer import (
    can_move,
    damped_newton,
    diagonal,
    dot,
    newton_step,
)

PATIENCE = 10


class Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STEP_LIMIT = 2
    STUCK = 3
    """Progress stopped beside parameter values at which the model cannot be solved."""
    NOT_FINITE = 4
    """The loss or its gradient was not finite at the start."""

    def __str__(self) -> str:
        return self.name.lower()


class Outcome(NamedTuple):
    point: Any
    best: Any
    """The `Evaluation` at `point`; its loss is inf if the start failed."""
    status: Any
    steps: Any


class Descent(NamedTuple):
    """All that a descent needs to go on, besides its data."""

    start: Any
    lower: Any
    upper: Any
    unit: Any
    """The width of each coordinate's typical range."""
    max_steps: Any
    offset: Any
    """The next point to try, from the start and in typical ranges."""
    optimizer: Any
    point: Any
    recent_losses: Any
    """The best loss after each of the last steps."""
    scale: Any
    """The loss's unit. The optimizer works in it, and so alike in any unit of response."""
    status: Any
    steps: Any
    last_failure: Any

    @classmethod
    def unstarted(cls, start: Any, *limits: Any, optimizer: Any) -> "Descent":
        """Descents along the first axis, made on the host; `optimizer` is one's first state."""

        def each(value: Any, dtype: Any = None) -> np.ndarray:
            return np.repeat(np.asarray(value, dtype)[None], len(start), 0)

        losses = each(np.full(PATIENCE, np.inf), start.dtype), each(1, start.dtype)
        counts = (each(count, np.int32) for count in (Status.RUNNING, -1, -PATIENCE))
        moving = np.zeros_like(start), jax.tree.map(each, optimizer), start.copy()
        return cls._make([start.copy(), *limits, *moving, *losses, *counts])


class Touched(NamedTuple):
    """A descent as a call left it."""

    slot: Any
    descent: Descent
    best: Evaluation
    improved: Any
    """Whether `best` is from this call. If not, an earlier call's still stands."""


class Turns(NamedTuple):
    """When a call returns: after `most` turns, or with fewer than `busy` lanes left at work."""

    most: Int[Array, ""]
    busy: Int[Array, ""]


@program
def descend(
    objective: Objective,
    data: Any,
    queue: Descent,
    count: Int[Array, ""],
    tolerance: Any,
    turns: Turns,
    lanes: int,
    optimizer: Any = None,
) -> tuple[Touched, Array, Array]:
    """Work on the first `count` descents; the rest is padding that keeps the program's shape.

    Returns those that it touched, their number, and the number of turns taken.
    """

    def rows(tree: Any, slot: Array) -> Any:
        return jax.tree.map(
            lambda leaf: leaf.at[slot].get(mode="clip", wrap_negative_indices=False), tree
        )

    ranking = "compare_all" if lanes <= 256 else "scan_unrolled"
    solved = getattr(objective, "solved", ()) if optimizer is None else ()

    def evaluate_one(point: Array, data: Any, lower: Array, upper: Array) -> Any:
        if solved:
            return objective.project(point, data, lower, upper)  # pyright: ignore[reportAttributeAccessIssue]
        return point, objective.evaluate(point, data)

    @jax.jit  # traced once, though used for its shapes and in the loop
    def evaluate(slot: Array, d: Descent) -> tuple[Array, Evaluation]:
        point = jnp.clip(d.start + d.offset * d.unit, d.lower, d.upper)
        box = _choose(d.max_steps > 0, (d.lower, d.upper), (point, point))
        if lanes > 1:
            return jax.vmap(evaluate_one, (-1, 0, -1, -1), -1)(point, rows(data, slot), *box)
        # Batching a solver's loops is slow to trace and to run, even for a batch of one.
        alone = evaluate_one(point[:, 0], rows(data, slot[0]), *(side[:, 0] for side in box))
        return jax.tree.map(lambda leaf: leaf[..., None], alone)

    def load(slot: Array) -> Descent:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rows(queue, slot))

    def unload(log: Touched, logged: Array, lane: Touched, chosen: Array) -> tuple[Touched, Array]:
        """Append the chosen lanes. All are written, those first: a scatter would be a loop."""
        ranks = jnp.cumsum(chosen, dtype=jnp.int32)
        order = jnp.searchsorted(ranks, jnp.arange(1, lanes + 1, dtype=jnp.int32), method=ranking)

        def append(saved: Array, new: Array) -> Array:
            new = jnp.moveaxis(new, -1, 0)
            new = rows(new, order) if lanes > 1 else new
            return jax.lax.dynamic_update_slice_in_dim(saved, new, logged, 0)

        return jax.tree.map(append, log, lane), logged + chosen.sum(dtype=jnp.int32)

    def turn(carry: tuple[Touched, Touched, Array, Array]) -> tuple[Touched, Touched, Array, Array]:
        (slot, descent, best, improved), log, logged, taken = carry
        point, tried = evaluate(slot, descent)
        lead = optimizer and leading.stepper(optimizer, objective, rows(data, slot))
        descent, better = _advance(descent, point, tried, tolerance, lead, solved)
        lane = Touched(slot, descent, _choose(better, tried, best), improved | better)
        done = (descent.status != Status.RUNNING) & (slot < count)
        slot = jnp.where(done, lanes + logged + jnp.cumsum(done, dtype=jnp.int32) - 1, slot)
        log, logged = unload(log, logged, lane, done)
        lane = Touched(slot, _choose(done, load(slot), descent), lane.best, lane.improved & ~done)
        return lane, log, logged, taken + 1

    def goes_on(carry: tuple[Touched, Touched, Array, Array]) -> Array:
        return (count - carry[2] >= turns.busy) & (carry[3] < turns.most)

    slot = jnp.arange(lanes, dtype=jnp.int32)
    shapes = evaluate.eval_shape(slot, first := load(slot))[1]
    nothing = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    lane, room = Touched(slot, first, nothing, jnp.zeros(lanes, bool)), len(queue.start) + lanes
    log = jax.tree.map(lambda x: jnp.zeros((room, *x.shape[:-1]), x.dtype), lane)
    zero = jnp.int32(0)
    lane, log, logged, taken = jax.lax.while_loop(goes_on, turn, (lane, log, zero, zero))
    return *unload(log, logged, lane, lane.slot < count), taken


def _advance(
    d: Descent,
    point: Array,
    tried: Evaluation,
    tolerance: Array,
    lead: Any,
    solved: tuple[int, ...],
) -> tuple[Descent, Array]:
    """The descents after trying `point`, and where that was the best so far.

    A descent has converged when a full Newton step promises less than `tolerance` of the loss,
    or when its last ten steps gained less than that on average, as at a kink or on a ridge.
    """
    is_solved = np.isin(np.arange(len(point)), solved)[:, None]
    d = d._replace(offset=jnp.where(is_solved, (point - d.start) / d.unit, d.offset))
    gradient = tried.gradient * d.unit
    curvature = tried.curvature * d.unit[None] * d.unit[:, None]
    stiffness, steps = diagonal(curvature).sum(0), d.steps + 1
    finite = jnp.isfinite(tried.loss + gradient.sum(0) + curvature.sum((0, 1)))
    loss = jnp.where(finite, tried.loss, jnp.inf)
    better = (loss < d.recent_losses[-1]) | (steps == 0)
    least = jnp.minimum(loss, d.recent_losses[-1])
    scale = jnp.where((steps == 0) & (loss + stiffness > 0), jnp.abs(loss) + stiffness, d.scale)

    gradient, curvature = jnp.where(finite, gradient / scale, 0), curvature / scale
    lower, upper = (d.lower - d.start) / d.unit, (d.upper - d.start) / d.unit
    if lead is None:
        given = {"value": loss / scale, "curvature": curvature, "lower": lower, "upper": upper}
        update, state = damped_newton(is_solved).update(gradient, d.optimizer, d.offset, **given)
    else:
        update, state = lead(d, loss, gradient * scale, curvature * scale)

    # The curvature has the loss's unit, so a perfect fit ends alike in any unit of response.
    negligible = tolerance * (least + 1e-13 * jnp.where(better & finite, stiffness, 0)) / scale
    newton = newton_step(gradient, curvature, 0.0, can_move(d.offset, gradient, lower, upper))
    level = better & (jnp.abs(dot(gradient, newton)) / 2 <= negligible)
    stalled = (d.recent_losses[0] - least) / scale <= PATIENCE * negligible
    last_failure = jnp.where(finite, d.last_failure, steps)
    status = jnp.where(steps >= d.max_steps, Status.STEP_LIMIT, Status.RUNNING)
    status = jnp.where(stalled, Status.STUCK, status)
    settled = level | (stalled & (steps - last_failure >= PATIENCE))
    status = jnp.where(settled, Status.CONVERGED, status)
    return d._replace(
        offset=jnp.clip(d.offset + update, lower, upper),
        optimizer=state,
        point=jnp.where(better, point, d.point),
        recent_losses=jnp.concatenate([d.recent_losses[1:], least[None]]),
        scale=scale,
        status=jnp.where(jnp.isinf(least), Status.NOT_FINITE, status).astype(jnp.int32),
        steps=steps,
        last_failure=last_failure,
    ), better


def _choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
