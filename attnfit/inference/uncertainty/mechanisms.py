"""Testing each free mechanism of a neuron's fit against the value that switches it off.

The test is a likelihood-ratio test: the neuron is fitted again with the mechanism off. Unlike a
Wald interval, it also works where the data show that a mechanism acts but not how strongly.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from attnfit.compute.trees import take
from attnfit.inference.problem.objective import Evaluation
from attnfit.inference.problem.options import FitOptions
from attnfit.inference.problem.space import FitBatch, Point, Space
from attnfit.inference.problem.specification import ProblemSpec
from attnfit.inference.records import NeuronFit
from attnfit.inference.search.descent import Status
from attnfit.inference.search.multistart import optimize
from attnfit.inference.uncertainty.checks import restart_from
from attnfit.inference.uncertainty.scatter import Z95, FittedNoise, fitted_noises, wald_errors
from attnfit.models.kit.parameters import Parameter
from attnfit.notices import code_of

PerFit = Float[np.ndarray, " fits"]
Points = Float[np.ndarray, "fits free"]
Subset = tuple[int, ...]
"""Some mechanisms, by their positions among the free parameters."""
Mechanisms = dict[str, dict[str, Any]]

LEVEL = 0.05
"""A mechanism is claimed where its adjusted p-value is below this."""
ATTENTION_ASPECTS = frozenset({"attention", "attention_size", "attended_feature"})
ALMOST_ZERO = 1e-15
"""Stands for an `off` value of 0 in a parameter that is searched in logs."""
TOLERANCE = 1e-4
"""Of the refits. A test needs the loss only to a hundredth of χ²."""
FURTHER_STARTS = 3
BETTER = 0.1
"""A fall in χ² that shows the fit itself to have missed the best optimum."""
VANISHED = 0.1
"""A parameter has lost its effect if its whole typical range moves the fit by this many SDs."""


class Refit(NamedTuple):
    """The fits with some parameters off."""

    point: Points
    evaluation: Evaluation
    failed: Bool[np.ndarray, " fits"]


class Test(NamedTuple):
    z: PerFit
    """The standard normal deviate that has the same two-sided p-value; NaN if the refit failed."""
    p: PerFit
    """Two-sided."""
    dof: Int[np.ndarray, " fits"]
    """The parameters that were switched off, and those that lost their effect with them."""

    @classmethod
    def of(cls, p: PerFit, departure: PerFit, dof: Int[np.ndarray, " fits"]) -> "Test":
        """`z` takes its sign from the estimates' `departure` from their `off` values."""
        p = np.maximum(p, 1e-300)
        z = [NormalDist().inv_cdf(each / 2) if each > 0 else np.nan for each in p.tolist()]
        return cls(np.copysign(z, departure), p, dof)


def is_attention(declared: Parameter) -> bool:
    """Whether this is a mechanism of attention: one that only a change of attention calls for."""
    rules = [ATTENTION_ASPECTS.intersection(rule.split("+")) for rule in declared.free_when]
    return declared.off is not None and bool(rules) and all(rules)


def is_one_sided(space: Space, column: int) -> bool:
    """Whether the parameter can leave its `off` value in one direction only."""
    (low, high), off = space.bounds[column], space.declared[column].off
    return off is not None and not low < off < high


def add_mechanisms(
    problem: ProblemSpec, fits: list[NeuronFit], options: FitOptions, restart: bool = False
) -> None:
    """Fill in `mechanisms` for each converged fit whose noise is known.

    Args:
        problem: What was fitted.
        fits: A maximum-likelihood fit for each of its neurons. They are changed in place.
        options: Those of the fit.
        restart: Whether to replace a fit that a refit shows not to be at the best optimum.
    """
    better = _add_tests(problem, fits, range(len(fits)), options)
    if restart and (restarted := restart_from(problem, fits, better, options)):
        _add_tests(problem, fits, restarted, options)


def _add_tests(
    problem: ProblemSpec, fits: Sequence[NeuronFit], some: Iterable[int], options: FitOptions
) -> dict[int, Point]:
    """Test `some` of the fits. Returns, by index, any point at which a refit did better."""
    indices = [i for i in some if fits[i].covariance is not None]
    if not (indices and mechanism_columns(problem.space)):
        return {}
    tested = [fits[i] for i in indices]
    tester = _Tester(problem, indices, tested, options)
    record_tests(problem.space, tested, tester.test)
    return tester.better


