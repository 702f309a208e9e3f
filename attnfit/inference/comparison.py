"""Comparing models on the same data: information criteria, cross-validation and the evidence."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from attnfit.compute.devices import chunk_factor, using_device
from attnfit.compute.work import Chunk, Compute
from attnfit.data.read import read_table
from attnfit.errors import InputError, unknown
from attnfit.inference.comparison_candidates import (
    Posed,
    Question,
    candidates_for,
    pose,
    posing_notices,
)
from attnfit.inference.comparison_formulas import cells_by_neuron, score_cells
from attnfit.inference.comparison_networks import (
    describe_network,
    require_rankable,
    score_network,
)
from attnfit.inference.comparison_records import Answer, Ranking, Row, Standing
from attnfit.inference.comparison_scores import score_neurons, share_the_noise, weigh_evidence
from attnfit.inference.comparison_verdicts import EFFECTS, MIXED, Scored, judge
from attnfit.inference.methods import RateMethod, fit_options, method_for, usual_descents
from attnfit.inference.problem.notices import unexpressed
from attnfit.inference.problem.options import FitOptions
from attnfit.inference.problem.prior import Prior, parse_prior, priors_for
from attnfit.inference.problem.specification import ProblemSpec
from attnfit.inference.search.host_loop import MOST_DESCENTS, USUAL_STARTS
from attnfit.inference.uncertainty.mechanisms import is_attention
from attnfit.models.kit.base import Model
from attnfit.models.registry import ModelLike
from attnfit.notices import Notice
from attnfit.progress import Progress

MOST_FOLDS = 100
EVIDENCE = ("laplace", "sampled", "none")
MOST_SMALL_BATCHES = 16

Spans = list[tuple[int, int]]
Scores = dict[ProblemSpec, list[Row]]


def rank_models(
    data: Any,
    models: Sequence[ModelLike] | None,
    question: Question,
    compute: Compute,
    progress: Progress,
    *,
    folds: int,
    evidence: str,
    **how: Any,
) -> Ranking:
    """The work of `compare`. `how` holds `starts` and other fields of `FitOptions`."""
    if not (folds == 0 or 2 <= folds <= MOST_FOLDS):
        raise InputError(f"--folds {folds}: use 2 to {MOST_FOLDS}, or 0 for no cross-validation.")
    if evidence not in EVIDENCE:
        raise unknown("kind of evidence", evidence, EVIDENCE)
    tables = [read_table(d) for d in (data if isinstance(data, list | tuple) else [data])]
    candidates = candidates_for(models, question)
    names = [table.name for table in tables]
    names = [f"{n} ({i + 1})" if names.count(n) > 1 else n for i, n in enumerate(names)]
    device = compute.device if compute.client is None else "auto"
    with using_device(device):
        posed = {n: pose(table, candidates, folds) for n, table in zip(names, tables, strict=True)}
    fitted = {
        name: {label: p for label, p in own.items() if isinstance(p, ProblemSpec)}
        for name, own in posed.items()
    }
    notices = [notice for name, own in posed.items() for notice in posing_notices(name, own)]
    problems = [problem for own in fitted.values() for problem in own.values()]
    require_rankable(problems)
    options = fit_options(min(problems, key=lambda p: p.model.stochastic), **how)
    if coupled := [problem for problem in problems if problem.is_coupled]:
        if options.prior or evidence == "sampled":
            raise InputError("Formulas have no evidence. Leave out --prior and --evidence sampled.")
        evidence = "none"
    priors = _priors(problems, options.prior or {}, evidence)
    twins = {p: twin for own in fitted.values() for p, twin in _twins(own).items()}
    tested = [own[MIXED] for own in fitted.values() if MIXED in own]

    def run(
        stage: str, spans_of: Callable[[ProblemSpec], Spans], chunk: Callable[..., Chunk]
    ) -> Scores:
        distinct = [p for p in problems if twins[p] is p and p not in coupled]
        spans = [(problem, *span) for problem in distinct for span in spans_of(problem)]
        chunks = [(last - first, partial(chunk, p, first, last)) for p, first, last in spans]
        inputs = [problem.identity for problem in problems], options, folds, evidence
        results: Scores = {problem: [] for problem in problems}
        done = compute.run(stage, inputs, chunks, progress)
        for (problem, *_), rows in zip(spans, done, strict=True):
            results[problem] += rows
        return {problem: [dict(row) for row in results[twins[problem]]] for problem in problems}

    def fitting(problem: ProblemSpec, first: int, last: int) -> Chunk:
        if problem.model.stochastic:
            return partial(score_network, problem.part(first, last), options)
        return partial(score_neurons, problem.part(first, last), options, folds, problem in tested)

    def weighing(problem: ProblemSpec, first: int, last: int) -> Chunk:
        own = scored[problem][first:last], priors[problem], options, evidence == "sampled"
        return partial(weigh_evidence, problem.part(first, last), *own)

    scored = run("Fitting models", partial(_chunks, options, folds), fitting)
    for problem in coupled:
        scored[problem] = score_cells(problem, options, folds, compute, progress)
    for own in fitted.values():
        first = next(iter(own.values()))
        cells = cells_by_neuron(first) if coupled else [[i] for i in range(len(first.neurons))]
        notices += share_the_noise({p: scored[p] for p in own.values()}, cells)
    if evidence != "none":
        descents = 10**9 if evidence == "sampled" else 8  # a sampler takes one neuron at a time
        weighed = run("Weighing the evidence", lambda p: RateMethod().spans(p, descents), weighing)
        scored = {p: list(map(dict.__or__, scored[p], weighed[p])) for p in problems}

    ranking, answers = [], {}
    for name, own in posed.items():
        with using_device(device):
            standings, answers[name] = _rank(name, own, scored, options.seed)
        ranking += standings
        notices += _warnings(name, answers[name])
    neurons = [
        {"dataset": name, "model": label}
        | {key: value for key, value in row.items() if not isinstance(value, list | dict)}
        for name, own in fitted.items()
        for label, problem in own.items()
        for row in scored[problem]
    ]
    noises = {name: next(iter(own.values())).noise.name for name, own in fitted.items()}
    notices = list(dict.fromkeys(notices))
    return Ranking(ranking, neurons, folds, options, notices, evidence, noises, answers)


def _chunks(options: FitOptions, folds: int, problem: ProblemSpec) -> Spans:
    """The runs of neurons that are fitted in one batch.

    Compiling a loop for each model would cost a modest population more than all its fits. So its
    batches stay small enough to be stepped from the host.
    """
    spans = method_for(problem.model).spans(problem, usual_descents(options) * (folds + 1))
    if problem.model.stochastic:
        return spans
    starts = USUAL_STARTS if options.stop_early else max(options.starts, USUAL_STARTS)
    size, total = MOST_DESCENTS // (starts * (folds + 1)), len(problem.neurons)
    is_light = problem.objective.draft() is None and not problem.table.is_time_course
    if not (
        is_light
        and chunk_factor() == 1
        and size < spans[0][1]
        and total <= MOST_SMALL_BATCHES * size
    ):
        return spans
    return [(first, min(first + size, total)) for first in range(0, total, size)]


def _twins(problems: Mapping[str, ProblemSpec]) -> dict[ProblemSpec, ProblemSpec]:
    """For each problem, the first that is the same.

    Where nothing is attended, the descriptive models are one model, and one fit serves them all.
    """
    twins, plain = {}, []
    for problem in problems.values():
        model, twins[problem] = problem.model, problem
        acting = problem.conditions.attended
        if model.label() == "feature-similarity":
            acting = problem.conditions.feature_attention
        if (
            model.is_built_in()
            and model.label() in EFFECTS
            and not (np.any(acting) or problem.is_coupled)
        ):
            values = model.values()
            shared = {n: values[n] for n in values if n not in _own_parameters(model)}
            plain.append((key := (problem.space, shared), problem))
            twins[problem] = next(first for other, first in plain if other == key)
    return twins


def _own_parameters(model: Model) -> set[str]:
    """Those of a descriptive model's attention."""
    return {name for name, declared in model.parameters().items() if is_attention(declared)}


