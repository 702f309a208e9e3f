"""From a spiking network's search to its fit: scores, intervals, tests and warnings."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from attnfit.inference.problem.objective import Evaluation
from attnfit.inference.problem.options import FitOptions
from attnfit.inference.problem.space import Point
from attnfit.inference.problem.specification import ProblemSpec
from attnfit.inference.records import Estimate, NeuronFit
from attnfit.inference.search.stochastic import (
    WINDOW,
    Descent,
)
from attnfit.inference.uncertainty.fit_scores import r_squared
from attnfit.inference.uncertainty.fit_summary import (
    NO_NOISE,
    summarize_fits,
    unfitted,
    wrap_angles,
)
from attnfit.inference.uncertainty.fit_warnings import LACK_OF_FIT, LACK_OF_FIT_P, start_warnings
from attnfit.inference.uncertainty.mechanisms import record_tests
from attnfit.inference.uncertainty.scatter import PerCondition, scatter_of
from attnfit.inference.uncertainty.simulated_moments import (
    OFF_THE_OPTIMUM,
    TOO_NOISY,
    Corrected,
)
from attnfit.inference.uncertainty.simulated_tests import NetworkTester, Simulator
from attnfit.notices import Notice, code_of

SMALL_SHARE = 0.1
"""Of an estimate's variance. Simulation noise of this size widens an interval by 5%."""
NO_INTERVALS = {
    "time course": "their coverage has been measured for mean rates only.",
    NO_NOISE: "give a sem or single trials, or free fewer parameters.",
    TOO_NOISY: (
        "the simulation's noise hides the effects of the free parameters. Raise trials with --set."
    ),
    OFF_THE_OPTIMUM: (
        "finite differences put the optimum far from where the surrogate gradient stopped. Raise "
        "trials with --set, or start elsewhere."
    ),
}
"""Why a search that converged may get no intervals."""
EXPLANATIONS = {
    "step_limit": (
        f"The gradient over the last {WINDOW} steps had not fallen to its noise. Raise "
        "--max-steps, or start from these values with --set."
    ),
    "stuck": (
        "The search stopped where the loss or its gradient is not finite. Narrow the --bounds."
    ),
    "no_gradient": (
        "No free parameter changes the simulated rates here, as when the network is silent. "
        "Start elsewhere with --set, or free other parameters."
    ),
    "worse_than_start": (
        "The search settled on values that fit worse than its start, so the surrogate gradient "
        "misleads here. Keep the start, raise trials with --set, or free fewer parameters."
    ),
}


class Score(NamedTuple):
    """A point's responses on the scoring seeds."""

    loss: float
    """Of the mean response; inf if that is not finite."""
    predicted: Float[np.ndarray, " conditions"]
    by_seed: Float[np.ndarray, "seeds conditions"]
    seed_losses: Float[np.ndarray, " seeds"]


class End(NamedTuple):
    """Where one start led."""

    descent: Descent
    corrected: Corrected | str
    """Or why there is no correction, and so no interval."""

    @property
    def point(self) -> Point:
        return self.descent.point if isinstance(self.corrected, str) else self.corrected.point


class NetworkFit(NamedTuple):
    """A fit, with what a comparison needs to allow for the simulation's noise."""

    fit: NeuronFit
    by_seed: Float[np.ndarray, "seeds conditions"] | None = None
    excess_loss: float = 0.0
    """See `Corrected`."""
    lack_of_fit_p: float | None = None


