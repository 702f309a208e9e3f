"""Comparing models on the same data: information criteria and cross-validation."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtrit

from attnfit.compute.precision import computing_in
from attnfit.compute.trees import take
from attnfit.compute.work import Compute
from attnfit.data.neurons import Neuron, split_neurons
from attnfit.data.read import read_table
from attnfit.data.table import Table
from attnfit.errors import InputError
from attnfit.inference.fitting import check_own_model
from attnfit.inference.methods import RateMethod, method_for
from attnfit.inference.problem.notices import unexpressed
from attnfit.inference.problem.options import FitOptions
from attnfit.inference.problem.posed import Posed, TooFewPointsError
from attnfit.inference.search.descent import Status
from attnfit.inference.search.multistart import optimize
from attnfit.inference.uncertainty.fit_summary import r_squared, scores
from attnfit.models.registry import RATE_MODELS, ModelLike, load_model
from attnfit.progress import Progress

AICC_TIE = 2.0


@dataclass
class Standing:
    """One model on one dataset. Over neurons, criteria are sums and R² are means."""

    dataset: str
    model: str
    n_free: int | None = None
    aicc: float | None = None
    bic: float | None = None
    r2: float | None = None
    cv_r2: float | None = None
    delta_aicc: float | None = None
    """Above the model with the lowest AICc."""
    delta_aicc_se: float | None = None
    delta_cv_r2: float | None = None
    """From that same model; positive if this one predicts better."""
    delta_cv_r2_se: float | None = None
    verdict: str = "not ranked"
    """`best`, `tie`, `worse` or `not ranked`."""
    cannot_express: list[str] = field(default_factory=list)
    note: str = ""


@dataclass(frozen=True, eq=False)
class Ranking:
    ranking: list[Standing]
    """By dataset, lowest AICc first."""
    neurons: list[dict[str, Any]]
    """The scores of each dataset, model and neuron."""
    folds: int
    options: FitOptions
    notices: list[str]


def rank_models(
    data: Any,
    models: Sequence[ModelLike] | None,
    folds: int,
    starts: int | None,
    seed: int,
    noise: str | None,
    precision: str | None,
    compute: Compute,
    progress: Progress,
) -> Ranking:
    tables = [read_table(d) for d in (data if isinstance(data, list | tuple) else [data])]
    rivals = _rivals(list(RATE_MODELS) if models is None else models)
    if folds < 0 or folds == 1:
        raise InputError(f"--folds {folds}: use 2 or more, or 0 for no cross-validation.")
    names = [table.name for table in tables]
    names = [f"{n} ({i + 1})" if names.count(n) > 1 else n for i, n in enumerate(names)]
    posed = [_pose(table, rivals, noise, folds) for table in tables]
    problems = [p for each in posed for p in each.values() if isinstance(p, Posed)]
    notices = [n for problem in problems for n in [*problem.notices, *check_own_model(problem)]]
    notices = [notice for notice in dict.fromkeys(notices) if " cannot express " not in notice]
    if starts is None:
        starts = 16 if all(len(problem.neurons) == 1 for problem in problems) else 8
    options = FitOptions(starts, seed, precision=precision or "float64")

    def piece(problem: Posed, first: int, last: int) -> Any:
        return partial(_score_neurons, problem.part(first, last), options, folds)

    spans = [(p, *span) for p in problems for span in RateMethod().spans(p, starts * (folds + 1))]
    pieces = [(last - first, partial(piece, p, first, last)) for p, first, last in spans]
    inputs = [problem.identity for problem in problems], options, folds
    scored: dict[Posed, list[dict[str, Any]]] = {problem: [] for problem in problems}
    done = compute.run("Fitting models", inputs, pieces, progress)
    for (problem, *_), neurons in zip(spans, done, strict=True):
        scored[problem] += neurons
    ranking = [s for name, own in zip(names, posed, strict=True) for s in _rank(name, own, scored)]
    neurons = [
        {"dataset": name, "model": label}
        | {k: v for k, v in row.items() if not isinstance(v, list)}
        for name, own in zip(names, posed, strict=True)
        for label, problem in own.items()
        if isinstance(problem, Posed)
        for row in scored[problem]
    ]
    return Ranking(ranking, neurons, folds, options, notices)


def _rivals(models: Sequence[ModelLike]) -> dict[str, ModelLike]:
    rivals: dict[str, ModelLike] = {}
    for given in models:
        model = load_model(given)
        if not method_for(model).exact:
            raise InputError(
                f"{model.label()} is a spiking model, whose noisy fits cannot be ranked this way. "
                "Leave it out of --models, and run `attnfit fit` on it."
            )
        if model.label() in rivals:
            raise InputError(f"Two models are called {model.label()}. Name each once in --models.")
        rivals[model.label()] = given
    if not rivals:
        raise InputError("There is no model to compare. Name some, as in --models a,b.")
    return rivals


def _pose(
    table: Table, rivals: dict[str, ModelLike], noise: str | None, folds: int
) -> dict[str, Posed | str]:
    """Each model's problem, or why it has none. All see the same distinct conditions."""
    available = list(table.frame.columns)
    columns = [name for m in rivals.values() for name in load_model(m).columns_among(available)]
    columns = list(dict.fromkeys(columns))
    most = max(map(len, split_neurons(table, columns)))
    if most < folds:
        raise InputError(
            f"{table.name} has {most} distinct conditions, too few for {folds} folds. "
            "Use fewer with --folds, or --folds 0 for none."
        )
    posed: dict[str, Posed | str] = {}
    for label, model in rivals.items():
        try:
            posed[label] = problem = Posed(model, table, noise=noise, distinguish=columns)
        except TooFewPointsError:
            posed[label] = "more free parameters than points"
            continue
        known = all(map(problem.noise.knows_scale, problem.neurons))
        if max(map(problem.noise.sample_size, problem.neurons)) <= len(problem.space) + 2 - known:
            posed[label] = f"too few points for AICc with {len(problem.space)} free parameters"
    if not any(isinstance(problem, Posed) for problem in posed.values()):
        raise InputError(
            f"{table.name} has {most} distinct conditions, too few for the AICc of any of these "
            "models, which needs two more than the free parameters. Add conditions."
        )
    return posed


