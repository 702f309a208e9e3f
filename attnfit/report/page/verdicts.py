"""What a result says, in plain words."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from attnfit.inference.records import Estimate, Fitted, NeuronFit
from attnfit.report.fit_report import interval_kind, pooling_advice
from attnfit.report.spread import is_bounded
from attnfit.report.tables import group_name, grouped, number
from attnfit.sensitivity.analyses import Local, Sensitivity, Sobol, Sweep

if TYPE_CHECKING:
    from attnfit.inference.comparison import Ranking
    from attnfit.inference.population.joint import JointFit


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _misfits(fit: NeuronFit) -> bool:
    return any(notice.startswith("The misfit") for notice in fit.notices)


def _determined(estimates: Mapping[str, Estimate]) -> str:
    free = {name: e.ci95 or (None, None) for name, e in estimates.items() if e.free}
    both, one, neither = ([n for n, ci in free.items() if ci.count(None) == k] for k in range(3))
    sentences = [f"The data determine {listed(both) or 'no parameter'}."]
    sentences += [f"They bound {listed(one)} on one side only."] * bool(one)
    unquotable = "its value" if len(neither) == 1 else "their values"
    sentences += [f"They leave {listed(neither)} open: do not quote {unquotable}."] * bool(neither)
    return " ".join(sentences)


def of_neuron(result: Fitted) -> list[str]:
    verdict = []
    for fit in result.fits:
        lead = "The" if fit.group is None else f"For {group_name(result, fit.group)}, the"
        if not fit.converged:
            status = fit.status.replace("_", " ")
            verdict.append(f"{lead} fit failed ({status}), so its values are not a result.")
            continue
        quality = f"{lead} fit converged"
        if fit.r2 is not None and fit.r2 < 0:
            quality += ", but describes the responses worse than a constant does"
        elif fit.n_points <= len(result.problem.space):
            quality += ", but has a parameter for every condition, so it does not test the model"
        elif fit.r2 is not None:
            quality += (
                f", and explains {fit.r2:.1%} of the variance of {fit.n_points} mean responses"
            )
        misfit = " It misses them by more than their noise explains." * _misfits(fit)
        verdict.append(f"{quality}.{misfit}")
        if interval_kind(result) == "none":
            verdict.append("A spiking network's fit has no intervals.")
        else:
            verdict.append(_determined(fit.parameters))
    return verdict


def of_population(result: Fitted) -> list[str]:
    good, noun = [f for f in result.fits if f.converged], "fits" if grouped(result) else "neurons"
    verdict = [f"{len(good)} of {len(result.fits)} {noun} converged."]
    if r2 := [fit.r2 for fit in good if fit.r2 is not None]:
        verdict[0] += f" Their median R² is {np.median(r2):.2f}."
    if misfits := sum(map(_misfits, good)):
        verdict[0] += f" The model misses {misfits} by more than their noise explains."
    if good and interval_kind(result) not in ("none", "pooled", "posterior"):
        names = result.problem.space.names
        share = {n: np.mean([is_bounded(fit.parameters[n].ci95) for fit in good]) for n in names}
        most, few = [n for n in names if share[n] > 0.5], [n for n in names if share[n] <= 0.5]
        verdict.append(f"In most of them the data determine {listed(most) or 'no parameter'}.")
        verdict[-1] += f" In half or more they do not determine {listed(few)}." * bool(few)
    return verdict + pooling_advice(result)


def of_joint(result: "JointFit") -> list[str]:
    if result.status != "converged":
        status = result.status.replace("_", " ")
        return [f"The joint fit failed ({status}), so its values are not a result."]
    shared = listed(list(result.shared))
    verdict = [f"The joint fit converged, with {shared} shared.", _determined(result.shared)]
    joint, separate = result.joint["aicc"], result.separate["aicc"]
    if joint is not None and separate is not None:
        better = "Sharing is better than" if joint < separate else "Sharing is worse than"
        better = "Sharing ties with" if abs(joint - separate) < 2 else better
        verdict.append(f"{better} fitting separately: AICc {joint:.1f} against {separate:.1f}.")
    return verdict


def of_comparison(comparison: "Ranking") -> list[str]:
    verdict = []
    for dataset in dict.fromkeys(standing.dataset for standing in comparison.ranking):
        own = [standing for standing in comparison.ranking if standing.dataset == dataset]
        best, ties = ([s.model for s in own if s.verdict == word] for word in ("best", "tie"))
        if not best:
            verdict.append(f"On {dataset}, no model could be ranked.")
        elif ties:
            rivals = f"but the data cannot tell it from {listed(ties)}"
            verdict.append(f"On {dataset}, {best[0]} has the lowest AICc, {rivals}.")
        else:
            verdict.append(
                f"On {dataset}, {best[0]} has the lowest AICc, and no other ties with it."
            )
    return verdict


def of_sensitivity(result: Sensitivity) -> list[str]:
    study = result.study
    output = f"the {study.output_label}"
    verdict = [f"{result.failed:,} of {result.evaluations:,} evaluations failed."] * bool(
        result.failed
    )
    if result.failed == result.evaluations:
        return verdict
    if isinstance(result, Sweep):
        low, high = (number(f(result.values), 3) for f in (np.nanmin, np.nanmax))
        return [
            f"Over this range of {listed(study.names)}, {output} runs from {low} to {high}.",
            *verdict,
        ]
    if isinstance(result, Sobol):
        effects = {name: each["total"] for name, each in result.indices.items()}
    else:
        assert isinstance(result, Local)
        effects = dict(zip(study.names, result.elasticities[-1], strict=True))
    effects = {name: value for name, value in effects.items() if np.isfinite(value) and value}
    if not effects:
        return [f"No parameter has a measurable effect on {output}.", *verdict]
    top = max(effects, key=lambda name: abs(effects[name]))
    if isinstance(result, Sobol):
        how = f"with its interactions, it accounts for {effects[top]:.0%} of the variance"
    else:
        how = f"raising it by 1% changes that by {effects[top]:+.2g}%"
    return [f"{top} matters most for {output}: {how}.", *verdict]
