"""Fitting a spiking network, whose loss is noisy and whose gradient is a surrogate.

Every step simulates with a new seed, so the fit cannot adapt to one draw of the noise. The
estimate is the mean of the last steps, and it is scored on seeds that no step used.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from attnfit.compute.precision import cast, computing_in
from attnfit.errors import InputError
from attnfit.inference.objective import Evaluation, NeuronObjective
from attnfit.inference.optimizer import LONGEST_STEP, can_move, newton_step
from attnfit.inference.options import FitOptions
from attnfit.inference.problem import Problem
from attnfit.inference.result import Estimate, NeuronFit
from attnfit.inference.search import take
from attnfit.inference.space import Point
from attnfit.inference.summary import all_estimates, r_squared, scores, unfitted, wrap_angles
from attnfit.inference.trials import mean_over_trials
from attnfit.progress import Progress

STEPS = 40
"""The limit, unless the options or the model's `fit_steps` give another."""
WINDOW = 8
"""The steps that the stopping rule and the estimate average over."""
SCORING_SEEDS = 4
DAMPING = 0.05
"""In units of the loss: it holds back the directions that hardly change the loss."""
NEGLIGIBLE = 1e-3
"""A share of the loss that is not worth more steps, however little noise there is."""

NO_INTERVAL = "no interval: surrogate gradients"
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


class NoisyNewtonState(NamedTuple):
    share: Float[Array, ""]
    last_step: Float[Array, " free"]


def noisy_newton(learning_rate: float = 0.7) -> optax.GradientTransformationExtraArgs:
    """A share of the damped Gauss-Newton step, which shrinks whenever the search turns back.

    `update` takes the same extra arguments as that of `damped_newton`. Unlike it, this never
    compares losses, since each comes from other noise.
    """

    def init(params: Any) -> NoisyNewtonState:
        return NoisyNewtonState(jnp.ones((), params.dtype), jnp.zeros_like(params))

    def update(updates: Any, state: Any, params: Any = None, **given: Any) -> tuple[Any, Any]:
        movable = can_move(params, updates, given["lower"], given["upper"])
        step = newton_step(updates, given["curvature"], DAMPING * given["value"], movable)
        turned_back = updates @ state.last_step > 0
        share = jnp.where(turned_back, jnp.maximum(0.75 * state.share, 0.4), state.share)
        step *= learning_rate * share
        step /= jnp.maximum(1, jnp.abs(step).max() / LONGEST_STEP)
        return step, NoisyNewtonState(share, step)

    return optax.GradientTransformationExtraArgs(init, update)


class Step(NamedTuple):
    """What one simulation showed, in coordinates where 1 is a parameter's typical range."""

    position: Point
    loss: float
    gradient: Point
    curvature: Float[np.ndarray, "free free"]


class Descent(NamedTuple):
    point: Point
    status: str
    steps: int
    failed_steps: int = 0
    flat: tuple[bool, ...] = ()
    """For each parameter, whether the rates showed no derivative by it at the end."""


def has_settled(window: list[Step], lower: Point, upper: Point) -> bool:
    """The stopping rule: the window's mean gradient is within one standard error of zero.

    Gradients are sized by the loss that their Newton step promises. The standard error comes from
    the median change between steps, so that a steep start does not pass for noise.
    """
    positions, losses, gradients, curvatures = map(np.array, zip(*window, strict=True))
    mean, loss = gradients.mean(0), float(np.median(losses))
    # Noise lifts a parameter off a bound that the mean gradient presses it against.
    held = (positions <= lower + 1e-5).any(0) & (mean > 0)
    held |= (positions >= upper - 1e-5).any(0) & (mean < 0)
    system = curvatures.mean(0) + DAMPING * loss * np.eye(len(mean))
    inverse = np.linalg.pinv(np.where(np.outer(~held, ~held), system, 0), hermitian=True)

    def promise(gradient: Point) -> Any:
        return ((gradient @ inverse) * gradient).sum(-1) / 2

    noise = np.median(promise(np.diff(gradients, axis=0))) / (2 * len(window))
    return bool(promise(mean) <= max(noise, NEGLIGIBLE * loss))


