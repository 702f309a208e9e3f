"""Fitting a spiking network, whose loss is noisy and whose gradient is a surrogate.

Every step simulates with a new seed, so the fit cannot adapt to one draw of the noise. The
mean of the last steps is corrected by finite differences, which also give its intervals. It is
then scored on seeds that nothing else used.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from attnfit.compute.precision import cast, computing_in
from attnfit.compute.programs import brief_program, program
from attnfit.compute.trees import take
from attnfit.compute.trials import mean_over_trials
from attnfit.data.conditions import Conditions
from attnfit.errors import InputError
from attnfit.inference.problem.noise import Observed
from attnfit.inference.problem.objective import Evaluation, NeuronObjective, score_responses
from attnfit.inference.problem.options import FitOptions
from attnfit.inference.problem.space import Point
from attnfit.inference.problem.specification import ProblemSpec
from attnfit.inference.records import NeuronFit
from attnfit.inference.search.stochastic import (
    Descent,
    Simulations,
    descend_noisily,
    noisy_newton,
)
from attnfit.inference.uncertainty.fit_summary import (
    NO_NOISE,
    unfitted,
)
from attnfit.inference.uncertainty.scatter import Jacobian, PerCondition, scatter_of
from attnfit.inference.uncertainty.simulated_moments import (
    Corrected,
    Simulate,
    among_all,
    central_differences,
    correct,
)
from attnfit.inference.uncertainty.simulated_tests import Simulator
from attnfit.inference.uncertainty.spiking_summary import End, NetworkFit, Score, summarize_network
from attnfit.models.kit.base import Model
from attnfit.progress import Progress

Data = tuple[Conditions, Observed]

STEPS = 40
"""The limit, unless the options or the model's `fit_steps` give another."""
SCORING_SEEDS = 4
DIFFERENCE_SEEDS = 2


def fit_stochastic(
    problem: ProblemSpec, options: FitOptions, progress: Progress
) -> list[NeuronFit]:
    """Fit each neuron of a problem whose model is `stochastic`."""
    return [fit_network(problem, i, options, progress).fit for i in range(len(problem.neurons))]


def fit_network(
    problem: ProblemSpec,
    index: int,
    options: FitOptions,
    progress: Progress,
    seeds: int = SCORING_SEEDS,
    test: bool = True,
) -> NetworkFit:
    """Fit neuron number `index`, score it on this many `seeds`, and `test` its mechanisms."""
    if type(problem.model).with_seed is Model.with_seed:
        raise InputError(
            f"{problem.model.label()} is stochastic but has no seed. Derive it from SpikingModel."
        )
    if why := problem.obstacle(neuron := problem.neurons[index]):
        return NetworkFit(unfitted(problem, neuron, why))
    with computing_in(options.precision):
        return _fit_neuron(problem, index, options, progress, seeds, test)


def _update_rule(model: Model, options: FitOptions) -> optax.GradientTransformation:
    if options.optimizer == "lbfgs":
        raise InputError(
            f"L-BFGS compares losses along a line, and those of {model.label()} are noisy. "
            "Use --optimizer adam, or leave the option out."
        )
    if isinstance(options.optimizer, str):
        return optax.adam(0.05)
    return options.optimizer or noisy_newton(getattr(model, "fit_learning_rate", 0.7))


_score_responses = brief_program(score_responses)


@program
def _linearize(objective: NeuronObjective, point: Array, data: Data) -> tuple[Array, Array]:
    return objective.linearize(point, data[0])


@program
def _predict(objective: NeuronObjective, point: Array, data: Data) -> Array:
    return objective.coordinates.place(objective.model, point).predict(data[0])


