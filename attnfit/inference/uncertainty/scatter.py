"""The fitted noise model: how far a neuron's means scatter, and how well that is known.

The loss weights the conditions by a working variance. Intervals use the fitted one instead:
through a sandwich estimator for the covariance, and Student's t for the error of the noise
estimate itself.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from attnfit.compute.precision import computing_in
from attnfit.data.neurons import Neuron
from attnfit.data.variance import VarianceLaw, learn_law
from attnfit.inference.problem.noise import (
    Gaussian,
    Learned,
    NegativeBinomial,
    Noise,
    Poisson,
    QuasiPoisson,
)
from attnfit.inference.problem.space import Point
from attnfit.inference.problem.specification import ProblemSpec
from attnfit.inference.uncertainty.blocks import UNKNOWN, Blocks, blocks_of
from attnfit.inference.uncertainty.correlation import Correlation, correlation_of, to_modes
from attnfit.inference.uncertainty.curvature import VAGUEST, Matrix, covariance_from, diagonal

PerCondition = Float[np.ndarray, " conditions"]
Jacobian = Float[np.ndarray, "*fits conditions free"]

Z95 = 1.959963984540054


def quantile_95(dof: ArrayLike) -> Float[np.ndarray, "..."]:
    """Student's. Past 10⁶ degrees of freedom, or with none, it is the normal one."""
    dof = np.asarray(dof)
    estimated = (dof > 0) & (dof < 1e6)
    if not estimated.any():
        return Z95 + 0.0 * estimated
    from scipy.special import stdtrit  # slow to import

    return np.where(estimated, stdtrit(np.maximum(dof, 1), 0.975), Z95)


class Errors(NamedTuple):
    """The sampling error of one fit's estimates, or of several along a first axis."""

    covariance: Matrix
    quantiles: Point
    """Of each parameter's 95% interval, in standard errors."""
    rises: Point
    """How far the loss rises at the ends of each parameter's interval."""


class FittedNoise(NamedTuple):
    """One neuron's noise round its fitted responses."""

    variance: PerCondition
    """Of each mean response."""
    weight: PerCondition
    """What the loss takes the reciprocal of that to be."""
    dof: float
    """Of the noise's size: inf if it is given, 0 if it cannot be estimated."""
    source: str
    """`given`, `trials`, `residuals` or `none`."""
    pearson: float
    """The squared residuals, weighted as in the loss."""
    log_variance_se: PerCondition | None = None
    """The error of each log variance that comes from the power law's exponent, with its sign."""
    condition_dof: PerCondition | None = None
    """Of each condition's own departure from the power law."""
    correlation: Correlation | None = None
    blocks: Blocks | None = None
    block_inflation: float = 1.0
    """For what cannot say which contrast it tests: that of a difference between blocks."""

    @property
    def dispersion(self) -> float:
        """The fitted variance over the loss's own."""
        return float(self.variance @ self.weight) / len(self.weight)

    @property
    def inflation(self) -> float:
        """How many means are worth an independent one, if they share noise in time or in blocks."""
        in_time = self.correlation.inflation if self.correlation else 1.0
        return in_time if self.blocks is None else max(in_time, self.block_inflation)

    @property
    def scale(self) -> float:
        """The loss that equals one unit of χ²."""
        return self.dispersion * self.inflation

    @property
    def scale_dof(self) -> float:
        """How well `scale` is known."""
        return self.dof if self.blocks is None else min(self.dof, max(self.blocks.dof, 1))

    @property
    def quantile(self) -> float:
        return float(quantile_95(self.scale_dof))

    def contrast_errors(self, contrasts: Jacobian) -> tuple[Matrix, Point]:
        """The covariance of `contrasts.T @ means`, and each one's degrees of freedom."""
        variance = self.blocks.without_drift(self.variance) if self.blocks else self.variance
        influence = (contrasts / self.weight[:, None])[None]
        covariance, dof = _sandwich([self._replace(variance=variance)], influence)
        if self.blocks is None:
            return covariance[0], dof[0]
        return self.blocks.widen(contrasts, self.variance, covariance[0], dof[0])

    def is_confounded(self, scale: float) -> bool:
        """Whether a contrast's `scale` was set vast, as when each state ran in one block."""
        return self.blocks is not None and scale > UNKNOWN / 10 * self.dispersion

    def draw_variance(self, rng: np.random.Generator) -> PerCondition:
        """A variance that the data also allow."""
        variance = self.variance * (self.dof / rng.chisquare(self.dof) if self.dof < 1e6 else 1)
        if self.log_variance_se is None or self.condition_dof is None:
            return variance
        departure = np.sqrt(2 / self.condition_dof) * rng.normal(size=len(variance))
        return variance * np.exp(self.log_variance_se * rng.normal() + departure)

    def lack_of_fit_p(self, residual: PerCondition, n_fitted: float) -> float:
        """The p of residuals this large. It is 1 for small ones, or if they gave the noise."""
        residual_dof = len(residual) - n_fitted
        if self.source not in ("given", "trials") or residual_dof < 1:
            return 1.0
        ratio = float(residual / self.variance @ residual) / residual_dof
        if self.correlation is not None:
            spectrum = self.correlation.spectrum
            ratio /= spectrum.mean()
            residual_dof = min(residual_dof, spectrum.sum() ** 2 / (spectrum**2).sum())
        if self.blocks is not None:  # a few directions hold all the noise that blocks share
            shared = max(len(self.blocks.share) - self.blocks.dof, 1)
            total = residual_dof + shared * (self.block_inflation - 1)
            squares = residual_dof + shared * (self.block_inflation**2 - 1)
            ratio, residual_dof = ratio * residual_dof / total, total**2 / squares
        if ratio < 1 + (2 / residual_dof) ** 0.5:
            return 1.0
        from scipy.special import chdtrc, fdtrc  # slow to import

        log_variance = 2 / self.dof  # the sampling variance of the noise estimate's logarithm
        if self.log_variance_se is not None:
            log_variance += self.log_variance_se.var()
        if not log_variance:
            return float(chdtrc(residual_dof, residual_dof * ratio))
        return float(fdtrc(residual_dof, 2 / log_variance, ratio))