def summarize_network(
    problem: ProblemSpec,
    index: int,
    options: FitOptions,
    ends: list[End],
    scores: list[Score],
    start: Score,
    simulator: Simulator | None,
) -> NetworkFit:
    """The fit at the best of `ends`, given the `scores` of each and that of the first `start`.

    Its mechanisms are tested if there is a `simulator` on the seeds of those scores.
    """
    neuron = problem.neurons[index]
    losses = [
        np.inf if end.descent.status == "not_finite" else score.loss
        for end, score in zip(ends, scores, strict=True)
    ]
    if np.isinf(min(losses)):
        return NetworkFit(unfitted(problem, neuron, "not_finite"))
    end, best = ends[np.argmin(losses)], scores[np.argmin(losses)]
    worse = end.descent.status == "converged" and _clearly_worse(best, than=start)
    status = "worse_than_start" if worse else end.descent.status
    corrected = "not converged" if worse else end.corrected

    errors: dict[str, Any]
    if isinstance(corrected, str):
        errors = {"estimates": [_without_intervals(problem, index, end, corrected)]}
    else:
        errors = {"covariance": corrected.covariance[None], "dof": corrected.dof[None]}
    # With its errors given, the summary needs no derivatives.
    evaluation = Evaluation._make([np.array([best.loss]), None, None, _padded(problem, best), None])
    (fit,) = summarize_fits(
        problem, [index], end.point[None], status=status, evaluation=evaluation, **errors
    )
    fit = replace(
        fit,
        start_losses=[loss if np.isfinite(loss) else None for loss in losses],
        start_statuses=[status if each is end else each.descent.status for each in ends],
        starts_agreeing=sum(
            bool(np.isfinite(loss)) and not _clearly_worse(score, than=best)
            for loss, score in zip(losses, scores, strict=True)
        ),
    )

    notices: list[str] = [Notice(status, EXPLANATIONS[status])] if status in EXPLANATIONS else []
    notices.append(_scoring_notice(neuron.rate, end.descent.steps, best, start))
    excess_loss, (p, misfit) = 0.0, _lack_of_fit(problem, index, end, best)
    if not isinstance(corrected, str):
        shares = dict(zip(problem.space.names, corrected.simulation_share.tolist(), strict=True))
        needed = _trials_needed(getattr(problem.model, "trials", 1), max(shares.values()))
        fit = replace(
            fit, noise={**(fit.noise or {}), "simulation_share": shares, "trials_needed": needed}
        )
        notices.append(_share_notice(shares, needed, options.intervals))
        notices += _withdraw_unresolved(
            fit, np.array(problem.space.names)[corrected.unresolved].tolist()
        )
        excess_loss = corrected.excess_loss
        if simulator is not None:
            space, noise = problem.space_of(index), scatter_of(problem, index, best.predicted)
            unit = problem.members([index]).unit[0]
            tester = NetworkTester(space, unit, corrected, noise, simulator, best.by_seed, misfit)
            record_tests(space, [fit], tester.test)
    elif corrected in NO_INTERVALS:
        message = f"There are no intervals or tests ({corrected}): {NO_INTERVALS[corrected]}"
        notices.append(Notice("no_intervals", message))
    if end.descent.failed_steps:
        skipped = f"{end.descent.failed_steps} steps had no finite gradient and were skipped."
        notices.append(Notice("failed_steps", skipped))
    # The summary's own test of lack of fit knows nothing of the simulation's noise.
    notices += [n for n in fit.notices if code_of(n) not in (status, "lack_of_fit")]
    if misfit:
        notices.append(LACK_OF_FIT)
    fit = replace(fit, notices=[*notices, *start_warnings(fit)])
    return NetworkFit(fit, best.by_seed, excess_loss, p)


def _without_intervals(problem: ProblemSpec, index: int, end: End, why: str) -> dict[str, Estimate]:
    space = problem.space_of(index)
    values = space.values_at(wrap_angles(problem, end.point))
    bounded = np.isclose(end.point, space.lower) | np.isclose(end.point, space.upper)
    why = f"no interval: {why}" if why in NO_INTERVALS else why
    notes = np.select(
        [end.descent.flat, bounded],
        ["not determined: the rates do not depend on it here", f"at its bound; {why}"],
        why,
    )
    return {
        name: Estimate(float(value), True, (None, None), str(note))
        for name, value, note in zip(space.names, values, notes, strict=True)
    }