def mechanism_columns(space: Space) -> list[int]:
    """The positions of the free parameters that can be switched off."""
    return [i for i, declared in enumerate(space.declared) if declared.off is not None]


def off_point(space: Space) -> Point:
    """The mechanisms' `off` values in the coordinates of the search; the others mean nothing."""
    offs = np.array([declared.off or 0.0 for declared in space.declared])
    return space.encode(np.where(space.log, np.maximum(offs, ALMOST_ZERO), offs))


def record_tests(
    space: Space, fits: Sequence[NeuronFit], test_of: Callable[[Sequence[int]], Test]
) -> None:
    """Fill in each fit's `mechanisms`, given a test of whether some parameters can all be off."""
    columns = mechanism_columns(space)
    attention = [i for i in columns if is_attention(space.declared[i])]
    tests = {column: test_of([column]) for column in columns}
    joint = {subset: test_of(subset) for subset in joint_subsets(attention)}

    p_values = {}
    for column, test in tests.items():
        # With the null on a bound, half of all null estimates lie on it (Self & Liang 1987).
        halved = is_one_sided(space, column) & (test.dof == 1) & (np.abs(test.z) > 0.01)
        p_values[column] = np.where(halved, test.p / 2, test.p)
    adjusted = adjusted_p_values(p_values, attention, {s: test.p for s, test in joint.items()})
    for column, test in tests.items():
        fields = {"p": p_values[column], "p_adjusted": adjusted[column], "z": test.z}
        for word, subset in joint_fields(column, attention).items():
            fields |= {f"p_{word}": joint[subset].p, f"z_{word}": joint[subset].z}
        listed = [np.where(np.isnan(v), np.array(None), v).tolist() for v in fields.values()]
        off = float(space.declared[column].off or 0)
        for fit, dof, *values in zip(fits, test.dof.tolist(), *listed, strict=True):
            entry = {"off": off, **dict(zip(fields, values, strict=True)), "dof": dof}
            fit.mechanisms[space.names[column]] = entry


def joint_fields(column: int, attention: Sequence[int]) -> dict[str, Subset]:
    """The joint tests that stand in a mechanism's entry: of all of attention's, and of the others.

    Mechanisms that mimic each other can be needed as a set while none is needed alone.
    """
    others = tuple(each for each in attention if each != column)
    subsets = {"together": tuple(attention), "others": others} if column in attention else {}
    return {word: subset for word, subset in subsets.items() if len(subset) > 1}


def joint_subsets(attention: Sequence[int]) -> list[Subset]:
    subsets = (subset for i in attention for subset in joint_fields(i, attention).values())
    return list(dict.fromkeys(subsets))


def adjusted_p_values(
    p_values: Mapping[int, PerFit], attention: Sequence[int], joint: Mapping[Subset, PerFit]
) -> dict[int, PerFit]:
    """Holm's correction, among the mechanisms of attention and among the others.

    Args:
        p_values: By the mechanism's position among the free parameters; NaN where there is none.
        attention: The positions of attention's mechanisms.
        joint: The p-values of several being off at once. None of them is adjusted to less, so
            that joint and single claims together err no more often than either (closed testing).
    """
    adjusted = {}
    others = [column for column in p_values if column not in attention]
    for family in filter(None, (attention, others)):
        table = np.array([p_values[column] for column in family])
        order = table.argsort(0)
        remaining = np.arange(len(family), 0, -1)[:, None]
        stepped = np.maximum.accumulate(np.take_along_axis(table, order, 0) * remaining)
        np.put_along_axis(table, order, np.minimum(stepped, 1), 0)
        adjusted |= dict(zip(family, table, strict=True))
    for subset, p in joint.items():
        for column in subset:
            adjusted[column] = np.maximum(adjusted[column], np.nan_to_num(p))
    return adjusted


def is_claimed(test: dict[str, Any]) -> bool:
    """Whether an entry of `mechanisms` shows its mechanism."""
    return test["p_adjusted"] is not None and test["p_adjusted"] < LEVEL


