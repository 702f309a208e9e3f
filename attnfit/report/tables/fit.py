"""A fit's report for the terminal, which its page shows too."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from attnfit.inference.methods import method_for
from attnfit.inference.records import Fitted, NeuronFit
from attnfit.inference.uncertainty.profile import FROM_PROFILE
from attnfit.report.tables import spread
from attnfit.report.tables.effects import population_report
from attnfit.report.tables.mechanisms import fit_answer, mechanism_report
from attnfit.report.tables.posterior import posterior_report
from attnfit.report.tables.published import published_sentences
from attnfit.report.tables.terminal import (
    Row,
    acting_parameters,
    estimate_rows,
    grid,
    group_name,
    grouped,
    limits_text,
    loss_name,
    number,
    title,
)

MOST_LISTED, WORST_LISTED, MOST_GROUPS = 12, 5, 4
FEWEST_TO_POOL, OPEN_SHARE = 8, 1 / 3
INTERVAL_NAMES = {"curvature": "Wald", "differences": "Wald", "pooled": "hierarchical"}


def is_one_neuron(result: Fitted) -> bool:
    return len(result.fits) <= MOST_GROUPS and len({fit.neuron for fit in result.fits}) == 1


def result_report(result: Fitted) -> Group:
    if is_one_neuron(result):
        parts = [part for i in range(len(result.fits)) for part in neuron_report(result, i)]
    else:
        heading = Text(f"{title(result)}: {status_counts(result.fits)}", style="bold")
        parts = [heading, *_listing(result)]
    answer = [Text(sentence) for sentence in fit_answer(result)]
    return Group(*answer, *parts, *overall_report(result))


def overall_report(result: Fitted) -> list[RenderableType]:
    """What follows the single fits: the population, the groups' differences and what was fixed."""
    parts: list[RenderableType] = []
    if not result.pooling and not is_one_neuron(result):
        parts += population_summary(result)
    parts += mechanism_report(result)
    parts += population_report(result)
    return [*parts, Text(fixed_text(result), style="dim")]


def status_counts(fits: Sequence[NeuronFit]) -> str:
    counts = Counter(fit.status for fit in fits)
    return ", ".join(f"{count} {status}" for status, count in counts.most_common())


def fixed_text(result: Fitted) -> str:
    model, free = result.problem.model, result.problem.space.names

    def value(name: str) -> str:
        values = {fit.parameters[name].value for fit in result.fits if name in fit.parameters}
        return "each neuron's own" if len(values) > 1 else number(next(iter(values), own[name]))

    own = model.values()
    values = [
        f"{name}={value(name)}" for name in acting_parameters(result.problem) if name not in free
    ]
    values += [f"{name}={getattr(model, name)}" for name in model.settings()]
    return f"Fixed: {', '.join(values) or 'nothing'}"


def interval_kind(result: Fitted) -> str:
    if not method_for(result.problem.model).exact:
        return "differences" if any(fit.covariance for fit in result.fits) else "none"
    return "pooled" if result.options.pooled else result.options.intervals


def measure_rows(fit: NeuronFit) -> list[Row]:
    """The fitted curves' measures, and the identifiable combinations of unbounded parameters."""
    rows: list[Row] = [
        [name.replace("_", " "), q["value"], limits_text(q.get("ci95")), q.get("note", "")]
        for name, q in fit.quantities.items()
    ]
    note = "determined, though its factors are not"
    return rows + [
        [c["formula"], c["value"], limits_text(c["ci95"]), note] for c in fit.combinations
    ]


def score_lines(result: Fitted, index: int) -> list[str]:
    fit = result.fits[index]
    if fit.loss is None:
        return ["There is no fit."]
    scores = [
        f"R² {number(fit.r2)}",
        f"{loss_name(result.problem, index)} {number(max(fit.loss, 0))}",
    ]
    scores += [f"AICc {number(fit.aicc)}"]
    scores += (
        []
        if fit.log_evidence is None or fit.posterior
        else [f"log evidence {fit.log_evidence:.1f}"]
    )
    scores += [f"{fit.n_points} points, {len(result.problem.space)} free parameters"]
    lines = ["   ".join(scores)]
    if len(fit.start_losses) > 1:
        lines.append(
            f"{fit.starts_agreeing} of {len(fit.start_losses)} starts agree on this optimum"
        )
    if about := (fit.noise or {}).get("about"):
        lines.append(f"Noise: {about}")
    return lines + published_sentences(fit)