def _priors(
    problems: Sequence[ProblemSpec], given: Mapping[str, str], evidence: str
) -> dict[ProblemSpec, dict[str, Prior]]:
    """A prior serves every model in which its parameter is free."""
    priors: dict[ProblemSpec, dict[str, Prior]] = {problem: {} for problem in problems}
    if given and evidence == "none":
        raise InputError("A prior acts only on the evidence. Leave out --evidence none.")
    for spelling, text in given.items():
        prior, used = parse_prior(spelling, text), False
        for problem in problems:
            with contextlib.suppress(InputError):
                if (name := problem.model.resolve(spelling)) in problem.space.names:
                    priors[problem][name], used = prior, True
        if not used:
            raise InputError(f"{spelling} has a prior, but is free in no model. Leave it out.")
    for problem, own in priors.items():
        if own and (some := [i for i, n in enumerate(problem.neurons) if not problem.obstacle(n)]):
            priors_for(problem, problem.members(some), own)  # refuses a prior outside the bounds
    return priors


def _rank(dataset: str, posed: Posed, scored: Scores, seed: int) -> tuple[list[Standing], Answer]:
    standings, models = [], {}
    for label, problem in posed.items():
        standings.append(standing := Standing(dataset, label))
        if isinstance(problem, str):
            standing.note = problem
            continue
        standing.n_free = len(problem.space)
        standing.cannot_express = unexpressed(problem.model, problem.table, problem.aspects)
        if any(row.get("aicc") is not None for row in scored[problem]):
            models[label] = Scored(standing, problem, scored[problem])
            if problem.model.stochastic:
                rows = [row for row in scored[problem] if row.get("aicc") is not None]
                standing.simulation_se, standing.note = describe_network(rows)
        else:
            standing.note = f"no fit ({scored[problem][0]['status']})"
    answer = judge(models, seed)
    standings.sort(key=lambda s: (s.verdict != "best", np.inf if s.aicc is None else s.aicc))
    return standings, answer


def _warnings(dataset: str, answer: Answer) -> list[Notice]:
    notices = []
    if answer.fits is False:
        message = f"No model fits {dataset}, so the best one is only the least wrong."
        notices.append(Notice("no_model_fits", message))
    if answer.predicts is False:
        message = f"No model predicts the held-out conditions of {dataset} better than their mean."
        notices.append(Notice("no_model_predicts", message))
    return notices
