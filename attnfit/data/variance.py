"""How the variance of a neuron's trials grows with their mean, pooled over its conditions.

No model of attention enters, so every model of the same data meets the same noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

PerCondition = Float[np.ndarray, " conditions"]

POWERS = np.linspace(-1, 3, 41)
POWER_PRIOR = 0.8, 0.8
"""Mean and SD: between equal variance (0) and a fluctuating gain (2). Few trials lean on it."""
LEAST_POOLED_DOF = 4.0


class VarianceLaw(NamedTuple):
    """A trial's variance is `scale · level(mean) ** power`."""

    scale: float
    power: float
    shift: float
    """Lifts the lowest mean to 0, where some are negative."""
    floor: float
    """Below this mean the variance stops falling."""
    dof: float
    """Of the scale."""
    power_sd: float
    centre: float
    """The log level at which scale and power are known independently."""
    factors: PerCondition
    """Each condition's own departure from the law; 1 unless the trials prove one."""
    factor_dof: PerCondition

    def level(self, mean: PerCondition) -> PerCondition:
        return np.hypot(np.maximum(mean + self.shift, 0) / self.floor, 1)

    def at(self, mean: PerCondition) -> PerCondition:
        return self.scale * self.level(mean) ** self.power


def learn_law(
    mean: PerCondition, variance: PerCondition, n_trials: PerCondition, exposure: PerCondition
) -> VarianceLaw | None:
    """The law of these conditions' trials, or None if too few of them scatter.

    `variance` is NaN where unknown, and a mean's own variance is `variance / exposure`.
    """
    # Silence says nothing on the law, and many identical trials are a blank typed as 0.
    says = np.isfinite(variance) & ((variance > 0) | ((mean != 0) & (n_trials <= 4)))
    dof, variance = np.where(says, np.maximum(n_trials - 1, 0), 0), np.where(says, variance, 0)
    scatters, total = (dof > 0) & (variance > 0), float(dof.sum())
    if not scatters.any() or total < np.count_nonzero(mean) / 2 or not np.isfinite(mean).all():
        return None
    lowest = np.flatnonzero(scatters)[np.argsort(mean[scatters])[:3]]
    floor = float(np.sqrt((variance / exposure)[lowest].mean()))
    shift = max(0.0, -float(mean.min()))
    floor = max(floor, (0.1 if shift else 1e-3) * float(mean.max() - mean.min()))
    level = np.log(np.hypot((mean + shift) / floor, 1))
    centre = float(dof @ level / total)

    weighted = dof * variance / total
    power, power_sd = _power_among(POWERS, level - centre, weighted, total)
    if power_sd < 0.08:  # finer than the grid can tell
        power, power_sd = _power_among(power + (POWERS - 1) / 8, level - centre, weighted, total)
    scale = float(np.exp(-power * level) @ weighted)
    departures = _departures(variance / (scale * np.exp(power * level)), dof)
    return VarianceLaw(scale, power, shift, floor, total, power_sd, centre, *departures)


def _power_among(
    powers: Float[np.ndarray, " grid"], level: PerCondition, weighted: PerCondition, dof: float
) -> tuple[float, float]:
    """The power's posterior mean and SD, given log levels and the variances' shares."""
    # Sample variances are gamma-distributed, so at each power the best scale has a closed form.
    scales = np.exp(-powers[:, None] * level) @ weighted
    log_chance = -dof / 2 * np.log(scales) - ((powers - POWER_PRIOR[0]) / POWER_PRIOR[1]) ** 2 / 2
    chance = np.exp(log_chance - log_chance.max())
    chance /= chance.sum()
    mean = float(chance @ powers)
    return mean, float(np.sqrt(chance @ (powers - mean) ** 2))


def _departures(ratio: PerCondition, dof: PerCondition) -> tuple[PerCondition, PerCondition]:
    """Each condition's variance over the law's, shrunk to 1 as far as chance explains it."""
    used = dof[dof > 0]
    by_chance = len(used) + 4 * np.sqrt((2 + 12 / used).sum())
    excess = dof @ (ratio - 1) ** 2 / 2 - by_chance
    if excess <= 0:
        return np.ones(len(dof)), np.full(len(dof), np.inf)
    pooled = max(used.sum() / excess, LEAST_POOLED_DOF)
    return (pooled + dof * ratio) / (pooled + dof), pooled + dof
