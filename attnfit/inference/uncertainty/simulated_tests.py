"""Tests of a spiking network's mechanisms, by a short refit with each one off.

A difference of two simulated losses would be mostly noise. So the statistic is the χ² between the
two fits' responses, under common random numbers. In large samples it equals the likelihood ratio.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from attnfit.inference.problem.space import Point, Space
from attnfit.inference.search.stochastic import DAMPING
from attnfit.inference.uncertainty.mechanisms import (
    LEVEL,
    Test,
    mechanism_columns,
    off_point,
    upper_tail,
)
from attnfit.inference.uncertainty.scatter import FittedNoise, Jacobian, PerCondition
from attnfit.inference.uncertainty.simulated_moments import (
    Corrected,
    Simulate,
    bounded_step,
    combined_dof,
)

BySeed = Float[np.ndarray, "seeds conditions"]

MOST_STEPS, REFIT_SEEDS = 6, 2
SETTLED, SETTLED_SHARE = 0.3, 0.1
"""A refit ends once a step would gain less than this χ², or than this share of what is left."""


class Simulator(NamedTuple):
    """A network's responses at a point, on a numbered seed."""

    predict: Simulate
    linearize: Callable[[Point, int], tuple[PerCondition, Jacobian]]
    """With their surrogate derivatives."""


class Refit(NamedTuple):
    change: BySeed
    """In the responses, once the other parameters have made up for what they can."""
    settled: bool


@dataclass(frozen=True, eq=False)
class NetworkTester:
    """The tests of one fit."""

    space: Space
    unit: Point
    """The width of each parameter's typical range."""
    found: Corrected
    noise: FittedNoise
    """That of the data."""
    simulator: Simulator
    fitted: BySeed
    """The responses at the estimates, on the simulator's first seeds."""
    misfit: float | None
    """If the model does not fit, its χ² per degree of freedom, by which the noise then grows."""

    def test(self, columns: Sequence[int]) -> Test:
        """Whether these parameters can all be off."""
        columns, dof = list(columns), np.array([len(columns)])
        refit = self._all_off if columns == mechanism_columns(self.space) else self._refit(columns)
        if self._rise(self._all_off.change) < self._rise(refit.change):  # it has these off too
            refit = refit._replace(change=self._all_off.change)
        rise = self._rise(refit.change)
        p = np.array([1.0 if np.isfinite(rise) else np.nan])
        if rise > 0:
            scale, noise_dof = self._noise_along(refit.change.mean(0))
            p = upper_tail(np.array([rise / scale]), dof, np.array([noise_dof]))
        # A refit that went on might have come close, so it shows no mechanism.
        p = np.where(refit.settled | (p >= LEVEL), p, np.nan)
        strength = np.sqrt(self.found.information.diagonal())
        departure = (self.found.point - off_point(self.space)) * strength
        return Test.of(p, departure[columns].sum(keepdims=True), dof)

    @cached_property
    def _all_off(self) -> Refit:
        return self._refit(mechanism_columns(self.space))

    def _rise(self, change: BySeed) -> float:
        by_noise = change.var(0, ddof=1) / len(change)
        return float(np.maximum((change.mean(0) ** 2 - by_noise) @ self.noise.weight, 0))

    def _refit(self, columns: list[int]) -> Refit:
        """Gauss-Newton steps towards the fitted responses, with these parameters off."""
        weight, unit, seeds = self.noise.weight, self.unit, range(REFIT_SEEDS)
        lower, upper = self.space.lower.copy(), self.space.upper.copy()
        lower[columns] = upper[columns] = off_point(self.space)[columns]
        point = np.clip(self.found.point, lower, upper)
        if np.array_equal(point, self.found.point):
            return Refit(np.zeros_like(self.fitted), True)
        damping = np.diag(DAMPING * self.noise.dispersion / unit**2)
        visited, settled = [], False
        while len(visited) < MOST_STEPS and not settled:
            runs = [self.simulator.linearize(point, seed) for seed in seeds]
            change = np.array([rates for rates, _ in runs]) - self.fitted[:REFIT_SEEDS]
            jacobian = np.mean([slopes for _, slopes in runs], 0)
            if not np.isfinite(change.sum() + jacobian.sum()):
                return Refit(np.full_like(self.fitted, np.nan), False)
            mean = change.mean(0)
            distance, gradient = mean**2 @ weight, jacobian.T @ (weight * mean)
            curvature = jacobian.T * weight @ jacobian + damping
            room = np.maximum(lower - point, -unit), np.minimum(upper - point, unit)
            step = bounded_step(curvature, gradient, *room)
            visited.append((distance, point, change))
            gain = distance - (mean + jacobian @ step) ** 2 @ weight
            settled = abs(gain) < max(SETTLED * self.noise.dispersion, SETTLED_SHARE * distance)
            point = point + step
        _, point, change = min(visited, key=lambda visit: visit[0])
        others = range(REFIT_SEEDS, len(self.fitted))
        further = [self.simulator.predict(point, seed) - self.fitted[seed] for seed in others]
        return Refit(np.vstack([change, *further]), bool(settled))

    def _noise_along(self, change: PerCondition) -> tuple[float, float]:
        """The loss that equals one unit of χ² along this change, and its degrees of freedom."""
        noise, responses = self.noise, self.found.responses
        contrast = noise.weight * change / np.sqrt(change**2 @ noise.weight)
        from_data, data_dof = (each.item() for each in noise.contrast_errors(contrast[:, None]))
        if noise.is_confounded(from_data):
            return np.nan, np.inf
        from_simulation = float(np.var(responses @ contrast, ddof=1)) / len(responses)
        scale = from_data + from_simulation
        dof = float(combined_dof(from_simulation / scale, data_dof, len(responses)))
        if self.misfit is None:
            return scale, dof
        return scale * self.misfit, min(dof, max(len(change) - len(self.space), 1))
