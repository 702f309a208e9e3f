"""Sharing descents among the devices, in short calls of one compiled program.

Each call hands back the descents that it has not finished, and they join the queue again. So all
devices stay at work, a GPU narrows its batch as the queue runs out, and a stop is quick.
"""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from attnfit.compute import devices
from attnfit.compute.precision import cast, computing_in
from attnfit.compute.trees import take
from attnfit.inference.problem.objective import Objective
from attnfit.inference.problem.space import Members
from attnfit.inference.search import leading
from attnfit.inference.search.descent import Descent, Outcome, Status, Touched, Turns, descend
from attnfit.inference.search.optimizer import FIRST_DAMPING, newton_start

CALL_SECONDS = 0.3
FIRST_TURNS = 64
CPU_LANES = 16
FEWEST_GPU_LANES = 16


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
    damping: float = FIRST_DAMPING,
    report: Callable[[int], None] = lambda done: None,
) -> Outcome:
    """A descent for each job, on the data and within the bounds of its `member`."""
    objective, data = cast((objective, members.data), precision)
    data, trim = objective.rounded_up(data) if hasattr(objective, "rounded_up") else (data, None)  # pyright: ignore[reportAttributeAccessIssue]
    box = (np.asarray(x, precision) for x in (points, *take(members[1:], member)))
    box, origin = (*box, max_steps.astype(np.int32)), np.zeros(points.shape[1], precision)
    least = np.asarray(max(tolerance, 1e-6 if precision == "float32" else 0), precision)
    with computing_in(precision):
        state = (
            leading.first_state(optimizer, origin) if optimizer else newton_start(origin, damping)
        )

    def run_all(most_lanes: int) -> Outcome:
        queue = _Queue(Descent.unstarted(*box, optimizer=state), len(devices.workers()))
        widths = _widths(most_lanes)

        def work(_: int) -> None:
            pace = FIRST_TURNS / CALL_SECONDS * widths[0]
            while claim := queue.claim(widths):
                jobs, lanes, busy = claim
                slots = jobs[np.minimum(np.arange(_capacity(lanes)), len(jobs) - 1)]
                given = take(data, member[slots]), take(queue.descents, slots), np.int32(len(jobs))
                most = np.clip(pace * CALL_SECONDS / lanes, 1, 1e6)
                turns = Turns._make(np.array([most, busy], np.int32))
                began = time.perf_counter()
                found = descend(objective, *given, least, turns, lanes, optimizer)
                touched, count, taken = jax.device_get(found)
                pace = taken * lanes / max(time.perf_counter() - began, 1e-4)
                queue.hand_back(jobs, take(touched, slice(count)))

        try:
            threads = min(queue.workers, math.ceil(len(member) / _least_share(widths)))
            devices.on_each(work, threads, precision, lambda: report(queue.finished))
        finally:
            queue.close()
        d = queue.descents
        best = queue.best._replace(loss=d.recent_losses[:, -1])
        return cast(Outcome(d.point, trim(best) if trim else best, d.status, d.steps), float)

    most_lanes = devices.batch_size(lane_bytes(objective, data), None, CPU_LANES)
    return devices.halving(run_all, most_lanes)


def lane_bytes(objective: Objective, data: Any) -> int:
    """About the memory that a lane works in."""
    return objective.working_bytes(take(data, 0))


def _widths(most_lanes: int) -> list[int]:
    """The numbers of lanes to choose from, rising. They never depend on the number of jobs."""
    if devices.on_cpu():
        return [most_lanes]
    return sorted({max(most_lanes // n, min(most_lanes, FEWEST_GPU_LANES)) for n in (1, 4, 16)})


def _least_share(widths: list[int]) -> int:
    """An idle lane costs a CPU as much as a busy one, and a GPU next to nothing."""
    return widths[0] if devices.on_cpu() else 1


def _capacity(lanes: int) -> int:
    return max(8, min(2 * lanes**2, max(512, 4 * lanes)))


class _Queue:
    """Every descent's state, and which of them wait for a device."""

    def __init__(self, descents: Descent, workers: int) -> None:
        self.descents, self.workers, self.total = descents, workers, len(descents.start)
        self.waiting, self.finished, self.closed = np.arange(self.total), 0, False
        self.best: Any = None
        self.changed = threading.Condition()

    def claim(self, widths: list[int]) -> tuple[np.ndarray, int, int] | None:
        """A device's next jobs, its lanes, and how many must be at work; None at the end."""
        with self.changed:
            self.changed.wait_for(lambda: self.closed or len(self.waiting))
            if self.closed:
                return None
            share = math.ceil((self.total - self.finished) / self.workers)
            share = min(max(share, _least_share(widths)), len(self.waiting))
            lanes = max(width for width in widths if width == widths[0] or share >= 0.75 * width)
            # A lone lane takes less, so that no device waits long for another at the end.
            size = min(
                math.ceil(share / 2) if lanes == 1 and share > 4 else share, _capacity(lanes)
            )
            jobs, self.waiting = self.waiting[:size], self.waiting[size:]
            if size < share:
                return jobs, lanes, lanes
            return jobs, lanes, 1 if lanes == widths[0] else lanes // 2

    def hand_back(self, jobs: np.ndarray, touched: Touched) -> None:
        def put(index: np.ndarray, every: Any, some: Any) -> None:
            for whole, part in zip(jax.tree.leaves(every), jax.tree.leaves(some), strict=True):
                whole[index] = part

        with self.changed:
            if self.best is None:
                empty = lambda leaf: np.empty((self.total, *leaf.shape[1:]), leaf.dtype)  # noqa: E731
                self.best = jax.tree.map(empty, touched.best)
            index, improved = jobs[touched.slot], touched.improved
            put(index, self.descents, touched.descent)
            put(index[improved], self.best, take(touched.best, improved))
            going = jobs[self.descents.status[jobs] == Status.RUNNING]
            self.waiting = np.concatenate([going, self.waiting])
            self.finished += len(jobs) - len(going)
            self.closed |= self.finished == self.total
            self.changed.notify_all()

    def close(self) -> None:
        with self.changed:
            self.closed = True
            self.changed.notify_all()