class _Tester:
    """The likelihood-ratio tests of some converged fits."""

    def __init__(
        self,
        problem: ProblemSpec,
        indices: Sequence[int],
        fits: Sequence[NeuronFit],
        options: FitOptions,
    ) -> None:
        self.problem, self.indices, self.fits = problem, indices, fits
        self.options = replace(
            options, tolerance=max(options.tolerance, TOLERANCE), optimizer=None, stop_early=False
        )
        space = problem.space
        self.members = problem.members(indices)
        values = [[fit.parameters[name].value for name in space.names] for fit in fits]
        self.point = space.encode(np.array(values, float))
        unit = self.members.unit
        covariance = np.array([fit.covariance for fit in fits])
        self.covariance = covariance / unit[:, None] / unit[:, :, None]
        """In typical ranges, so that it can be inverted whatever the responses' unit."""
        self.loss = np.array([fit.loss for fit in fits])
        self.predicted = self._padded([fit.predicted for fit in fits])
        self.off = off_point(space)
        self.noises: list[FittedNoise] = []
        self.better: dict[int, Point] = {}

    def test(self, columns: Sequence[int]) -> Test:
        """Whether these parameters can all be off."""
        columns, everyone = list(columns), np.arange(len(self.fits))
        refit = self._refit(columns, everyone, self.point[:, None])
        if not self.noises:
            self._learn_noise(refit.evaluation.jacobian)
        if len(doubtful := np.flatnonzero(self._is_doubtful(columns, refit))):
            self._search_further(columns, doubtful, refit)

        for row in np.flatnonzero(refit.evaluation.loss < self.loss - BETTER * self.scale).tolist():
            box = self.members.lower[row], self.members.upper[row]
            self.better[self.indices[row]] = np.clip(refit.point[row], *box)

        scale, noise_dof = self._noise_along_change(columns, refit.evaluation)
        rise = np.maximum(refit.evaluation.loss - self.loss, 0) / scale
        # Switching off v_sur, say, also takes away p_sur, which the full fit had to gain by.
        dof = len(columns) + self._vanished(columns, refit.evaluation)
        p = upper_tail(rise, dof, noise_dof)
        confounded = [n.is_confounded(own) for n, own in zip(self.noises, scale, strict=True)]
        p = np.where(refit.failed | np.array(confounded), np.nan, p)
        strength = np.sqrt(np.diagonal(refit.evaluation.curvature, axis1=1, axis2=2))
        departure = ((self.point - self.off) * (strength + 1e-300))[:, columns].sum(1)
        return Test.of(p, departure, dof)

    def _padded(self, rows: Sequence[Any]) -> Float[np.ndarray, "fits conditions"]:
        padded = np.zeros((len(rows), self.problem.width))
        for row, values in zip(padded, rows, strict=True):
            row[: len(values)] = values
        return padded

    def _refit(
        self,
        columns: Sequence[int],
        rows: Int[np.ndarray, " some"],
        starts: Float[np.ndarray, "some starts free"],
    ) -> Refit:
        """The bounds are closed on the `off` values, so the fit's own compiled program serves."""
        held: FitBatch = take(self.members, rows)
        held.lower[:, columns] = held.upper[:, columns] = self.off[columns]
        starts = np.clip(starts, held.lower[:, None], held.upper[:, None])
        best = optimize(self.problem.objective, held, starts, self.options).best
        return Refit(best.point, best.best, np.isin(best.status, [Status.NOT_FINITE, Status.STUCK]))

    def _learn_noise(self, jacobian: Float[np.ndarray, "fits conditions free"]) -> None:
        neurons = [self.problem.neurons[index] for index in self.indices]
        self.noises = fitted_noises(self.problem, neurons, self.predicted, np.nan_to_num(jacobian))
        self.weight = self._padded([noise.weight for noise in self.noises])
        self.scale = np.array([noise.scale for noise in self.noises])

    def _is_doubtful(self, columns: Sequence[int], refit: Refit) -> Bool[np.ndarray, " fits"]:
        """Where the refit is much worse than the curvature predicts, it may be a local optimum."""
        rise = (refit.evaluation.loss - self.loss) / self.scale
        offset = ((self.point - self.off) / self.members.unit)[:, columns]
        covariance = self.covariance[:, columns][:, :, columns]
        wald = np.einsum("fi,fij,fj->f", offset, np.linalg.pinv(covariance, hermitian=True), offset)
        unseen_by_curvature = np.isin(columns, np.flatnonzero(self.off < np.log(1e-9))).any()
        return refit.failed | ((rise > 2.5) & (unseen_by_curvature | (wald < np.fmin(rise / 2, 9))))

    def _search_further(
        self, columns: Sequence[int], rows: Int[np.ndarray, " some"], refit: Refit
    ) -> None:
        """Replace these rows of `refit` by the best of it and of fresh starts."""
        fresh = self.problem.starts(take(self.members, rows), FURTHER_STARTS, self.options.seed)
        better = self._refit(columns, rows, np.concatenate([refit.point[rows, None], fresh], 1))
        refit.point[rows], refit.failed[rows] = better.point, better.failed
        for whole, part in zip(refit.evaluation, better.evaluation, strict=True):
            whole[rows] = part

    def _noise_along_change(
        self, columns: Sequence[int], null: Evaluation
    ) -> tuple[PerFit, PerFit]:
        """The loss that equals one unit of χ² in this test, and its degrees of freedom.

        Drift between blocks, or correlation in time, inflates some contrasts between conditions
        and not others. The one that matters is the change that the mechanism makes to the fit.
        """
        change = np.nan_to_num(self.predicted - null.predicted) * (self.weight > 0)
        size = np.sqrt((self.weight * change**2).sum(1) / self.scale)
        jacobian, unit = np.nan_to_num(null.jacobian), self.members.unit.copy()
        jacobian[:, :, columns] = 0
        jacobian[:, :, columns[0]] = change / np.maximum(size, 1e-300)[:, None]
        unit[:, columns[0]] = 1
        curvature = 2 * jacobian.mT @ (self.weight[:, :, None] * jacobian)
        errors = wald_errors(self.noises, curvature, jacobian, unit)
        quantile = errors.quantiles[:, columns[0]]
        scale, dof = errors.rises[:, columns[0]] / quantile**2, _dof_of_quantile(quantile)
        for row, fit in enumerate(self.fits):
            if any(code_of(n) in ("lack_of_fit", "worse_than_constant") for n in fit.notices):
                # The stated noise is too small for this model, so its residuals take that role.
                spare = max(fit.n_points - len(self.problem.space), 1)
                if (from_residuals := self.noises[row].pearson / spare) > scale[row]:
                    scale[row], dof[row] = from_residuals, min(dof[row], spare)
        return scale, dof

    def _vanished(self, columns: Sequence[int], null: Evaluation) -> Int[np.ndarray, " fits"]:
        """How many other parameters have no effect once these are off."""
        effect = np.sqrt(np.diagonal(null.curvature, axis1=1, axis2=2) / 2 / self.scale[:, None])
        gone = effect * self.members.unit < VANISHED
        gone[:, columns] = False
        if (rows := np.flatnonzero(gone.any(1))).size:
            # A parameter that the full fit does not see either gave it no advantage.
            information = np.linalg.pinv(self.covariance[rows], hermitian=True)
            gone[rows] &= np.diagonal(information, axis1=1, axis2=2) > 1
        return gone.sum(1)


def upper_tail(rise: PerFit, dof: Int[np.ndarray, " fits"], noise_dof: PerFit) -> PerFit:
    """The p-value of a rise in χ²: from the F distribution if the noise was estimated."""
    if np.isinf(noise_dof).all() and dof.max() <= 2:  # a first fit need not wait for SciPy
        one = [math.erfc(math.sqrt(each / 2)) for each in rise.tolist()]
        return np.where(dof == 1, one, np.exp(-rise / 2))
    from scipy.special import fdtrc

    return fdtrc(dof, np.minimum(noise_dof, 1e9), rise / dof)


def _dof_of_quantile(quantile: PerFit) -> PerFit:
    """The degrees of freedom at which Student's t has this 97.5% quantile."""
    if (quantile <= Z95).all():
        return np.full(len(quantile), np.inf)
    from scipy.special import stdtrit  # slow to import

    reciprocals = np.linspace(1e-9, 1, 201)
    return 1 / np.interp(quantile, stdtrit(1 / reciprocals, 0.975), reciprocals)
