"""Tests of a spiking network's mechanisms, by a short refit with each one off.

A difference of two simulated losses would be mostly noise. So the statistic is the χ² between the
two fits' responses, under common random numbers. In large samples it equals the likelihood ratio.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from attnfit.inference.problem.space import Point, Space
from attnfit.inference.uncertainty.blocks import UNKNOWN
from attnfit.inference.uncertainty.mechanisms import Test, off_point, upper_tail
from attnfit.inference.uncertainty.scatter import FittedNoise, PerCondition
from attnfit.inference.uncertainty.simulated_moments import (
    Corrected,
    Simulate,
    bounded_step,
    combined_dof,
)

BySeed = Float[np.ndarray, "seeds conditions"]

MOST_STEPS, REFIT_SEEDS = 4, 2
SETTLED = 0.3
"""A refit ends with a step that gains less than this χ²."""


class NetworkTester:
    """The tests of one fit.

    Args:
        space: Its free parameters.
        found: Their estimates, with the finite differences there.
        noise: That of the data.
        simulate: The responses at a point, on a numbered seed.
        fitted: Those at the estimates, on the first few seeds.
        misfit: If the model does not fit, its χ² per degree of freedom, which then stands for the
            size of the noise.
    """

    def __init__(
        self,
        space: Space,
        found: Corrected,
        noise: FittedNoise,
        simulate: Simulate,
        fitted: BySeed,
        misfit: float | None,
    ) -> None:
        self.space, self.found, self.noise, self.fitted = space, found, noise, fitted
        self.simulate, self.misfit, self.off = simulate, misfit, off_point(space)

    def test(self, columns: Sequence[int]) -> Test:
        """Whether these parameters can all be off."""
        columns = list(columns)
        change = self._change_when_off(columns)
        by_noise = change.var(0, ddof=1) / len(change)
        rise = float(np.maximum((change.mean(0) ** 2 - by_noise) @ self.noise.weight, 0))
        p = np.array([1.0 if np.isfinite(rise) else np.nan])
        dof = np.array([len(columns)])
        if rise > 0:
            scale, noise_dof = self._noise_along(change.mean(0))
            p = upper_tail(np.array([rise / scale]), dof, np.array([noise_dof]))
        strength = np.sqrt(self.found.information.diagonal())
        departure = ((self.found.point - self.off) * strength)[columns].sum(keepdims=True)
        return Test.of(p, departure, dof)

    def _change_at(self, point: Point, seeds: Iterable[int]) -> BySeed:
        return np.array([self.simulate(point, seed) - self.fitted[seed] for seed in seeds])

    def _change_when_off(self, columns: list[int]) -> BySeed:
        """What is left of the change in the responses once the other parameters have made up."""
        found, weight = self.found, self.noise.weight
        lower, upper = self.space.lower.copy(), self.space.upper.copy()
        lower[columns] = upper[columns] = self.off[columns]
        point = np.clip(found.point, lower, upper)
        if np.array_equal(point, found.point):
            return np.zeros_like(self.fitted)
        change, step = np.zeros_like(self.fitted), np.zeros_like(point)
        for _ in range(MOST_STEPS):
            point = point + step
            change = self._change_at(point, range(REFIT_SEEDS))
            if not np.isfinite(change).all():
                return change
            gradient = found.jacobian.T @ (weight * change.mean(0))
            step = bounded_step(found.information, gradient, lower - point, upper - point)
            if step @ found.information @ step < SETTLED * self.noise.dispersion:
                break
        others = self._change_at(point, range(REFIT_SEEDS, len(self.fitted)))
        # The last step is not simulated, but the refit gets credit for it.
        return np.vstack([change, others]) + found.jacobian @ step

    def _noise_along(self, change: PerCondition) -> tuple[float, float]:
        """The loss that equals one unit of χ² along this change, and its degrees of freedom."""
        noise, responses = self.noise, self.found.responses
        contrast = noise.weight * change / np.sqrt(change**2 @ noise.weight)
        from_data, data_dof = (each.item() for each in noise.contrast_errors(contrast[:, None]))
        if from_data > UNKNOWN / 10 * noise.dispersion:  # each state ran in one block
            return np.nan, np.inf
        from_simulation = float(np.var(responses @ contrast, ddof=1)) / len(responses)
        scale = from_data + from_simulation
        dof = float(combined_dof(from_simulation / scale, data_dof, len(responses)))
        if self.misfit is None:
            return scale, dof
        return scale * self.misfit, min(dof, max(len(change) - len(self.space), 1))
