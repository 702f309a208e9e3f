"""The noise of a neuron's mean responses when its trials ran in blocks.

Excitability drifts, so the trials of one block share noise, and the blocks are the independent
repeats. A jackknife that deletes one block at a time gives the covariance of the conditions'
means. No model enters, so every model of the same data meets the same noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from attnfit.data.neurons import Neuron
from attnfit.notices import Notice

PerCondition = Float[np.ndarray, " conditions"]
PerContrast = Float[np.ndarray, " contrasts"]
Contrasts = Float[np.ndarray, "conditions contrasts"]
"""Each column weights the conditions' means. A parameter's estimate is one, to first order."""
Matrix = Float[np.ndarray, "contrasts contrasts"]

PLAUSIBLE_DRIFT = 0.2
"""A change of gain between blocks that is common in recordings. Where no block repeats another's
conditions, an estimate that it would move by half a standard error gets no interval."""
FEW_DOF = 4
MOST_DRIFT = 0.9
"""The largest share of a condition's variance that is put down to the blocks' gain."""
UNKNOWN = 1e6
"""Multiplies such an estimate's variance: too large for any claim, yet finite for JSON."""


class Blocks(NamedTuple):
    deviations: Float[np.ndarray, "blocks conditions"]
    """The jackknife's: the covariance of the means is `deviations.T @ deviations`."""
    share: Float[np.ndarray, "blocks conditions"]
    """Each block's part of a condition's trials."""
    dof_each: Float[np.ndarray, " blocks"]
    """1 − 1/k, where k blocks repeat this one's conditions."""
    unrepeated: Bool[np.ndarray, " conditions"]
    """Conditions that ran in one block only, and so are out of the jackknife's reach."""
    mean: PerCondition
    gain_variance: float
    """Of the repeated blocks' relative responses; inf if there are none."""
    by_chance: PerCondition
    """Independent trials would give a `gain_variance` of `by_chance @ variance`."""
    n_trials: PerCondition

    @property
    def dof(self) -> float:
        return float(self.dof_each.sum())

    def without_drift(self, variance: PerCondition) -> PerCondition:
        """Each mean's `variance`, less what the blocks' gain added to the scatter of its trials."""
        if not self.dof:
            return variance
        drift = max(self.gain_variance - float(self.by_chance @ variance), 0.0)
        added = drift * self.mean**2 / self.n_trials * ~self.unrepeated
        return variance - np.minimum(added, MOST_DRIFT * variance)

    def covariance(self, contrasts: Contrasts, variance: PerCondition) -> Matrix:
        """Of the contrasts, given each mean's `variance` if its trials were independent."""
        jackknife = self.deviations @ contrasts
        alone = contrasts[self.unrepeated] * np.sqrt(variance[self.unrepeated, None])
        covariance = jackknife.T @ jackknife + alone.T @ alone
        if np.isfinite(self.gain_variance):
            shifts = self._unrepeated_shifts(contrasts)
            covariance += self.gain_variance * shifts.T @ shifts
        return covariance

    def contrast_dof(self, contrasts: Contrasts, variance: PerCondition) -> PerContrast:
        """Satterthwaite's, so B − 2 for a difference between two states of B/2 blocks each.

        It is 0 for a contrast that cannot be told from a difference between blocks.
        """
        by_block = self.share @ (contrasts**2 * variance[:, None])
        total = by_block.sum(0)
        if not self.dof:
            drift = PLAUSIBLE_DRIFT**2 * (self._unrepeated_shifts(contrasts) ** 2).sum(0)
            return np.where(drift > total / 4, 0.0, np.inf)
        repeated = self.dof_each > 0
        spread = (by_block[repeated] ** 2 / self.dof_each[repeated, None]).sum(0)
        spread += by_block[~repeated].sum(0) ** 2 / self.dof
        return np.where(spread > 0, total**2 / np.maximum(spread, 1e-300), self.dof)

    def widen(
        self, contrasts: Contrasts, variance: PerCondition, covariance: Matrix, dof: PerContrast
    ) -> tuple[Matrix, PerContrast]:
        """The contrasts' `covariance` and `dof` for trials `without_drift`, corrected for blocks.

        Few blocks can agree by chance, so no 95% interval becomes narrower than it was.
        """
        from scipy.special import stdtrit  # slow to import

        blocked_dof = self.contrast_dof(contrasts, variance)
        confounded = blocked_dof == 0
        blocked_dof = np.clip(blocked_dof, 1, np.maximum(dof, 1))
        before, after = (stdtrit(np.clip(each, 1, 1e6), 0.975) for each in (dof, blocked_dof))
        least = (before / after).max() ** 2 * covariance
        widened = _at_least(self.covariance(contrasts, variance), least)
        return widened + np.diag(UNKNOWN * confounded * covariance.diagonal()), blocked_dof

    def inflation(self, variance: PerCondition) -> float:
        """How many times the variance of independent trials a state's overall response has."""
        contrasts = (self.share * self.mean / np.maximum(variance, 1e-300)).T
        independent = (variance @ contrasts**2).sum()
        blocked = self.covariance(contrasts, variance).trace()
        if not self.dof:
            blocked += PLAUSIBLE_DRIFT**2 * (self._unrepeated_shifts(contrasts) ** 2).sum()
        return max(1.0, float(blocked / independent)) if independent > 0 else 1.0

    def draw(self, rng: np.random.Generator, variance: PerCondition) -> PerCondition:
        """Errors of the means, with the heavy tails that few blocks leave."""
        errors = rng.normal(size=len(self.share)) @ self.deviations
        if self.dof:
            gains = rng.normal(0, self.gain_variance**0.5, len(self.share))
            errors += self.unrepeated * self.mean * (gains @ self.share)
            errors *= np.sqrt(self.dof / rng.chisquare(self.dof))
        return errors + self.unrepeated * rng.normal(0, np.sqrt(variance))

    def notices(self) -> list[str]:
        count = len(self.share)
        if not self.dof:
            message = (
                f"No condition ran in more than one of the {count} blocks, so a difference between "
                "them cannot be told from drift. What depends on one has no interval and no test. "
                "Record each state in at least two blocks."
            )
            return [Notice("blocks_confounded", message)]
        if self.dof < FEW_DOF:
            message = (
                f"The {count} blocks leave {self.dof:.2g} degrees of freedom for the noise between "
                "them, so the intervals are wide. More blocks would help more than more trials."
            )
            return [Notice("few_blocks", message)]
        return []

    def _unrepeated_shifts(self, contrasts: Contrasts) -> Float[np.ndarray, "blocks contrasts"]:
        """How a change of each block's gain moves the contrasts, through unrepeated conditions."""
        return (self.share * self.unrepeated * self.mean) @ contrasts