def wald_errors(
    noises: Sequence[FittedNoise], curvature: Matrix, jacobian: Jacobian, unit: Point
) -> Errors:
    """The covariance of each fit's estimates, and the quantiles of their intervals.

    Args:
        noises: Each fit's noise.
        curvature: The expected Hessian of each fit's loss.
        jacobian: The derivatives of its responses, which may be padded with further conditions.
        unit: The width of each parameter's typical range.
    """
    scale = np.array([noise.scale for noise in noises])
    model_based = covariance_from(curvature, unit, scale)
    covariance = model_based.copy()
    dof = np.array([noise.dof for noise in noises], float)[:, None].repeat(unit.shape[1], 1)
    alike: dict[tuple[int, int | None], list[int]] = defaultdict(list)
    for row, noise in enumerate(noises):
        if noise.blocks is not None:
            influence = jacobian[row, : len(noise.weight)] @ model_based[row] / scale[row]
            covariance[row], dof[row] = noise.contrast_errors(influence * noise.weight[:, None])
            vague = model_based[row] / (VAGUEST * unit[row])
            covariance[row] += vague @ vague.T
        elif noise.correlation is not None or noise.log_variance_se is not None:
            alike[len(noise.weight), row if noise.correlation else None].append(row)
    for (length, _), rows in alike.items():
        influence = jacobian[rows, :length] @ model_based[rows] / scale[rows, None, None]
        covariance[rows], dof[rows] = _sandwich([noises[row] for row in rows], influence)
        # The sandwich is 0 along a direction that the data do not see, which must stay vague.
        vague = model_based[rows] / (VAGUEST * unit[rows, None])
        covariance[rows] += vague @ vague.mT
    quantiles = quantile_95(dof)
    widening = diagonal(covariance) / diagonal(model_based)
    return Errors(covariance, quantiles, scale[:, None] * widening * quantiles**2)