def _withdraw_unresolved(fit: NeuronFit, names: list[str]) -> list[Notice]:
    """Take these parameters' intervals out of the fit, and say why."""
    for name in names:
        note = f"no interval: {TOO_NOISY}"
        fit.parameters[name] = replace(fit.parameters[name], ci95=(None, None), note=note)
    message = (
        f"There is no interval for {', '.join(names)}: the simulation's noise hides the effect of "
        "some change in these. Fix one of them, or raise trials with --set."
    )
    return [Notice("no_intervals", message)] if names else []


def _scoring_notice(observed: PerCondition, steps: int, best: Score, start: Score) -> Notice:
    def quality(score: Score) -> str:
        r2 = r_squared(observed, score.predicted) if np.isfinite(score.loss) else None
        return f"loss {score.loss:.4g}" + ("" if r2 is None else f" and R² {r2:.3f}")

    seeds = len(best.by_seed)
    error = np.sqrt(best.by_seed.var(0, ddof=1).mean() / seeds)
    return Notice(
        "simulation_error",
        f"After {steps} steps, on {seeds} seeds that the search never used: "
        f"{quality(best)}, against {quality(start)} at the first start. Those seeds' scatter puts "
        f"the predictions' sampling error at roughly {error:.1g}; --set trials=N lowers it.",
    )


def _trials_needed(trials: int, share: float) -> int:
    """Those at which the simulation's `share` of a variance would fall to `SMALL_SHARE`."""
    odds = share / max(1 - share, 1e-6)
    return max(trials, math.ceil(trials * odds * (1 - SMALL_SHARE) / SMALL_SHARE))


def _share_notice(shares: dict[str, float], needed: int, intervals: str) -> Notice:
    name = max(shares, key=shares.__getitem__)
    message = (
        "The intervals come from finite differences. The simulation's own noise makes up to "
        f"{shares[name]:.0%} of an estimate's variance ({name})."
    )
    if shares[name] > SMALL_SHARE:
        message += f" About --set trials={needed} would bring that down to {SMALL_SHARE:.0%}."
    if intervals in ("profile", "bootstrap"):
        message += f" No {intervals} is run, since each of its points would be a whole fit."
    return Notice("simulation_error", message)


def _lack_of_fit(
    problem: ProblemSpec, index: int, end: End, score: Score
) -> tuple[float | None, float | None]:
    """The p of the residuals and, if that shows a misfit, their χ² per degree of freedom.

    The simulation adds to them twice: in the estimate, and in its score.
    """
    neuron, recent = problem.neurons[index], end.descent.recent
    if problem.table.is_time_course or recent is None or len(recent.points) < WINDOW:
        return None, None
    noise = scatter_of(problem, index, score.predicted)
    if noise.source not in ("given", "trials"):
        return None, None
    runs = recent.moved_to(end.point)[:, : len(neuron)], score.by_seed
    dof = sum(len(each) - 1 for each in runs)
    of_one_run = sum(len(each) * each.var(0) for each in runs) / dof
    simulated = of_one_run * sum(1 / len(each) for each in runs)
    share = float(np.max(simulated / (noise.variance + simulated)))
    both = noise._replace(
        variance=noise.variance + simulated, dof=min(noise.dof, dof / max(share**2, 1e-12))
    )
    residual, n_free = neuron.rate - score.predicted, len(problem.space)
    if (p := both.lack_of_fit_p(residual, n_free)) >= LACK_OF_FIT_P:
        return p, None
    return p, float(residual / both.variance @ residual) / (len(neuron) - n_free)


def _padded(problem: ProblemSpec, score: Score) -> Float[np.ndarray, "1 conditions"]:
    return np.resize(score.predicted, (1, problem.width))


def _clearly_worse(score: Score, than: Score) -> bool:
    """By over 1% of the loss, and over three standard errors of the seeds' paired differences."""
    if np.isinf(than.loss):
        return False
    excess = score.seed_losses - than.seed_losses
    error = excess.std(ddof=1) / np.sqrt(len(excess))
    return bool(excess.mean() > max(3 * error, 0.01 * than.loss))