def _at_least(covariance: Matrix, floor: Matrix) -> Matrix:
    """`covariance`, raised to `floor` in every direction in which it is smaller.

    Raising each variance alone would undo the cancellation between parameters that trade off.
    """
    size = np.sqrt(np.maximum(floor.diagonal(), 1e-300))
    variances, axes = np.linalg.eigh(floor / size / size[:, None])
    seen = variances > 1e-14 * variances[-1]
    root = size[:, None] * axes[:, seen] * np.sqrt(variances[seen])
    whiten = axes[:, seen] / np.sqrt(variances[seen]) / size[:, None]
    ratios, directions = np.linalg.eigh(whiten.T @ covariance @ whiten)
    shortfall = root @ directions * np.sqrt(np.maximum(1 - ratios, 0))
    return covariance + shortfall @ shortfall.T


def blocks_of(neuron: Neuron) -> Blocks | None:
    """None unless the neuron has single trials from two blocks or more."""
    if neuron.blocks is None or neuron.trials is None:
        return None
    labels, block = np.unique(neuron.blocks, return_inverse=True)
    if len(labels) < 2:
        return None
    shape = len(labels), len(neuron)
    cell = block * len(neuron) + neuron.trials.condition
    amount = np.bincount(cell, neuron.trials.amount, shape[0] * shape[1]).reshape(shape)
    duration = np.bincount(cell, neuron.trials.duration, shape[0] * shape[1]).reshape(shape)

    ran, total = duration > 0, duration.sum(0)
    unrepeated, mean = ran.sum(0) == 1, amount.sum(0) / total
    rest = np.where(unrepeated, np.inf, total - duration)
    # Deleting a block moves a condition's mean by this much.
    deleted = (amount - duration * mean) / rest
    dof_each = 1 - 1 / (ran.astype(np.float32) @ ran.T > 0).sum(1)
    deviations = deleted * np.sqrt(dof_each)[:, None]

    size = (duration * np.abs(mean))[:, ~unrepeated].sum(1)
    gains = (deviations * total).sum(1)[size > 0] / size[size > 0]
    gain_variance = float((gains**2).mean()) if gains.size else 0.0 if dof_each.any() else np.inf
    by_chance = (duration * total * ~unrepeated)[size > 0] / size[size > 0, None] ** 2
    by_chance = by_chance.sum(0) / max(gains.size, 1)
    of_gain = gain_variance, by_chance, np.bincount(neuron.trials.condition, minlength=len(neuron))
    return Blocks(deviations, duration / total, dof_each, unrepeated, mean, *of_gain)