def _sandwich(noises: Sequence[FittedNoise], influence: Jacobian) -> tuple[Matrix, Point]:
    """The covariance and Satterthwaite's degrees of freedom.

    The neurons have equally many conditions, and one with correlated noise comes alone. An
    estimate that rests on a few conditions knows its noise less well, and gets fewer degrees.
    """

    def shares(shifts: Jacobian) -> Jacobian:
        return shifts**2 / np.maximum((shifts**2).sum(-2, keepdims=True), 1e-300)

    def stacked(field: str) -> Float[np.ndarray, "fits conditions 1"]:
        return np.array([getattr(noise, field) for noise in noises])[..., None]

    # How far one SD of each condition's noise moves each estimate.
    shifts = influence * stacked("weight") * np.sqrt(stacked("variance"))
    log_variance = 2 / stacked("dof") * np.ones(influence.shape[-1])
    if noises[0].log_variance_se is not None:
        share = shares(shifts)
        log_variance += (stacked("log_variance_se") * share).sum(1) ** 2
        log_variance += (2 / stacked("condition_dof") * share**2).sum(1)
    if correlation := noises[0].correlation:
        modes = to_modes(correlation.runs, shifts[0]) * np.sqrt(correlation.spectrum)[:, None]
        log_variance += ((correlation.log_spectrum_se.T @ shares(modes)) ** 2).sum(0)
        shifts = correlation.mix(shifts[0], transposed=True)[None]
    return shifts.mT @ shifts, 2 / np.maximum(log_variance, 1e-9)


def scatter_of(
    problem: ProblemSpec, index: int, predicted: ArrayLike, jacobian: Jacobian | None = None
) -> FittedNoise:
    """The noise of neuron number `index` round its fitted responses."""
    return fitted_noises(problem, [problem.neurons[index]], [predicted], [jacobian])[0]


def fitted_noises(
    problem: ProblemSpec,
    neurons: Sequence[Neuron],
    predicted: Sequence[ArrayLike] | Float[np.ndarray, "fits conditions"],
    jacobians: Sequence[Jacobian | None] | Jacobian | None = None,
    n_fitted: ArrayLike | None = None,
) -> list[FittedNoise]:
    """Each neuron's noise round its fitted responses.

    Args:
        problem: It gives the noise model.
        neurons: Some of its neurons.
        predicted: Their fitted responses, which may be padded with further conditions.
        jacobians: The responses' derivatives. A time course needs them, since its fit absorbs the
            slow part of the noise.
        n_fitted: The degrees of freedom that each fit used; by default, the free parameters.
    """
    used = np.broadcast_to(len(problem.space) if n_fitted is None else n_fitted, len(neurons))
    noises = []
    with computing_in():  # a user's noise model may compute in JAX
        for row, (neuron, n_used) in enumerate(zip(neurons, used.tolist(), strict=True)):
            mean = np.asarray(predicted[row], float)[: len(neuron)]
            noise = _independent(problem.noise, neuron, mean, len(mean) - n_used)
            if neuron.series is not None and noise.source != "none":
                jacobian = None if jacobians is None else jacobians[row]
                jacobian = None if jacobian is None else jacobian[: len(mean)]
                known, residual = noise.source != "residuals", neuron.rate - mean
                correlation = correlation_of(neuron, noise.variance, residual, jacobian, known)
                noise = noise._replace(correlation=correlation)
            if noise.source != "none" and (blocks := blocks_of(neuron)):
                inflation = blocks.inflation(noise.variance)
                noise = noise._replace(blocks=blocks, block_inflation=inflation)
            noises.append(noise)
    return noises


