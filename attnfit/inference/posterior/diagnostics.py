"""Independent runs of a sampler: whether they agree, and how many draws they are worth."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import numpy as np
from blackjax.diagnostics import effective_sample_size, potential_scale_reduction
from jaxtyping import Array, Float
from scipy.special import ndtri

from attnfit.compute.devices import map_blocks
from attnfit.compute.precision import computing_in
from attnfit.compute.programs import program
from attnfit.progress import Progress

RUNS = 4
WORST_RHAT = 1.05
FEWEST_EFFECTIVE = 100


def independent_runs(
    run: Callable[[int, Callable[[], None]], Any], precision: str, progress: Progress
) -> list[Any]:
    """`run(number, go_on)` on the devices. After Ctrl-C or a fault, `go_on()` ends the others."""
    done, wanted = [], True

    def go_on() -> None:
        if not wanted:
            raise CancelledError

    progress("Sampling", 0, RUNS)
    try:
        for result in map_blocks(lambda number: run(number, go_on), range(RUNS), precision):
            done.append(result)
            progress("Sampling", len(done), RUNS)
    finally:
        wanted = False
    return done


@program
def _diagnose(scores: Float[Array, "2 halves draws"]) -> tuple[Array, Array]:
    return potential_scale_reduction(scores, 1, 2).max(), effective_sample_size(scores[0])  # pyright: ignore[reportAttributeAccessIssue]


def diagnose(
    draws: Float[np.ndarray, "runs draws quantities"],
) -> tuple[Float[np.ndarray, " quantities"], Float[np.ndarray, " quantities"]]:
    """Split R̂ of the ranks and of the folded ranks, and the bulk's effective draws."""
    halves = draws[:, : draws.shape[1] // 2 * 2].reshape(2 * len(draws), -1, draws.shape[2])
    found = []
    for own in np.moveaxis(halves, -1, 0):
        scores = np.array([_normal_scores(own), _normal_scores(np.abs(own - np.median(own)))])
        with computing_in():
            found.append([float(value) for value in _diagnose(scores)])
    rhat, effective = np.array(found).T
    return np.nan_to_num(rhat, nan=np.inf), np.minimum(np.nan_to_num(effective), draws[..., 0].size)


def verdict(
    rhat: Float[np.ndarray, " quantities"], effective: Float[np.ndarray, " quantities"]
) -> str:
    if rhat.max() > WORST_RHAT:
        return "runs_disagree"
    return "few_effective_draws" if effective.min() < FEWEST_EFFECTIVE else "converged"


def _normal_scores(values: Float[np.ndarray, "halves draws"]) -> Float[np.ndarray, "halves draws"]:
    ordered = np.sort(values, axis=None)
    rank = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2
    return ndtri(rank / values.size)
