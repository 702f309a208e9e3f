"""Telling two models apart: T-optimal design (Atkinson & Fedorov 1975).

A rival is fitted to the noiseless responses of the true model. The χ² that it cannot remove is
what an experiment will have against it.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from attnfit.errors import InputError
from attnfit.inference.problem.options import FitOptions
from attnfit.inference.search.multistart import optimize
from attnfit.models.kit.base import Model
from attnfit.sensitivity.planning.allocation import Trials
from attnfit.sensitivity.planning.candidates import Candidates
from attnfit.sensitivity.planning.scenarios import Responses
from attnfit.sensitivity.planning.simulated_fits import simulated_problem

STARTS = 6
CLEAR = 4.0
"""The difference in AIC that counts as an answer."""
TRUST = 0.25
"""How far the linearized rival is let go between refits, in typical ranges."""


class Rival:
    """A model that is fitted to each scenario of another."""

    def __init__(
        self,
        model: Model,
        free: Sequence[str] | None,
        candidates: Candidates,
        truth: Responses,
        variance: Responses,
        weights: Float[np.ndarray, " scenarios"],
    ) -> None:
        self.candidates, self.truth, self.variance = candidates, truth, variance
        self.weights = weights
        self.problem, self._weight = simulated_problem(model, free, candidates, truth, variance)
        self.members = self.problem.members(range(len(truth)))
        self.points, self.refits = None, 0

    def refit(self, trials: Trials) -> Float[np.ndarray, " scenarios"]:
        """Fit to these trials, from the last optimum and new starts, and return each χ²."""
        conditions, observed = self.members.data
        observed = observed._replace(weight=trials[self.candidates.owner] * self._weight)
        members = self.members._replace(data=(conditions, observed))
        starts = self.problem.starts(members, STARTS, self.refits)
        if self.points is not None:
            starts[:, 0] = self.points
        options = FitOptions(tolerance=1e-4, precision=self.problem.model.precision)
        found = optimize(self.problem.objective, members, starts, options).best
        if not np.isfinite(found.best.loss).all():
            raise InputError(
                f"{self.problem.model.label()} gives no finite response to these candidates. "
                "Check them with `attnfit simulate`."
            )
        self.points, self.refits, self.predicted = (
            found.point,
            self.refits + 1,
            found.best.predicted,
        )
        room = np.minimum(found.point - members.lower, members.upper - found.point) / members.unit
        root = np.sqrt(self.variance)
        self._scores = (
            found.best.jacobian * (members.unit * (room > 1e-5))[:, None] / root[..., None]
        )
        self._residuals = (self.truth - self.predicted) / root
        return found.best.loss

    def gain(self, trials: Trials) -> Trials:
        """The gradient of the mean log(χ² + `CLEAR`), with the rival linear round its last fit."""
        repeats = trials[self.candidates.owner]
        weighted = self._scores.mT * repeats
        information = weighted @ self._scores + np.eye(weighted.shape[1]) / TRUST**2
        step = np.linalg.solve(information, weighted @ self._residuals[..., None])
        squares = (self._residuals - (self._scores @ step)[..., 0]) ** 2
        return self.candidates.total(self.weights / (squares @ repeats + CLEAR) @ squares)


def power(chi2: Float[np.ndarray, " scenarios"], extra_parameters: int) -> np.ndarray:
    """The chance that AIC clearly favours the true model, which has `extra_parameters` more."""
    from scipy.special import ndtr  # slow to import

    spread = np.sqrt(4 * chi2 + 2 * abs(extra_parameters) + 1e-12)
    return ndtr((chi2 - extra_parameters - CLEAR) / spread)