def fold_numbers(neuron: Neuron, folds: int, seed: int) -> Int[np.ndarray, " conditions"]:
    """The fold that holds out each condition. It depends on the neuron alone, not on the model."""
    rng = np.random.default_rng([seed, zlib.crc32(neuron.name.encode())])
    return rng.permutation(len(neuron)) % folds


def _score_neurons(
    problem: Posed, options: FitOptions, folds: int, progress: Progress
) -> list[dict[str, Any]]:
    """Each neuron's whole fit and its folds, as members of one search."""
    rows: list[dict[str, Any]] = [
        {"neuron": neuron.name, "status": problem.obstacle(neuron)} for neuron in problem.neurons
    ]
    fittable = [i for i, row in enumerate(rows) if row["status"] is None]
    if not fittable:
        return rows
    whole = problem.members(fittable)
    repeated = np.repeat(np.arange(len(fittable)), folds + 1)
    members, held_out = take(whole, repeated), []
    for row, index in enumerate(fittable if folds else ()):
        neuron = problem.neurons[index]
        held_out.append(
            (
                row * (folds + 1) + 1 + fold_numbers(neuron, folds, options.seed),
                np.arange(len(neuron)),
            )
        )
        members.data[1].weight[held_out[row]] = 0
    # No fold starts from the whole fit's optimum, which has seen the held-out points.
    starts = problem.starts(whole, options.starts, options.seed)[repeated]
    found = optimize(problem.objective, members, starts, options, progress).best
    for row, index in enumerate(fittable):
        neuron, first = problem.neurons[index], row * (folds + 1)
        rows[index]["status"] = str(Status(int(found.status[first])))
        if not np.isfinite(loss := float(found.best.loss[first])):
            continue
        predicted = found.best.predicted[first, : len(neuron)]
        score = scores(problem, neuron, predicted, loss)
        with computing_in():
            misfit = np.asarray(problem.noise.deviance(predicted, problem.noise.observe(neuron)))
        if not problem.noise.knows_scale(neuron):  # −2 log likelihood at the fitted noise
            misfit = misfit * len(neuron) / max(loss, 1e-300)
        own = found.status[first : first + folds + 1]
        rows[index] |= {key: score[key] for key in ("r2", "aicc", "bic")}
        rows[index] |= {"misfit": misfit.tolist(), "cv_r2": None}
        rows[index]["unconverged"] = int((own != Status.CONVERGED).sum())
        enough = folds and len(neuron) + len(neuron) // -folds >= len(problem.space)
        if enough and score["r2"] is not None and (own != Status.NOT_FINITE).all():
            guessed = found.best.predicted[held_out[row]]
            rows[index]["cv_r2"] = r_squared(neuron.rate, guessed)
            rows[index]["cv_misfit"] = (
                (neuron.rate - guessed) ** 2 / (neuron.rate.var() * len(neuron))
            ).tolist()
    return rows