def _independent(
    noise: Noise, neuron: Neuron, predicted: PerCondition, residual_dof: float
) -> FittedNoise:
    """The noise, as if the conditions' errors were independent."""
    weight = np.asarray(noise.information(cast(Array, predicted), noise.observe(neuron)), float)
    squares = (neuron.rate - predicted) ** 2
    pearson = float(weight @ squares)
    if isinstance(noise, Learned | QuasiPoisson) and (law := neuron.law):
        fitted = FittedNoise(1 / weight, weight, law.dof, "trials", pearson)
        fitted = _with_law(fitted, law, predicted, neuron.repeats)
        if isinstance(noise, Poisson):  # where the fit is silent, Poisson's weight has no bound
            fitted.variance[:] *= np.minimum(1, (np.maximum(predicted, 0) + 1e-6) / law.floor)
        return fitted
    if isinstance(noise, NegativeBinomial) and neuron.trials:
        dof = float((neuron.n_trials - 1).sum())
        return FittedNoise(1 / weight, weight, dof, "trials", pearson)
    counts = noise.may_overdisperse
    if noise.knows_scale(neuron) and not (counts and residual_dof >= 1):
        return FittedNoise(1 / weight, weight, math.inf, "given", pearson)
    if residual_dof < 1:
        return FittedNoise(np.full(len(neuron), np.inf), weight, 0, "none", pearson)
    # Summed counts may look steady by chance, so no interval is narrower than the model's own.
    least = (Z95 / quantile_95(residual_dof)) ** 2 if counts else 1e-24 * weight @ neuron.rate**2
    variance = max(pearson / residual_dof, float(least)) / weight
    fitted = FittedNoise(variance, weight, residual_dof, "residuals", pearson)
    if neuron.series is None or counts:
        return fitted
    # A time course has bins enough for its residuals to show how the variance grows.
    squares = squares * neuron.repeats * len(neuron) / residual_dof
    law = learn_law(predicted, squares, np.full(len(neuron), 2.0), neuron.repeats)
    return fitted if law is None else _with_law(fitted, law, predicted, neuron.repeats)


def _with_law(
    fitted: FittedNoise, law: VarianceLaw, predicted: PerCondition, repeats: PerCondition
) -> FittedNoise:
    return fitted._replace(
        variance=law.at(predicted) * law.factors / repeats,
        log_variance_se=law.power_sd * (np.log(law.level(predicted)) - law.centre),
        condition_dof=law.factor_dof,
    )


def describe(noise: Noise, neuron: Neuron, fitted: FittedNoise) -> dict[str, Any]:
    """`NeuronFit.noise`."""
    values: dict[str, Any] = {"name": noise.name, "source": fitted.source}
    values["dof"] = fitted.dof if math.isfinite(fitted.dof) else None
    if fitted.source == "trials" and fitted.log_variance_se is not None and (law := neuron.law):
        mean = neuron.rate.mean(keepdims=True)
        values |= {"power": law.power, "power_sd": law.power_sd, "at_mean": float(mean[0])}
        values["sd"] = float(law.at(mean)[0] ** 0.5)
        size = f"a trial's SD is {values['sd']:.3g}"
        if neuron.exposure is not None:
            values["fano"] = values["sd"] ** 2 / values["at_mean"]
            size = f"the Fano factor is {values['fano']:.3g}"
        about = (
            f"from the trials, {size} at a mean of {mean[0]:.3g}, and variance grows as the mean "
            f"to the power {law.power:.2f} ± {law.power_sd:.2f}"
        )
    elif fitted.source == "trials":
        values["dispersion"] = float(noise.observe(neuron).dispersion[0])
        about = f"from the trials, the Fano factor is 1 + {values['dispersion']:.3g} × the rate"
    elif fitted.source == "residuals" and noise.is_count:
        dispersion = fitted.pearson / fitted.dof
        values["fano" if isinstance(noise, Poisson) else "dispersion"] = dispersion
        size = f"the {noise.dispersion_name} is {dispersion:.3g}"
        about = f"from the residuals, any lack of fit included, {size}"
    elif fitted.source == "residuals":
        values["sd"] = fitted.dispersion**0.5
        about = f"from the residuals, the SD is {values['sd']:.3g}"
    elif fitted.source == "none":
        about = "its size cannot be estimated"
    else:
        about = "each sem is taken as given" if isinstance(noise, Gaussian) else "as given"
        about = f"the {noise.dispersion_name} is taken to be 1" if noise.is_count else about
    if correlation := fitted.correlation:
        worth = float(correlation.inflation / correlation.spectrum.mean())
        values["bins_per_independent_bin"] = worth
        about += f"; from the {correlation.source}, {worth:.2g} bins are worth one independent bin"
    if blocks := fitted.blocks:
        values |= {"blocks": len(blocks.share), "block_dof": blocks.dof}
        about += (
            f"; a jackknife over {len(blocks.share)} blocks allows for the noise that they share"
        )
    return values | {"about": f"{noise.name}: {about}"}
