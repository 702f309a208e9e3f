"""From many starts to the best optimum, for any number of members at once.

A member is whatever has a loss of its own: a neuron, a resample, a fold or a point of a profile.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from attnfit.compute.devices import batch_size, halving, map_blocks, workers
from attnfit.compute.precision import cast
from attnfit.compute.programs import compiled
from attnfit.compute.trees import stack, take
from attnfit.inference.problem.objective import Objective
from attnfit.inference.problem.options import FitOptions
from attnfit.inference.problem.space import Members
from attnfit.inference.search.descent import Jobs, Outcome, Status, descend
from attnfit.progress import Progress, silent

DRAFT_TOLERANCE = 1e-4
DRAFT_STEPS = 80


class Optimum(NamedTuple):
    best: Outcome
    start_losses: Float[np.ndarray, "members starts"]
    start_statuses: Int[np.ndarray, "members starts"]
    start_points: Float[np.ndarray, "members starts free"]


def optimize(
    objective: Objective,
    members: Members,
    starts: Float[np.ndarray, "members starts free"],
    options: FitOptions,
    progress: Progress = silent,
    *,
    every_start: bool = False,
) -> Optimum:
    """Descend from every start and keep each member's best.

    A model's draft, in single precision, does the searching; the exact model then takes the best
    few to convergence. With `every_start` it also scores the others, which are otherwise inf.
    """
    n_members, n_starts, n_free = starts.shape
    member, points = np.repeat(np.arange(n_members), n_starts), starts.reshape(-1, n_free)
    max_steps = np.full(len(member), options.steps)
    draft = objective.draft()
    searcher = (objective, options.precision) if draft is None else (draft, "float32")

    def run(stage: str, engine: tuple[Objective, str], *rest: Any, **more: Any) -> Outcome:
        tell = lambda done: progress(stage, done, len(rest[0]))  # noqa: E731
        return run_jobs(*engine, members, *rest, report=tell, **more)

    if options.optimizer is not None:
        chosen = {"optimizer": options.optimizer}
        points = run("Optax", searcher, member, points, max_steps, DRAFT_TOLERANCE, **chosen).point
    wanted, searched = np.arange(len(member)), None
    if draft is not None:
        few_steps = np.minimum(max_steps, DRAFT_STEPS)
        searched = run("Searching", searcher, member, points, few_steps, DRAFT_TOLERANCE)
        points = searched.point
        rough = searched.best.loss.reshape(n_members, n_starts)
        max_steps = np.where(_contenders(rough, runner_up=every_start).ravel(), max_steps, 0)
        # The long jobs go first, so that no device is left with one at the end.
        wanted = np.argsort(-max_steps, stable=True) if every_start else np.flatnonzero(max_steps)
    exact = objective, options.precision
    jobs = member[wanted], points[wanted], max_steps[wanted]
    found = run("Converging", exact, *jobs, options.tolerance)

    losses, statuses = np.full(len(member), np.inf), np.full(len(member), Status.RUNNING)
    losses[wanted], statuses[wanted] = found.best.loss, found.status
    position = np.zeros(len(member), int)
    position[wanted] = np.arange(len(wanted))
    refined = np.where(max_steps > 0, np.minimum(losses, np.finfo(float).max), np.inf)
    # Among equals, a start that converged is the better witness.
    refined = np.where(
        statuses == Status.CONVERGED, refined * (1 - 10 * options.tolerance), refined
    )
    winner = refined.reshape(n_members, n_starts).argmin(1) + n_starts * np.arange(n_members)
    if searched is not None:
        statuses = np.where((max_steps == 0) & np.isfinite(losses), searched.status, statuses)
    shape = n_members, n_starts
    ends = found.point[position].reshape(starts.shape)
    best = take(found, position[winner])
    return Optimum(best, losses.reshape(shape), statuses.reshape(shape), ends)


def _contenders(
    losses: Float[np.ndarray, "members starts"], runner_up: bool
) -> Bool[np.ndarray, "members starts"]:
    """Each member's best start, and the best at another optimum close enough to overtake it."""
    start, least = np.arange(losses.shape[1]), losses.min(1, keepdims=True)
    rivals = (losses > least * (1 + 10 * DRAFT_TOLERANCE)) & (losses < least * 1.05) & runner_up
    second = start == np.where(rivals, losses, np.inf).argmin(1, keepdims=True)
    return (start == losses.argmin(1, keepdims=True)) | (second & rivals)


def evaluate_at(
    objective: Objective, members: Members, points: Any, precision: str = "float64"
) -> Any:
    """Each member's `Evaluation` at its point, from the program that fitting has compiled."""
    each = np.arange(len(points))
    return run_jobs(objective, precision, members, each, points, np.zeros_like(each), 0.0).best


def run_jobs(
    objective: Objective,
    precision: str,
    members: Members,
    member: Int[np.ndarray, " jobs"],
    points: Float[np.ndarray, "jobs free"],
    max_steps: Int[np.ndarray, " jobs"],
    tolerance: float,
    *,
    optimizer: Any = None,
    report: Callable[[int], None] = lambda done: None,
) -> Outcome:
    """Run the descents in blocks of one shape, so that one compiled program serves them all."""
    objective, total = cast(objective, precision), len(member)
    if precision == "float32":
        tolerance = max(tolerance, 1e-6)

    def run_all(lanes: int) -> Outcome:
        capacity = max(16, min(8 * lanes**2, max(2048, 4 * lanes)))
        # Several blocks a device even out their lengths, but each block ends with idle lanes.
        share = math.ceil(total / len(workers()) / (8 if lanes < 4 else 1))
        size = math.ceil(total / math.ceil(total / min(capacity, max(share, lanes))))

        def run_block(first: int) -> Outcome:
            count = min(size, total - first)
            index = first + np.minimum(np.arange(capacity), count - 1)
            data, lower, upper, unit = take(members, member[index])
            steps = max_steps[index].astype(np.int32)
            jobs = cast(Jobs(data, points[index], lower, upper, unit, steps), precision)
            scalars = np.asarray(count, np.int32), np.asarray(tolerance, precision)
            outcomes = compiled(descend, objective, jobs, *scalars, lanes, optimizer)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:count].copy(), outcomes)

        report(0)
        blocks = []
        for block in map_blocks(run_block, range(0, total, size), precision):
            blocks.append(block)
            report(min(len(blocks) * size, total))
        return cast(stack(blocks, np.concatenate), float)

    bytes_each = objective.working_bytes(take(members.data, 0))
    return halving(run_all, batch_size(bytes_each, total, most_on_cpu=16))