def _rank(
    dataset: str, posed: dict[str, Posed | str], scored: dict[Posed, list[dict[str, Any]]]
) -> list[Standing]:
    standings = {label: Standing(dataset, label) for label in posed}
    rows: dict[str, list[dict[str, Any]]] = {}
    for label, problem in posed.items():
        standing = standings[label]
        if isinstance(problem, str):
            standing.note = problem
            continue
        standing.n_free = len(problem.space)
        standing.cannot_express = unexpressed(problem.model, problem.table, problem.aspects)
        if any(row.get("aicc") is not None for row in scored[problem]):
            rows[label] = scored[problem]
        else:
            standing.note = f"no fit ({scored[problem][0]['status']})"
    # Sums compare only over the neurons that every model has scored.
    everyone = list(zip(*rows.values(), strict=True))
    common = [i for i, each in enumerate(everyone) if all(r.get("aicc") is not None for r in each)]
    rows = {label: [own[i] for i in common] for label, own in rows.items() if common}
    for label, own in rows.items():
        standing, notes = standings[label], []
        standing.aicc, standing.bic = (sum(row[key] for row in own) for key in ("aicc", "bic"))
        standing.r2, standing.cv_r2 = (_mean([row[key] for row in own]) for key in ("r2", "cv_r2"))
        if left_out := len(everyone) - len(common):
            notes.append(f"{left_out} of the neurons left out")
        if unconverged := sum(row["unconverged"] for row in own):
            notes.append(f"{unconverged} of its fits and folds did not converge")
        standing.note = "; ".join(notes)
    ordered = sorted(standings.values(), key=lambda s: np.inf if s.aicc is None else s.aicc)
    for standing in ordered[: len(rows)]:
        _judge(standing, rows[standing.model], rows[ordered[0].model])
    if rows:
        ordered[0].verdict = "best"
    return ordered


def _mean(values: list[float | None]) -> float | None:
    present = [value for value in values if value is not None]
    return float(np.mean(present)) if present else None


def _judge(standing: Standing, own: list[dict[str, Any]], best: list[dict[str, Any]]) -> None:
    """Differences are paired: over conditions for one neuron, over neurons for several."""
    pairs = list(zip(own, best, strict=True))
    excess = np.array([a["aicc"] - b["aicc"] for a, b in pairs])
    terms = np.subtract(own[0]["misfit"], best[0]["misfit"]) if len(pairs) == 1 else excess
    standing.delta_aicc = float(excess.sum())
    standing.delta_aicc_se, quantile = _error_of_sum(terms)
    worse = standing.delta_aicc > max(AICC_TIE, quantile * standing.delta_aicc_se)
    if crossed := [(a, b) for a, b in pairs if None not in (a["cv_r2"], b["cv_r2"])]:
        terms = np.array([(a["cv_r2"] - b["cv_r2"]) / len(crossed) for a, b in crossed])
        if len(crossed) == 1:
            terms = np.subtract(crossed[0][1]["cv_misfit"], crossed[0][0]["cv_misfit"])
        standing.delta_cv_r2 = float(terms.sum())
        standing.delta_cv_r2_se, quantile = _error_of_sum(terms)
        # Two fits of one curve differ by rounding alone, however consistently.
        worse |= -standing.delta_cv_r2 > max(1e-3, quantile * standing.delta_cv_r2_se)
    standing.verdict = "worse" if worse else "tie"


def _error_of_sum(terms: Float[np.ndarray, " terms"]) -> tuple[float, float]:
    """The standard error, and the t quantile for 95%."""
    return float(terms.std(ddof=1) * len(terms) ** 0.5), float(stdtrit(len(terms) - 1, 0.975))
