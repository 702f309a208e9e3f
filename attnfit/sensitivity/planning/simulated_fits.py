"""Fits of responses that are simulated for a plan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from attnfit.compute.trees import take
from attnfit.errors import InputError
from attnfit.inference.problem.specification import ProblemSpec
from attnfit.inference.search.descent import Status
from attnfit.inference.search.multistart import evaluate_at
from attnfit.inference.search.schedule import run_jobs
from attnfit.models.kit.base import Model
from attnfit.models.kit.readout import readout_name
from attnfit.sensitivity.planning.allocation import Trials
from attnfit.sensitivity.planning.candidates import Candidates
from attnfit.sensitivity.planning.scenarios import Responses, Scenarios

MANY = 1e6
"""So many choices have no noise to speak of."""
EXPERIMENTS, STEPS, TOLERANCE = 200, 25, 2e-4


def simulated_problem(
    model: Model,
    free: Sequence[str] | None,
    candidates: Candidates,
    means: Responses,
    variance: Responses,
) -> tuple[ProblemSpec, Responses]:
    """A problem with a neuron for each row of `means`, and one trial's weight in its loss."""
    table = candidates.table
    if candidates.conditions.time is None:
        table = table.select(candidates.rows)
    elif not table.is_time_course:
        raise InputError("To tell time courses apart, give the candidates a time column.")
    frame = table.frame.loc[:, [*table.condition_columns, *candidates.columns]]
    is_choice = readout_name(model) is not None
    frames = [
        frame.assign(neuron=str(i), n_yes=np.round(MANY * mean), n_trials=MANY)
        if is_choice
        else frame.assign(neuron=str(i), rate=mean, sem=np.sqrt(variance[i]))
        for i, mean in enumerate(means)
    ]
    simulated = replace(table, frame=pd.concat(frames, ignore_index=True), provenance={})
    problem = ProblemSpec(model, simulated, free, noise=None if is_choice else "gaussian")
    # The loss of choices is the binomial deviance, which has their variance in it.
    return problem, np.ones_like(variance) if is_choice else 1 / variance


def simulated_errors(
    scenarios: Scenarios,
    candidates: Candidates,
    rate: Responses,
    variance: Responses,
    trials: Trials,
    rng: np.random.Generator,
) -> Float[np.ndarray, " free"]:
    """The RMS errors of fits to experiments at the best guess, in the search's coordinates.

    Unlike the Fisher information, these show the few fits that a curved trade-off takes far off.
    They are NaN if over a tenth of the fits fail.
    """
    space, truth, used = scenarios.space, scenarios.points[0], np.flatnonzero(trials)
    problem, weight = simulated_problem(
        scenarios.model, space.names, candidates, rate[:1], variance[:1]
    )
    draft = problem.objective.draft()
    objective, precision = (problem.objective, "float64") if draft is None else (draft, "float32")
    one = problem.members([0])
    one = one._replace(
        data=take(one.data, (slice(None), used)), lower=space.lower[None], upper=space.upper[None]
    )
    # An approximate model is fitted to its own responses, so that only the noise moves it.
    means = evaluate_at(objective, one, truth[None], precision).predicted
    noise = rng.normal(size=(EXPERIMENTS, len(used))) * np.sqrt(variance[0] / trials.clip(1))[used]
    members = take(one, np.zeros(EXPERIMENTS, int))
    members.data[1].rate[:] = np.clip(means + noise, *problem.noise.limits)
    members.data[1].weight[:] = (trials * weight)[:, used]
    each, starts = np.arange(EXPERIMENTS), np.tile(truth, (EXPERIMENTS, 1))
    ended = run_jobs(
        objective, precision, members, each, starts, np.full(EXPERIMENTS, STEPS), TOLERANCE
    )
    solved = ~np.isin(ended.status, (Status.NOT_FINITE, Status.STUCK))
    if solved.mean() < 0.9:
        return np.full(len(space), np.nan)
    return np.sqrt(np.mean((ended.point[solved] - truth) ** 2, 0))