def _fit_neuron(
    problem: ProblemSpec,
    index: int,
    options: FitOptions,
    progress: Progress,
    seeds: int,
    test: bool,
) -> NetworkFit:
    neuron, space = problem.neurons[index], problem.space_of(index)
    members = problem.members([index])
    data, unit = take(members.data, 0), members.unit[0]
    starts = problem.starts(members, options.starts, options.seed)[0]
    max_steps = options.max_steps or getattr(problem.model, "fit_steps", STEPS)
    rule = _update_rule(problem.model, options)
    # Scoring takes the seeds from this one up, then the differences, and then the steps. Neurons
    # have their own, or one error of the simulation would pass for a trait of the population.
    own = zlib.crc32(f"{neuron.name}/{neuron.group}".encode())
    first_seed = int(np.random.default_rng([options.seed, own]).integers(2**31))

    def run(function: Callable[..., Any], point: Point, seed: int) -> Any:
        model = problem.objective.model.with_seed(first_seed + seed)

        def on_device(share: Model) -> Any:
            objective = replace(problem.objective, model=share)
            return function(*cast((objective, point, data), options.precision))

        return mean_over_trials(on_device, model, options.precision)

    def descend_from(start: int) -> Descent:
        def evaluate(point: Point, step: int) -> Evaluation:
            progress("Surrogate-gradient steps", start * max_steps + step, len(starts) * max_steps)
            seed = seeds + DIFFERENCE_SEEDS + step
            predicted, jacobian = map(jnp.asarray, run(_linearize, point, seed))
            observed = cast(data[1], options.precision)
            return jax.device_get(problem.objective.score(predicted, jacobian, observed))

        limits = (space.lower, space.upper)
        return descend_noisily(evaluate, starts[start], limits, unit, rule, max_steps)

    def loss_of(predicted: Array) -> float:
        loss = float(np.sum(problem.noise.deviance(predicted, data[1])))
        return loss if np.isfinite(loss) else np.inf

    def score(point: Point) -> Score:
        rates = np.array([run(_predict, point, seed) for seed in range(seeds)], float)
        own, losses = rates[:, : len(neuron)], np.array([loss_of(rate) for rate in rates])
        return Score(loss_of(rates.mean(0)), own.mean(0), own, losses)

    def simulate(point: Point, seed: int) -> PerCondition:
        return np.asarray(run(_predict, point, seed), float)[: len(neuron)]

    def linearize(point: Point, seed: int) -> tuple[PerCondition, Jacobian]:
        rates, slopes = (np.asarray(x, float)[: len(neuron)] for x in run(_linearize, point, seed))
        return rates, slopes

    def for_differences(point: Point, seed: int) -> PerCondition:
        progress("Finite differences", seed, DIFFERENCE_SEEDS)
        return simulate(point, seeds + seed)

    descents = [descend_from(start) for start in range(len(starts))]
    progress("Surrogate-gradient steps", len(starts) * max_steps, len(starts) * max_steps)
    ends = [End(each, _corrected(problem, index, each, for_differences, unit)) for each in descents]
    progress("Finite differences", DIFFERENCE_SEEDS, DIFFERENCE_SEEDS)
    points, scored = [starts[0], *(end.point for end in ends)], []
    for point in points:
        progress("Scoring on fresh seeds", len(scored), len(points))
        scored.append(score(point))
    progress("Scoring on fresh seeds", len(points), len(points))
    return summarize_network(
        problem,
        index,
        options,
        ends,
        scored[1:],
        scored[0],
        Simulator(simulate, linearize) if test else None,
    )


def _corrected(
    problem: ProblemSpec,
    index: int,
    descent: Descent,
    simulate: Simulate,
    unit: Point,
) -> Corrected | str:
    """The estimate and its error by finite differences, or why they cannot be had."""
    neuron, space = problem.neurons[index], problem.space_of(index)
    if descent.status != "converged" or descent.recent is None:
        return "not converged"
    if problem.table.is_time_course:
        return "time course"
    acting, (points, predicted, jacobian) = ~np.array(descent.flat), descent.recent
    recent = Simulations(
        points[:, acting], predicted[:, : len(neuron)], jacobian[: len(neuron), acting]
    )
    noise = scatter_of(problem, index, recent.predicted.mean(0))
    if noise.dof <= 0:
        return NO_NOISE

    def simulate_acting(values: Point, seed: int) -> PerCondition:
        point = descent.point.copy()
        point[acting] = values
        return simulate(point, seed)

    def loss_derivative(rates: PerCondition) -> PerCondition:
        score = _score_responses(problem.noise, rates, problem.noise.observe(neuron))
        return np.asarray(score.derivative, float)

    point, limits = descent.point[acting], (space.lower[acting], space.upper[acting])
    slopes = central_differences(simulate_acting, point, recent, noise, limits, unit[acting])
    found = correct(point, recent, slopes, noise, loss_derivative, limits, unit[acting])
    return found if isinstance(found, str) else among_all(found, acting, descent.point, unit)