def neuron_header(result: Fitted) -> list[str]:
    kind = interval_kind(result)
    name = INTERVAL_NAMES.get(kind, kind)
    if any(FROM_PROFILE in e.note for fit in result.fits for e in fit.parameters.values()):
        name += " or profile"
    return ["Parameter", "Value", f"95% ({name})", "Note"]


def neuron_rows(result: Fitted, fit: NeuronFit) -> list[Row]:
    rows, measures = estimate_rows(result.problem.model, fit.parameters), measure_rows(fit)
    return rows + [["", "", "", ""]] * bool(measures) + measures


def neuron_report(result: Fitted, index: int) -> list[RenderableType]:
    fit = result.fits[index]
    return [
        Text(f"{title(result, fit)}: {fit.status}", style="bold"),
        grid(neuron_header(result), neuron_rows(result, fit)),
        *([posterior_report(fit)] if fit.posterior else []),
        *map(Text, score_lines(result, index)),
    ]


def _listing(result: Fitted) -> list[RenderableType]:
    """Every fit if they are few, and otherwise those that most need a look."""
    fits, header = result.fits, "Neuron"
    if len(fits) > MOST_LISTED:
        worst = sorted(fits, key=lambda f: (f.converged, -np.inf if f.r2 is None else f.r2))
        fits, header = worst[:WORST_LISTED], f"Worst {WORST_LISTED} of {len(fits)}"
    rows = ([f.label, f.status, f.r2, f.aicc, f.starts_agreeing] for f in fits)
    return [grid([header, "Status", "R²", "AICc", "Starts agreeing"], rows)]


def population_summary(result: Fitted) -> list[RenderableType]:
    """The medians over the converged fits, for each group if there are few."""
    groups = spread.converged_by_group(result)
    good = [fit for fits in groups.values() for fit in fits]
    if len(groups) > MOST_GROUPS:
        groups = {None: good}
    summaries = {group: _summary(result, fits) for group, fits in groups.items()}
    header = f"Converged {'fits' if grouped(result) else 'neurons'}"
    parts: list[RenderableType] = []
    if len(groups) == 1:
        rows = ([name, *cells] for own in summaries.values() for name, cells in own.items())
        parts.append(grid([header, "Median", "Quartiles", "Bounded in"], rows))
    elif groups:
        names = dict.fromkeys(name for own in summaries.values() for name in own)
        rows = ([n, *(_in_one_cell(own.get(n)) for own in summaries.values())] for n in names)
        parts.append(grid(["Median (quartiles)", *(group_name(result, g) for g in groups)], rows))
    if names := dict.fromkeys(fit.noise["name"] for fit in good if fit.noise):
        parts.append(Text(f"Noise: {', '.join(names)}. Each fit's values are in parameters.csv."))
    return parts + [Text(advice) for advice in pooling_advice(result)]


def _summary(result: Fitted, fits: Sequence[NeuronFit]) -> dict[str, tuple[float, str, str]]:
    """For each value: its median, its quartiles, and how many of the fits bound it."""
    summary = {}
    if r2 := [fit.r2 for fit in fits if fit.r2 is not None]:
        low, median, high = np.percentile(r2, [25, 50, 75]).tolist()
        summary["R²"] = median, limits_text((low, high)), ""
    for each in [*spread.parameter_spreads(result.problem, fits), *spread.quantity_spreads(fits)]:
        low, median, high = each.quartiles()
        name = each.name + " (°, as angles)" * (each.turn is not None)
        summary[name] = (
            median,
            limits_text((low, high)),
            f"{each.bounded.sum()} of {len(each.values)}",
        )
    return summary


def _in_one_cell(summary: tuple[float, str, str] | None) -> str:
    return "–" if summary is None else f"{number(summary[0], 3)} ({summary[1]})"


def pooling_advice(result: Fitted) -> list[str]:
    good = [fit for fit in result.fits if fit.converged]
    names, plain = (
        result.problem.space.names,
        interval_kind(result) not in ("none", "differences", "pooled"),
    )
    open_fits = sum(not all(spread.is_bounded(f.parameters[n].ci95) for n in names) for f in good)
    enough = len({fit.neuron for fit in good}) >= FEWEST_TO_POOL
    if not (plain and enough and not result.shared and open_fits > OPEN_SHARE * len(good)):
        return []
    return [
        f"{open_fits} of {len(good)} fits leave a parameter unbounded, so medians of separate "
        "fits can mislead. --pooled fits a hierarchical model, which shares what they do know."
    ]
