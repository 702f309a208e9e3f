"""The error of estimates whose model is simulated, as in the method of simulated moments.

The responses' derivatives come from central differences under common random numbers. The
surrogate only chooses where to take them. The simulation's variance is added to the data's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from attnfit.inference.problem.space import Point
from attnfit.inference.search.stochastic import Simulations
from attnfit.inference.uncertainty.curvature import VAGUEST, Matrix
from attnfit.inference.uncertainty.scatter import FittedNoise, Jacobian, PerCondition

Simulate = Callable[[Point, int], PerCondition]
"""The responses at a point, on a numbered seed."""

PLANNED_NOISE = 0.02
"""The share of a difference's square that its step is chosen to leave to the simulation's noise."""
MOST_NOISE = 0.25
"""The share from which a difference is too noisy to say how the responses change."""
MOST_NOISE_OVERALL = 0.1
"""Beyond this share of all differences together, a direction may look clear only by chance."""
LONGEST_DIFFERENCE = 0.5
"""To each side, in typical ranges."""
MOST_WIDENING = 3.0
"""A parameter gets no interval if such differences leave it this many times as uncertain."""
TOO_NOISY, OFF_THE_OPTIMUM = "too noisy", "off the optimum"


class Slopes(NamedTuple):
    """The responses' derivatives by some of the parameters."""

    jacobian: Jacobian
    """The mean over two seeds."""
    error: Jacobian
    """Half the difference between the seeds, which has the variance of that mean."""
    steps: Matrix
    """Each column joins the two points of one difference."""

    def information(self, weight: PerCondition) -> Matrix:
        """`JᵀWJ`, less what the noise in `J` adds to it."""
        return _squared(self.jacobian, weight) - _squared(self.error, weight)

    def squares(self, weight: PerCondition) -> tuple[Matrix, Matrix]:
        """The weighted products of the differences, and those of their noise."""
        total, noise = (_squared(x @ self.steps, weight) for x in (self.jacobian, self.error))
        return total, noise

    def split(self, weight: PerCondition) -> tuple["Slopes", Matrix, Point]:
        """Set apart the directions whose effect is hidden by noise.

        Returns:
            The slopes with no effect along those directions, and with the others as `steps`; the
            hidden directions; and the least effect that each has, as the root of a χ².
        """
        total, noise = self.squares(weight)
        rounding = 1e-9 * total.trace() * np.eye(len(total))
        # Each of these directions has a total of 1, of which `share` is noise.
        share, combinations = scipy.linalg.eigh(noise + rounding, total + rounding)
        directions, clear = self.steps @ combinations, share < MOST_NOISE
        projection = directions[:, clear] @ np.linalg.pinv(directions)[clear]
        seen = Slopes(self.jacobian @ projection, self.error @ projection, directions[:, clear])
        return seen, directions[:, ~clear], (1 - np.sqrt(share[~clear])).clip(0)


class Corrected(NamedTuple):
    """An estimate after one Gauss-Newton step on finite differences."""

    point: Point
    covariance: Matrix
    """From the data's noise and the simulation's together."""
    dof: Point
    simulation_share: Point
    """Of each parameter's variance."""
    excess_loss: float
    """By how much the simulation's noise is expected to keep the loss above its minimum."""
    unresolved: Bool[np.ndarray, " free"]
    """The parameters that lie mostly along a direction whose effect that noise hides."""
    information: Matrix
    responses: Float[np.ndarray, "runs conditions"]
    """The search's last simulations, all moved to one point."""


def _squared(jacobian: Jacobian, weight: PerCondition) -> Matrix:
    return jacobian.T @ (weight[:, None] * jacobian)


def central_differences(
    simulate: Simulate,
    point: Point,
    recent: Simulations,
    noise: FittedNoise,
    limits: tuple[Point, Point],
    unit: Point,
) -> Slopes:
    """Differences along the axes of the surrogate's confidence ellipsoid, on seeds 0 and 1.

    Along single parameters, noise would swamp the small effect of two that trade off. Each step
    spans two standard errors, or more if the simulation's noise calls for it.
    """
    scatter = recent.moved_to(point).var(0, ddof=1) @ noise.weight
    rise = max(4 * noise.dispersion, scatter / (4 * PLANNED_NOISE))
    curvatures, axes = np.linalg.eigh(_squared(recent.jacobian * unit, noise.weight))
    lengths = np.minimum(np.sqrt(rise / np.maximum(curvatures, 1e-30)), LONGEST_DIFFERENCE)
    above, below = (np.clip(point + side * (axes * lengths).T * unit, *limits) for side in (1, -1))
    first, second = (
        np.transpose(
            [simulate(a, seed) - simulate(b, seed) for a, b in zip(above, below, strict=True)]
        )
        for seed in (0, 1)
    )
    steps = (above - below).T
    per_step = np.linalg.pinv(steps / unit[:, None]) / unit
    return Slopes((first + second) / 2 @ per_step, (first - second) / 2 @ per_step, steps)


