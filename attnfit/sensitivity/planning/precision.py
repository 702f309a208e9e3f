"""The standard errors that a design will give, from the Fisher information."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from attnfit.inference.uncertainty.curvature import VAGUEST
from attnfit.sensitivity.planning.allocation import Trials
from attnfit.sensitivity.planning.candidates import Candidates
from attnfit.sensitivity.planning.scenarios import Jacobians, Responses, Scenarios

MOST_TRIALS = 1_000_000
HOPELESS = 2.0
"""A prior SD, in typical ranges, so that no trials go to a scenario that none could resolve."""


@dataclass(frozen=True, eq=False)
class Precision:
    """The criterion: the targets' log variances, summed, and averaged over the scenarios.

    In logs, each target counts alike whatever its unit, and no one scenario rules the plan.
    """

    scenarios: Scenarios
    candidates: Candidates
    jacobian: Jacobians
    variance: Responses
    """Of one trial."""
    targets: list[int]
    earlier: Float[np.ndarray, "free free"] | float = 0.0
    """The information of trials that are recorded already, in typical ranges."""

    @cached_property
    def _scores(self) -> Float[np.ndarray, "scenarios free responses"]:
        """Each response's change for a typical range of each parameter, in SDs of one trial."""
        scores = self.jacobian * self.scenarios.unit / np.sqrt(self.variance)[..., None]
        return np.ascontiguousarray(scores.mT)

    def _information(self, trials: Trials) -> Float[np.ndarray, "scenarios free free"]:
        return self._scores * trials[self.candidates.owner] @ self._scores.mT + self.earlier

    def gain(self, trials: Trials) -> Trials:
        information = self._information(trials)
        # The second term keeps the prior from being lost in the rounding of a vast information.
        prior = HOPELESS**-2 + 1e-14 * information.trace(axis1=1, axis2=2)
        covariance = np.linalg.inv(
            information + prior[:, None, None] * np.eye(information.shape[1])
        )
        errors = np.sqrt(covariance[:, self.targets, self.targets])
        removed = (covariance[:, self.targets] / errors[..., None] @ self._scores) ** 2
        return self.candidates.total(self.scenarios.weights @ removed.sum(1))

    def standard_errors(self, trials: Trials) -> Float[np.ndarray, "scenarios targets"]:
        """In the coordinates of the search; inf where the design cannot determine a target."""
        strengths, directions = np.linalg.eigh(self._information(trials))
        strengths = np.where(strengths > 1e-14 * strengths[:, -1:], strengths, 0)
        variances = directions[:, self.targets] ** 2 / (strengths + VAGUEST**-2)[:, None]
        errors = np.sqrt(variances.sum(-1))
        return np.where(errors < VAGUEST / 30, errors * self.scenarios.unit[self.targets], np.inf)

    def trials_needed(self, trials: Trials, wanted: float) -> list[int | None]:
        """For each target, the budget at which these shares give a standard error of `wanted`."""
        needed = []
        for i in range(len(self.targets)):

            def suffices(budget: int, i: int = i) -> bool:
                errors = self.standard_errors(trials * (budget / trials.sum()))
                return bool(self.scenarios.summary(errors)[i] <= wanted)

            budget = bisect_left(range(MOST_TRIALS + 1), True, key=suffices)
            needed.append(budget if budget <= MOST_TRIALS else None)
        return needed
