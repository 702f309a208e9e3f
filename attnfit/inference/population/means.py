"""The mean of a value over neurons, or its difference between groups, as a `Claim`."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float, Int

from attnfit.inference.population.claims import Claim, make_claim
from attnfit.inference.population.likelihood import response_weights
from attnfit.inference.population.recording import (
    Codes,
    Recording,
    Units,
    joint_codes,
)
from attnfit.inference.population.sandwich import Sandwich
from attnfit.inference.population.shared_noise import PerCondition, SharedNoise
from attnfit.inference.problem.specification import ProblemSpec
from attnfit.inference.records import NeuronFit
from attnfit.inference.search.multistart import evaluate_at
from attnfit.inference.uncertainty.bands import point_of
from attnfit.notices import Notice

Values = Float[np.ndarray, " cells"]

OUTLIER = 3.0
"""How many robust SDs from the median a value may lie before it is pulled in."""
TOO_FEW = Notice("few_neurons", "There are too few neurons for a claim about their population.")


class Population:
    """Claims about per-neuron values, with animals, sessions, shared trials and blocks respected.

    Args:
        problem: The neurons, or their cells if they have groups.
        fits: One for each of them. They are needed only to follow `gradients`.
    """

    def __init__(self, problem: ProblemSpec, fits: Sequence[NeuronFit] | None = None) -> None:
        self.problem, self.fits = problem, fits
        self.recording = Recording([problem])
        self.noise = SharedNoise(self.recording, [fit.predicted for fit in fits or ()])

    @property
    def has_structure(self) -> bool:
        """Whether the table shows that some neurons have more in common than others."""
        return bool(self.recording.columns) or self.noise.trials is not None

    def mean(
        self,
        values: ArrayLike,
        gradients: Float[np.ndarray, "cells free"] | None = None,
        null: float = 0.0,
        *,
        influence: Sequence[ArrayLike] | None = None,
        robust: bool = True,
    ) -> Claim:
        """The mean over neurons, in which each independent unit has equal weight.

        Args:
            values: One for each cell; NaN leaves it out. A neuron's cells are averaged first.
            gradients: Each value's derivative by its fit's point, in the search's coordinates.
                Shared noise is then followed through the fits. Without this or `influence`, the
                values are taken to correlate as much as the responses do.
            null: The value that `Claim.p` tests.
            influence: In place of `gradients`, each value's derivative by its cell's responses.
            robust: Whether gross outliers are pulled in.
        """
        values = np.asarray(values, float)
        claim = self._claim(values, np.zeros(len(values), int), gradients, influence, robust)
        return replace(claim, null=null)

    def difference(
        self,
        values: ArrayLike,
        side: Int[np.ndarray, " cells"],
        gradients: Float[np.ndarray, "cells free"] | None = None,
        *,
        paired: bool,
        skip: Collection[str] = (),
    ) -> Claim:
        """The mean of one group less that of another.

        Args:
            values: As for `mean`.
            side: 1 for the cells of the group, and 0 for those of the reference.
            gradients: As for `mean`.
            paired: Whether every neuron is in both groups, and its own difference is taken.
            skip: Levels, such as `animal`, that the groups themselves are.
        """
        return self._claim(np.asarray(values, float), side, gradients, None, True, paired, skip)

    def _claim(
        self,
        values: Values,
        side: Codes,
        gradients: np.ndarray | None,
        influence: Sequence[ArrayLike] | None,
        robust: bool,
        paired: bool = False,
        skip: Collection[str] = (),
    ) -> Claim:
        recording, cells = self.recording, np.flatnonzero(np.isfinite(values))
        if not len(cells):
            return Claim(np.nan, None, 1.0, "neuron", TOO_FEW, (TOO_FEW,))
        side, compared = side[cells], bool(side[cells].any())
        design = np.column_stack([np.ones(len(cells)), side][: 1 + compared])
        if compared and not paired and (strata := recording.strata(cells, design)):
            design = np.hstack([design, strata[1]])
        contrast = np.eye(design.shape[1])[int(compared)]
        unit = Units(recording, cells, design, skip).choose(contrast)

        # From cells to neurons, then to the means of units, and from those to the estimate.
        half = side * (not paired)
        neuron = joint_codes(recording.neuron[cells], half)
        own = joint_codes(neuron, side)
        weight = np.where(paired & (side == 0), -1, 1) / np.bincount(own)[own]
        first = np.unique(neuron, return_index=True)[1]
        given = np.bincount(neuron, weight * values[cells])
        kept = _pulled_in(given, half[first]) if robust else given
        design, contrast = (design[:, :1], contrast[:1] + 1) if paired else (design, contrast)
        coarse = unit.level in ("animal", "session")
        owner = recording.codes(str(unit.level))[cells] if coarse else neuron
        member = joint_codes(owner[first], half[first])
        columns = np.column_stack([kept, design[first]])
        means = np.asarray(pd.DataFrame(columns).groupby(member).mean())
        observed, rows = means[:, 0], means[:, 1:]
        inverse = np.linalg.pinv(rows)
        estimate = float(contrast @ inverse @ observed)
        if unit.level is None:
            return Claim(estimate, None, 1.0, "neuron", TOO_FEW, (TOO_FEW,))
        cluster = unit.clusters[first][np.unique(member, return_index=True)[1]]
        information = np.zeros((cluster.max() + 1, *2 * rows.shape[1:]))
        score = np.zeros(information.shape[:2])
        np.add.at(information, cluster, rows[:, :, None] * rows[:, None])
        np.add.at(score, cluster, rows * (observed - rows @ (inverse @ observed))[:, None])
        variance, dof = Sandwich(information, score).variance(contrast)

        occasions = None
        if self.noise.matters(unit):
            slope = np.zeros(len(values))
            slope[cells] = weight * ((contrast @ inverse / np.bincount(member))[member])[neuron]
            if gradients is None and influence is None:
                occasions = self.noise.of_any_claim(slope, unit)
                scale = variance / max(occasions.apart, 1e-300) if occasions else 1
                occasions = occasions and occasions._replace(
                    together=occasions.together * scale, apart=variance
                )
            else:
                # A value that was pulled in follows the others' median, and not its own data.
                inside = kept == given
                slope[cells] *= inside[neuron] / inside.mean()
                each = self._by_condition(gradients, influence)
                total = np.nan_to_num(slope[:, None] * each)
                occasions = self.noise.of_claim(total, unit, strict=True)
        return make_claim(estimate, variance, dof, recording, cells, unit, occasions)

    def _by_condition(
        self, gradients: np.ndarray | None, influence: Sequence[ArrayLike] | None
    ) -> PerCondition:
        if influence is None:
            return np.einsum(
                "nkp,np->nk", self._point_influence, np.nan_to_num(np.asarray(gradients))
            )
        padded = np.zeros((len(influence), self.problem.width))
        for row, own in zip(padded, influence, strict=True):
            if own is not None:
                row[: np.size(own)] = own
        return padded

    @cached_property
    def _point_influence(self) -> Float[np.ndarray, "cells width free"]:
        """The derivatives of each fit's point by its mean responses."""
        problem, fits = self.problem, self.fits or ()
        found = np.zeros((len(problem.neurons), problem.width, len(problem.space)))
        indices = [i for i, fit in enumerate(fits) if fit.loss is not None]
        points = np.array([point_of(problem, fits[i]) for i in indices])
        members = problem.members(indices)
        at = evaluate_at(problem.objective, members, points, problem.model.precision)
        weight = np.nan_to_num(response_weights(problem.noise, at.predicted, members))
        # A parameter on a bound does not follow the data.
        room = np.minimum(points - members.lower, members.upper - points)
        unit = members.unit * (room > 1e-5 * members.unit)
        jacobian = np.nan_to_num(at.jacobian) * unit[:, None]
        weighted = weight[..., None] * jacobian
        inverse = np.linalg.pinv(jacobian.mT @ weighted, 1e-10, hermitian=True)
        found[indices] = weighted @ inverse * unit[:, None]
        return found


def _pulled_in(values: np.ndarray, side: np.ndarray) -> np.ndarray:
    """A fit that ran far along a ridge must not decide a mean."""
    kept = values.copy()
    for own in (side == each for each in np.unique(side)):
        median = np.median(values[own])
        limit = OUTLIER * 1.4826 * np.median(np.abs(values[own] - median))
        if limit > 0 and own.sum() > 5:
            kept[own] = values[own].clip(median - limit, median + limit)
    return kept