def correct(
    point: Point,
    recent: Simulations,
    slopes: Slopes,
    noise: FittedNoise,
    loss_derivative: Callable[[PerCondition], PerCondition],
    limits: tuple[Point, Point],
    unit: Point,
) -> Corrected | str:
    """The optimum of the loss by these `slopes`, or why they give none."""
    total, by_noise = slopes.squares(noise.weight)
    if not by_noise.trace() < MOST_NOISE_OVERALL * total.trace():
        return TOO_NOISY
    reach, (slopes, hidden, least) = slopes.steps, slopes.split(noise.weight)
    by_bounds = _across_the_bounds(hidden, point, limits, unit)
    unknown = hidden / np.maximum(least / noise.scale**0.5, 1 / by_bounds)  # one SD of each
    per_sd = np.linalg.pinv(np.column_stack([unknown, slopes.steps]))[: len(least)]
    seen = slopes.information(noise.weight)
    information = seen + noise.dispersion * per_sd.T @ per_sd

    responses = recent._replace(jacobian=slopes.jacobian).moved_to(point)
    derivative = loss_derivative(responses.mean(0))
    step = bounded_step(
        information, slopes.jacobian.T @ derivative / 2, *(limit - point for limit in limits)
    )
    if np.abs(np.linalg.pinv(reach) @ step).max() > 1:
        return OFF_THE_OPTIMUM

    inverse = np.linalg.inv(information)
    influence = noise.weight[:, None] * slopes.jacobian @ inverse
    from_data, data_dof = noise.contrast_errors(influence)
    # Conditions share their random numbers, so whole simulations are compared, not single rates.
    runs = len(responses)
    from_simulation = np.atleast_2d(np.cov((responses @ influence).T)) / runs
    by_noisy_slopes = inverse @ slopes.error.T @ derivative / 2
    from_simulation += np.outer(by_noisy_slopes, by_noisy_slopes)

    covariance = from_data + from_simulation
    share = np.diag(from_simulation) / np.maximum(np.diag(covariance), 1e-300)
    dof = combined_dof(share, data_dof, runs)
    excess = float(np.trace(seen @ from_simulation))
    unresolved = (unknown**2).sum(1) > MOST_WIDENING**2 * np.diag(covariance)
    covariance += unknown @ unknown.T
    errors = covariance, dof, share, excess, unresolved
    return Corrected(np.clip(point + step, *limits), *errors, information, responses)


def combined_dof(share: Point | float, data_dof: Point | float, runs: int) -> Point:
    """Satterthwaite's, for a variance of which so many simulations gave this `share`."""
    return np.asarray(1 / ((1 - share) ** 2 / data_dof + share**2 / (runs - 1)))


def _across_the_bounds(
    directions: Matrix, point: Point, limits: tuple[Point, Point], unit: Point
) -> Point:
    """For each direction, half the multiple that takes its main parameter to the farther bound."""
    main = np.abs(directions / unit[:, None]).argmax(0)
    room = np.maximum(point - limits[0], limits[1] - point)[main]
    return room / (2 * np.abs(directions[main, np.arange(len(main))]))


def bounded_step(curvature: Matrix, gradient: Point, lower: Point, upper: Point) -> Point:
    """Newton's step. A parameter that meets its bound stays there, and the others make up."""
    step, free = np.zeros_like(gradient), lower < upper
    while free.any():
        remaining = gradient[free] + curvature[np.ix_(free, ~free)] @ step[~free]
        step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], remaining)
        outside = (step < lower) | (step > upper)
        if not outside.any():
            break
        step, free = np.clip(step, lower, upper), free & ~outside
    return step


def among_all(
    some: Corrected, acting: Bool[np.ndarray, " free"], point: Point, unit: Point
) -> Corrected:
    """With the parameters that have no effect put back, and left undetermined."""
    point, covariance = point.copy(), np.diag((VAGUEST * unit) ** 2)
    dof, share = np.full(len(point), np.inf), np.zeros(len(point))
    point[acting], dof[acting], share[acting] = some.point, some.dof, some.simulation_share
    covariance[np.ix_(acting, acting)] = some.covariance
    unresolved = np.zeros(len(point), bool)
    unresolved[acting] = some.unresolved
    information = np.diag((VAGUEST * unit) ** -2)
    information[np.ix_(acting, acting)] = some.information
    errors = covariance, dof, share, some.excess_loss, unresolved
    return Corrected(point, *errors, information, some.responses)
