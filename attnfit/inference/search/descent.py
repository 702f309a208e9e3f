"""Many descents in one compiled loop, with no return to the host between steps.

A fixed number of lanes step together. A lane whose start has finished takes the next from the
queue, so a slow start holds up one lane and not the batch. Lanes share no arithmetic, so one
that fails harms no other.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from attnfit.compute.programs import program
from attnfit.inference.problem.objective import Evaluation, Objective
from attnfit.inference.search.optimizer import can_move, damped_newton, newton_step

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


class Jobs(NamedTuple):
    """A descent for each entry along the first axis."""

    data: Any
    start: Any
    lower: Any
    upper: Any
    unit: Any
    """The width of each coordinate's typical range."""
    max_steps: Any


class Outcome(NamedTuple):
    point: Any
    best: Any
    """The `Evaluation` at `point`; its loss is inf if the start failed."""
    status: Any
    steps: Any


class _Lane(NamedTuple):
    job: Int[Array, ""]
    offset: Float[Array, " free"]
    """The next point to try, from the start and in typical ranges."""
    optimizer: Any
    so_far: Outcome
    recent_losses: Float[Array, " patience"]
    last_failure: Int[Array, ""]


@program
def descend(
    objective: Objective,
    jobs: Jobs,
    count: Int[Array, ""],
    tolerance: Float[Array, ""],
    lanes: int,
    optimizer: optax.GradientTransformation | None = None,
) -> Outcome:
    """Run the first `count` jobs; the rest is padding that keeps the program's shape.

    A descent has converged when a full Newton step promises less than `tolerance` of the loss,
    or when its last ten steps gained less than that on average, as at a kink or on a ridge.
    """
    rule = optax.with_extra_args_support(optimizer or damped_newton())
    capacity, origin = len(jobs.start), jnp.zeros_like(jobs.start[0])

    @jax.jit  # traced once, though used for its shapes and in the loop
    def evaluate(*batch: Any) -> Evaluation:
        if lanes > 1:
            return jax.vmap(objective.evaluate)(*batch)
        # Batching a solver's loops is slow to trace and to run, even for a batch of one.
        alone = objective.evaluate(*jax.tree.map(lambda leaf: leaf[0], batch))
        return jax.tree.map(lambda leaf: leaf[None], alone)

    def lookup(job: Array) -> Jobs:
        return jax.tree.map(lambda leaf: leaf.at[job].get(mode="clip"), jobs)

    first = lookup(jnp.arange(lanes))
    shapes = evaluate.eval_shape(first.start, first.data)
    nothing = jax.tree.map(lambda s: jnp.zeros(s.shape[1:], s.dtype), shapes)
    nothing = nothing._replace(loss=nothing.loss + jnp.inf)
    unstarted = Outcome(origin, nothing, jnp.int32(Status.RUNNING), jnp.int32(-1))
    history = jnp.full(PATIENCE, jnp.inf, origin.dtype)

    def fresh(job: Array) -> _Lane:
        return _Lane(job, origin, rule.init(origin), unstarted, history, jnp.int32(-PATIENCE))

    def advance(lane: _Lane, job: Jobs, point: Array, tried: Evaluation) -> _Lane:
        finite = jnp.isfinite(tried.loss + tried.gradient.sum() + tried.curvature.sum())
        tried = tried._replace(loss=jnp.where(finite, tried.loss, jnp.inf))
        steps = lane.so_far.steps + 1
        take = (tried.loss < lane.so_far.best.loss) | (steps == 0)
        best_point, best = _choose(take, (point, tried), lane.so_far[:2])

        lower, upper = (job.lower - job.start) / job.unit, (job.upper - job.start) / job.unit
        gradient = jnp.where(finite, tried.gradient * job.unit, 0)
        curvature = tried.curvature * jnp.outer(job.unit, job.unit)
        given = {"value": tried.loss, "curvature": curvature, "lower": lower, "upper": upper}
        update, state = rule.update(gradient, lane.optimizer, lane.offset, **given)
        offset = optax.projections.projection_box(
            optax.apply_updates(lane.offset, update), lower, upper
        )

        # The curvature has the loss's unit, so a perfect fit ends alike in any unit of response.
        floor = 1e-13 * jnp.diag(best.curvature) @ job.unit**2
        negligible = tolerance * (best.loss + floor)
        newton = newton_step(
            gradient, curvature, 0.0, can_move(lane.offset, gradient, lower, upper)
        )
        level = take & (jnp.abs(gradient @ newton) / 2 <= negligible)
        stalled = lane.recent_losses[0] - best.loss <= PATIENCE * negligible
        last_failure = jnp.where(finite, lane.last_failure, steps)
        status = jnp.select(
            [
                jnp.isinf(best.loss),
                level | (stalled & (steps - last_failure >= PATIENCE)),
                stalled,
                steps >= job.max_steps,
            ],
            [Status.NOT_FINITE, Status.CONVERGED, Status.STUCK, Status.STEP_LIMIT],
            Status.RUNNING,
        )
        so_far = Outcome(best_point, best, status.astype(jnp.int32), steps)
        recent = jnp.append(lane.recent_losses[1:], best.loss)
        return _Lane(lane.job, offset, state, so_far, recent, last_failure)

    def step(carry: tuple[_Lane, Array, Outcome]) -> tuple[_Lane, Array, Outcome]:
        lane, queued, outcomes = carry
        job = lookup(lane.job)
        point = jnp.clip(job.start + lane.offset * job.unit, job.lower, job.upper)
        lane = jax.vmap(advance)(lane, job, point, evaluate(point, job.data))
        done = (lane.so_far.status != Status.RUNNING) & (lane.job < count)
        slot = jnp.where(done, lane.job, capacity)
        outcomes = jax.tree.map(
            lambda saved, new: saved.at[slot].set(new, mode="drop"), outcomes, lane.so_far
        )
        taken = jnp.cumsum(done, dtype=jnp.int32)
        lane = jax.vmap(_choose)(done, jax.vmap(fresh)(queued + taken - 1), lane)
        return lane, queued + taken[-1], outcomes

    outcomes = jax.tree.map(lambda x: jnp.broadcast_to(x, (capacity, *x.shape)), unstarted)
    carry = jax.vmap(fresh)(jnp.arange(lanes, dtype=jnp.int32)), jnp.int32(lanes), outcomes
    return jax.lax.while_loop(lambda carry: (carry[0].job < count).any(), step, carry)[2]


def _choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
