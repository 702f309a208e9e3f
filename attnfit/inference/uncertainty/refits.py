"""Converged fits, and short refits from them with some parameters held."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from attnfit.inference.problem.objective import NeuronObjective
from attnfit.inference.problem.options import FitOptions
from attnfit.inference.problem.space import FitBatch
from attnfit.inference.problem.specification import ProblemSpec
from attnfit.inference.search.descent import Outcome, Status
from attnfit.inference.search.multistart import Optimum
from attnfit.inference.search.schedule import run_jobs
from attnfit.inference.uncertainty.curvature import Matrix, Points, outer
from attnfit.inference.uncertainty.fit_summary import wrap_angles
from attnfit.inference.uncertainty.scatter import Errors, FittedNoise, fitted_noises, wald_errors

Rows = Int[np.ndarray, " refits"]

STEPS, THOROUGH_STEPS = 15, 50
LOSS_ERROR, FINE_LOSS_ERROR = 0.04, 0.004
"""About the χ² to which a refit's loss is needed."""


class Refits(NamedTuple):
    point: Points
    loss: Float[np.ndarray, " refits"]
    """It is inf where the model failed."""
    converged: Bool[np.ndarray, " refits"]


@dataclass(frozen=True, eq=False)
class Optima:
    """Converged fits of some of a problem's neurons. Every array has a row for each."""

    problem: ProblemSpec
    options: FitOptions
    indices: list[int]
    members: FitBatch
    search: Optimum

    @property
    def thorough(self) -> bool:
        """Whether the user asked for profiles, and so will wait for them."""
        return self.options.intervals == "profile"

    @cached_property
    def point(self) -> Points:
        return wrap_angles(self.problem, self.search.best.point)

    @cached_property
    def noises(self) -> list[FittedNoise]:
        neurons, at = [self.problem.neurons[i] for i in self.indices], self.search.best.best
        return fitted_noises(self.problem, neurons, at.predicted, at.jacobian)

    @cached_property
    def scale(self) -> Float[np.ndarray, " fits"]:
        """The loss that equals one unit of χ²."""
        return np.array([noise.scale for noise in self.noises])

    @cached_property
    def weight(self) -> Float[np.ndarray, "fits conditions"]:
        """Each condition's weight in the loss; 0 for padding."""
        weight = np.zeros(self.search.best.best.predicted.shape)
        for row, noise in enumerate(self.noises):
            weight[row, : len(noise.weight)] = noise.weight
        return weight

    @cached_property
    def errors(self) -> Errors:
        at = self.search.best.best
        return wald_errors(self.noises, np.asarray(at.curvature), at.jacobian, self.members.unit)

    @cached_property
    def has_draft(self) -> bool:
        return self.problem.objective.draft() is not None

    @cached_property
    def baseline(self) -> Refits:
        """The optimum of the model that `refit` uses, from which to measure its results."""
        rows = np.arange(len(self.indices))
        if self.has_draft:
            return self.refit(rows, self.point)
        return Refits(self.point, self.search.best.best.loss, rows >= 0)

    def _is_fine(self, exact: bool) -> bool:
        """Whether a refit is wanted to many digits, and cheap enough for that."""
        return self.thorough and not (exact and self.has_draft)

    def descend(
        self,
        rows: Rows,
        starts: Points,
        steps: int,
        held: Bool[np.ndarray, "refits free"] | bool = False,
        objective: NeuronObjective | None = None,
        exact: bool = False,
    ) -> Outcome:
        """A descent for each of `rows`, by the search's own compiled programs.

        Args:
            rows: Whose data each descent uses.
            starts: Where each begins.
            steps: The limit on its steps; 0 only evaluates.
            held: The parameters that stay at their starts.
            objective: In place of the problem's, as with other fixed values.
            exact: Whether to use the exact model even if it has a fast approximation.
        """
        starts = np.clip(starts, self.members.lower[rows], self.members.upper[rows])
        objective = self.problem.objective if objective is None else objective
        draft = None if exact else objective.draft()
        engine = (objective, self.options.precision) if draft is None else (draft, "float32")
        error = FINE_LOSS_ERROR if self._is_fine(exact) else LOSS_ERROR
        tolerance = np.clip(error / self.problem.width, 1e-5, 2e-3)
        limits = np.full(len(rows), steps)
        return run_jobs(*engine, self.members, rows, starts, limits, tolerance, held=held)

    def refit(
        self,
        rows: Rows,
        starts: Points,
        held: Bool[np.ndarray, "refits free"] | bool = False,
        objective: NeuronObjective | None = None,
        exact: bool = False,
    ) -> Refits:
        """`descend` for as many steps as a start near the answer needs."""
        steps = THOROUGH_STEPS if self._is_fine(exact) else STEPS
        ended = self.descend(rows, starts, steps, held, objective, exact)
        failed = np.isin(ended.status, (Status.NOT_FINITE, Status.STUCK))
        loss = np.where(failed, np.inf, ended.best.loss)
        return Refits(ended.point, loss, ended.status == Status.CONVERGED)


def within_typical(covariance: Matrix, unit: Points) -> Matrix:
    """The covariance, with no direction left vaguer than a typical range."""
    scaled = covariance / outer(unit)
    return np.linalg.solve(np.eye(unit.shape[-1]) + scaled, scaled) * outer(unit)