def descend_noisily(
    evaluate: Callable[[Point, int], Evaluation],
    start: Point,
    limits: tuple[Point, Point],
    unit: Point,
    rule: optax.GradientTransformation,
    max_steps: int,
) -> Descent:
    """Follow `evaluate(point, step number)` from `start` until the gradient is only noise."""
    rule = optax.with_extra_args_support(rule)
    lower, upper = ((limit - start) / unit for limit in limits)
    position, path, failures = np.zeros_like(start), [], 0
    state, update = rule.init(jnp.asarray(position)), jax.jit(rule.update)
    status, number = "step_limit", 0
    while number < max_steps and status == "step_limit":
        found = evaluate(np.clip(start + position * unit, *limits), number)
        number += 1
        loss, gradient, curvature = (np.asarray(x, float) for x in found[:3])
        if not np.isfinite(loss + gradient.sum() + curvature.sum()):
            failures += 1
            if failures > max(2, len(path)):
                status = "stuck"
            position = (position + path[-1].position) / 2 if path else position
            continue
        here = Step(position, float(loss), gradient * unit, curvature * np.outer(unit, unit))
        path.append(here)
        given = {"value": loss, "curvature": here.curvature, "lower": lower, "upper": upper}
        change, state = update(here.gradient, state, position, **given)
        position = np.clip(position + np.asarray(change), lower, upper)
        if len(path) >= WINDOW and has_settled(path[-WINDOW:], lower, upper):
            status = "converged"
    if not path:
        return Descent(start, "not_finite", number, failures)
    # A search that is still under way is best represented by its latest steps.
    kept = WINDOW if status == "converged" else min(WINDOW, max(1, len(path) // 3))
    visited = [step.position for step in path]
    ends = visited if status == "stuck" else [*visited[1:], position]
    point = np.clip(start + np.mean(ends[-kept:], 0) * unit, *limits)
    recent = path[-kept:]
    flat = np.all([np.diag(step.curvature) <= 1e-8 * step.loss for step in recent], 0)
    status = "no_gradient" if flat.all() else status
    return Descent(point, status, number, failures, tuple(flat.tolist()))


class Score(NamedTuple):
    """A point's responses on the scoring seeds."""

    loss: float
    """Of the mean response; inf if that is not finite."""
    predicted: Float[np.ndarray, " conditions"]
    by_seed: Float[np.ndarray, "seeds conditions"]
    seed_losses: Float[np.ndarray, " seeds"]


def fit_stochastic(problem: Problem, options: FitOptions, progress: Progress) -> list[NeuronFit]:
    """Fit each neuron of a problem whose model is `stochastic`."""
    if not hasattr(problem.model, "with_seed"):
        raise InputError(
            f"{problem.model.label()} is stochastic but has no seed. Derive it from SpikingModel."
        )
    with computing_in(options.precision):
        return [
            unfitted(problem, neuron, why)
            if (why := problem.obstacle(neuron))
            else _fit_neuron(problem, index, options, progress)
            for index, neuron in enumerate(problem.neurons)
        ]


@eqx.filter_jit
def _linearize(objective: NeuronObjective, point: Array, data: Any) -> tuple[Array, Array]:
    return objective.linearize(point, data[0])


@eqx.filter_jit
def _predict(objective: NeuronObjective, point: Array, data: Any) -> Array:
    return objective.coordinates.place(objective.model, point).predict(data[0])


def _fit_neuron(problem: Problem, index: int, options: FitOptions, progress: Progress) -> NeuronFit:
    neuron, space, members = problem.neurons[index], problem.space, problem.members([index])
    data, unit = take(members.data, 0), members.unit[0]
    starts = problem.starts(members, options.starts, options.seed)[0]
    max_steps = options.max_steps or getattr(problem.model, "fit_steps", STEPS)
    rule = options.optimizer or noisy_newton(getattr(problem.model, "fit_learning_rate", 0.7))
    # Scoring takes the seeds from this one up, and the steps those after them.
    first_seed = int(np.random.default_rng(options.seed).integers(2**31))

    def run(program: Callable[..., Any], point: Point, seed: int) -> Any:
        model = problem.objective.model.with_seed(first_seed + seed)  # pyright: ignore[reportAttributeAccessIssue]

        def on_device(share: Any) -> Any:
            objective = replace(problem.objective, model=share)
            return program(*cast((objective, point, data), options.precision))

        return mean_over_trials(on_device, model, options.precision)

    def descend_from(start: int) -> Descent:
        def evaluate(point: Point, step: int) -> Evaluation:
            progress("Surrogate-gradient steps", start * max_steps + step, len(starts) * max_steps)
            predicted, jacobian = map(jnp.asarray, run(_linearize, point, SCORING_SEEDS + step))
            observed = cast(data[1], options.precision)
            return jax.device_get(problem.objective.score(predicted, jacobian, observed))

        limits = (space.lower, space.upper)
        return descend_noisily(evaluate, starts[start], limits, unit, rule, max_steps)

    def loss_of(predicted: Any) -> float:
        loss = float(np.sum(problem.noise.deviance(predicted, data[1])))
        return loss if np.isfinite(loss) else np.inf

    def score(point: Point) -> Score:
        rates = np.array([run(_predict, point, seed) for seed in range(SCORING_SEEDS)], float)
        own, losses = rates[:, : len(neuron)], np.array([loss_of(rate) for rate in rates])
        return Score(loss_of(rates.mean(0)), own.mean(0), own, losses)

    descents = [descend_from(start) for start in range(len(starts))]
    progress("Surrogate-gradient steps", len(starts) * max_steps, len(starts) * max_steps)
    points, scored = [starts[0], *(descent.point for descent in descents)], []
    for point in points:
        progress("Scoring on fresh seeds", len(scored), len(points))
        scored.append(score(point))
    progress("Scoring on fresh seeds", len(points), len(points))
    return _summarize(problem, index, options, descents, scored[1:], scored[0])


def _summarize(
    problem: Problem,
    index: int,
    options: FitOptions,
    descents: list[Descent],
    ends: list[Score],
    start: Score,
) -> NeuronFit:
    neuron, space = problem.neurons[index], problem.space
    losses = [
        np.inf if descent.status == "not_finite" else end.loss
        for descent, end in zip(descents, ends, strict=True)
    ]
    if np.isinf(min(losses)):
        return unfitted(problem, neuron, "not_finite")
    descent, best = descents[np.argmin(losses)], ends[np.argmin(losses)]
    worse = descent.status == "converged" and _clearly_worse(best, than=start)
    status = "worse_than_start" if worse else descent.status

    values = space.values_at(wrap_angles(problem, descent.point))
    bounded = np.isclose(descent.point, space.lower) | np.isclose(descent.point, space.upper)
    notes = np.select(
        [descent.flat, bounded],
        ["not determined: the rates do not depend on it here", f"at its bound; {NO_INTERVAL}"],
        NO_INTERVAL if status == "converged" else "not converged",
    )
    free = {
        name: Estimate(float(value), True, (None, None), str(note))
        for name, value, note in zip(space.names, values, notes, strict=True)
    }
    fit = NeuronFit(
        neuron.name,
        status,
        all_estimates(problem.model, free),
        **scores(problem, neuron, best.predicted, best.loss),
        start_losses=[loss if np.isfinite(loss) else None for loss in losses],
        start_statuses=[status if each is descent else each.status for each in descents],
        starts_agreeing=sum(
            bool(np.isfinite(loss)) and not _clearly_worse(end, than=best)
            for loss, end in zip(losses, ends, strict=True)
        ),
    )

    def quality(score: Score) -> str:
        r2 = r_squared(neuron.rate, score.predicted) if np.isfinite(score.loss) else None
        return f"loss {score.loss:.4g}" + ("" if r2 is None else f" and R² {r2:.3f}")

    error = np.sqrt(best.by_seed.var(0, ddof=1).mean() / SCORING_SEEDS)
    notices = [EXPLANATIONS[status]] if status in EXPLANATIONS else []
    notices.append(
        f"After {descent.steps} steps, on {SCORING_SEEDS} seeds that the search never used: "
        f"{quality(best)}, against {quality(start)} at the first start. Those seeds' scatter puts "
        f"the predictions' sampling error at roughly {error:.1g}; --set trials=N lowers it."
    )
    notices.append(
        "Curvature and profile intervals are not valid for surrogate gradients, which only "
        "approximate the slope of a noisy loss, so none is given"
        + ("; nor is a bootstrap run" if options.intervals == "bootstrap" else "")
        + ". Repeat the fit with another --seed to see how far the simulation's noise moves it."
    )
    if descent.failed_steps:
        notices.append(f"{descent.failed_steps} steps had no finite gradient and were skipped.")
    if failed := fit.start_losses.count(None):
        notices.append(f"{failed} of {len(descents)} starts gave no finite loss.")
    notices += problem.model.replace(**fit.values).notices(problem.conditions_of(index))
    return replace(fit, notices=notices)


def _clearly_worse(score: Score, than: Score) -> bool:
    """By over 1% of the loss, and over three standard errors of the seeds' paired differences."""
    if np.isinf(than.loss):
        return False
    excess = score.seed_losses - than.seed_losses
    error = excess.std(ddof=1) / np.sqrt(len(excess))
    return bool(excess.mean() > max(3 * error, 0.01 * than.loss))
