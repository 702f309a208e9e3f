"""Tests of a spiking network's mechanisms, by a short refit with each one off.

A difference of two simulated losses would be mostly noise. So the statistic is the χ² between the
two fits' responses, under common random numbers. In large samples it equals the likelihood ratio.
"""

from collections.abc import Sequence
from functools import cached_property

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

BySeed = Float[np.ndarray, "2 conditions"]

MOST_STEPS = 3
SETTLED = 0.3
"""A refit ends with a step that gains less than this χ²."""


class NetworkTester:
    """The tests of one fit.

    Args:
        space: Its free parameters.
        found: Their estimates, with the finite differences there.
        noise: That of the data.
        simulate: The responses at a point, on a numbered seed.
        misfit: If the model does not fit, its χ² per degree of freedom, which then stands for the
            size of the noise.
    """

    def __init__(
        self,
        space: Space,
        found: Corrected,
        noise: FittedNoise,
        simulate: Simulate,
        misfit: float | None,
    ) -> None:
        self.space, self.found, self.noise = space, found, noise
        self.simulate, self.misfit, self.off = simulate, misfit, off_point(space)

    def test(self, columns: Sequence[int]) -> Test:
        """Whether these parameters can all be off."""
        columns = list(columns)
        first, second = self._change_when_off(columns)
        # The seeds' noise is independent, so it adds nothing to their product.
        rise = max(float(first * self.noise.weight @ second), 0.0)
        p = np.array([1.0 if np.isfinite(rise) else np.nan])
        dof = np.array([len(columns)])
        if rise > 0:
            scale, noise_dof = self._noise_along((first + second) / 2)
            p = upper_tail(np.array([rise / scale]), dof, np.array([noise_dof]))
        strength = np.sqrt(self.found.information.diagonal())
        departure = ((self.found.point - self.off) * strength)[columns].sum(keepdims=True)
        return Test.of(p, departure, dof)

    @cached_property
    def _fitted(self) -> BySeed:
        return self._responses(self.found.point)

    def _responses(self, point: Point) -> BySeed:
        return np.array([self.simulate(point, seed) for seed in (0, 1)])

    def _change_when_off(self, columns: list[int]) -> BySeed:
        """What is left of the change in the responses once the other parameters have made up."""
        found, weight = self.found, self.noise.weight
        lower, upper = self.space.lower.copy(), self.space.upper.copy()
        lower[columns] = upper[columns] = self.off[columns]
        point, changes = np.clip(found.point, lower, upper), []
        if np.array_equal(point, found.point):
            return np.zeros((2, len(weight)))
        for _ in range(MOST_STEPS):
            change = self._responses(point) - self._fitted
            if not np.isfinite(change).all():
                return change
            gradient = found.jacobian.T @ (weight * change.mean(0))
            step = bounded_step(found.information, gradient, lower - point, upper - point)
            changes.append(change + found.jacobian @ step)
            point = point + step
            if step @ found.information @ step < SETTLED * self.noise.dispersion:
                break
        return min(changes, key=lambda change: change.mean(0) ** 2 @ weight)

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
