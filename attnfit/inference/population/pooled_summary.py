"""From a population's draws to the numbers that a user reads."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Float

from attnfit.compute.trees import take
from attnfit.inference.population.groups import Row, bracket_of, difference_row
from attnfit.inference.population.hierarchy import CONCENTRATION, Population
from attnfit.inference.population.sites import Roles, Site
from attnfit.inference.posterior.diagnostics import diagnose, verdict
from attnfit.inference.posterior.mode import Surface
from attnfit.inference.posterior.pieces import measured, narrowing_note, restated
from attnfit.inference.records import Estimate, Fitted, NeuronFit
from attnfit.inference.uncertainty.curvature import join_notes
from attnfit.inference.uncertainty.fit_summary import wrap_angles
from attnfit.inference.uncertainty.scatter import quantile_95

METHOD = "Laplace's approximation for each neuron, corrected for skew; HMC for the population"
EXPLANATIONS = {
    "not_settled": "The population was still moving after the last round, so its values cannot be "
    "trusted. Free fewer parameters, or hold a ridge with --prior.",
    "runs_disagree": "Independent chains disagree about the population, so its intervals cannot be "
    "trusted. Raise --draws, or free fewer parameters.",
    "few_effective_draws": "The population's draws are worth too few independent ones. Raise "
    "--draws.",
}
MOST_DIVERGENT = 0.05
OWN = "each neuron's own, not pooled"


def moments(draws: Population) -> tuple[Any, Any]:
    """The SDs and the correlations over the fits of one group."""
    total = draws.between + draws.within[..., None] ** 2 * np.eye(draws.within.shape[-1])
    spread = np.sqrt(np.diagonal(total, axis1=-2, axis2=-1))
    return spread, total / spread[..., None] / spread[..., None, :]


def diagnosis(draws: Population, divergent: float) -> dict[str, Any]:
    spread, correlation = moments(draws)
    centres = draws.centre.reshape(*spread.shape[:2], -1)
    pairs = correlation[..., *np.triu_indices(spread.shape[-1], 1)]
    rhat, effective = diagnose(np.concatenate([centres, spread, pairs], -1))
    status = "runs_disagree" if divergent > MOST_DIVERGENT else verdict(rhat, effective)
    found = {"status": status, "rhat": float(rhat.max()), "divergent": divergent}
    return found | {"effective_draws": float(effective.min())}


def pooled_result(
    plain: Fitted,
    indices: list[int],
    groups: list[Any],
    roles: Roles,
    site: Site,
    surface: Surface,
    draws: Population,
    diagnosed: dict[str, Any],
) -> Fitted:
    names, status = plain.problem.space.names, diagnosed["status"]
    fits = list(plain.fits)
    for first in range(0, len(indices), 1000):
        rows = np.arange(first, min(first + 1000, len(indices)))
        own = [indices[row] for row in rows]
        for index, fit in zip(own, _neurons(plain, own, rows, roles, site, surface), strict=True):
            fits[index] = replace(fit, status=status) if fit.converged else fit
    members = [fits[index] for index in indices]

    pooled, chart, rng = np.flatnonzero(roles.pooled), roles.chart, np.random.default_rng(0)
    spread, correlation = moments(draws)
    centres = roles.origin + roles.unit * draws.centre
    prior_sd = roles.centres.quantile((np.arange(500)[:, None] + 0.5) / 500).std(0)
    own_rates = {
        i: _described(site.mean[:, i], members, groups, spread.shape[:2], rng)
        for i, declared in enumerate(plain.problem.space.declared)
        if declared.scale == "rate" and not roles.pooled[i]
    }
    # An error in the pooled centres moves all of a group's own rates together.
    following = -(site.covariance @ site.information)[..., pooled]
    for g, group in enumerate(groups):
        slopes = following[[fit.group == group for fit in members]].mean(0)
        error = centres[..., g, :] - centres[..., g, :].mean((0, 1))
        for i, (centre, _) in own_rates.items():
            centre[..., g] += error @ slopes[i]
    population, differences, kept = {}, [], {}
    for i, name in enumerate(names):
        if roles.pooled[i]:
            k = int(np.searchsorted(pooled, i))
            centre, own_spread = centres[..., k], roles.unit[k] * spread[..., k]
            middle = centre.mean(-1)
            middle = take(roles.centres, k).encode(np.exp(middle) if chart.log[i] else middle)
            left = float(middle.std() / prior_sd[k])
            about = {"pooled": True, "width_left": left, "note": narrowing_note(left)}
            about["prior"] = str(roles.centres.described()[k])
        elif i in own_rates:
            centre, own_spread = own_rates[i]
            about = {"pooled": False, "note": OWN}
        else:
            continue
        remark = about["note"]
        if chart.relative[i]:  # shown for a neuron of its group's usual amplitude
            amplitude = own_rates[chart.amplitude][0]
            amplitude = np.exp(amplitude) if chart.log[chart.amplitude] else amplitude.clip(1e-300)
            centre = centre + np.log(amplitude) if chart.log[i] else centre * amplitude
            own_spread = own_spread * (1 if chart.log[i] else amplitude.mean(-1))
            remark = join_notes(remark, f"pooled as a share of {names[chart.amplitude]}")
            about |= {"relative_to": names[chart.amplitude], "note": remark}
        population[name] = _entry(centre, own_spread, bool(chart.log[i]), groups) | about
        differences += _differences(name, centre, bool(chart.log[i]), groups, remark)
        values = np.exp(centre) if chart.log[i] else centre
        kept[f"{name}_centre"] = values if len(groups) > 1 else values[..., 0]
        kept[f"{name}_spread"] = own_spread

    correlations = []
    for (a, first), (b, second) in combinations(enumerate(names[i] for i in pooled), 2):
        value, *limits = bracket_of(own := correlation[..., a, b])
        left = float(own.std() * (2 * CONCENTRATION + 1) ** 0.5)
        found = {"parameters": [first, second], "correlation": value, "ci95": limits}
        correlations.append(found | {"width_left": left, "note": narrowing_note(left)})
        kept[f"{first}_{second}_correlation"] = own

    notices = [*plain.notices, *filter(None, [EXPLANATIONS.get(status)])]
    if left_out := len(fits) - len(indices):
        notices.append(f"{left_out} of {len(fits)} fits have no likelihood, and are not pooled.")
    pooling = diagnosed | {"method": METHOD, "neurons": len({fit.neuron for fit in members})}
    pooling |= {"population": population, "correlations": correlations, "differences": differences}
    pooling["separate"] = {n: [fit.parameters[n].value for fit in plain.fits] for n in names}
    return replace(plain, fits=fits, notices=notices, pooling=pooling | {"draws": kept})


def _neurons(
    plain: Fitted, indices: list[int], rows: Any, roles: Roles, site: Site, surface: Surface
) -> list[NeuronFit]:
    """Each neuron at its mode, with the intervals of its Gaussian round the mean."""
    problem, site, space = plain.problem, take(site, rows), plain.problem.space
    points, slopes = surface.searched(rows, site.mode)
    covariances = slopes @ site.covariance @ slopes.mT
    members, chart = take(surface.likelihood.members, rows), roles.chart
    least, most = space.decode(members.lower), space.decode(members.upper)
    values = np.clip(space.decode(points), least, most)
    # Intervals are symmetric in the chart's logs, or else in the value itself.
    natural = chart.slopes(site.mode) / np.where(chart.log, chart.values(site.mode), 1)[..., None]
    spread = np.sqrt(np.diagonal(natural @ site.covariance @ natural.mT, axis1=1, axis2=2))
    shift = (natural @ (site.mean - site.mode)[..., None])[..., 0]
    shift = np.clip(shift, -1.5 * spread, 1.5 * spread)
    reach = quantile_95(surface.likelihood.dof[rows])[:, None] * spread
    low, high = (
        np.clip(
            np.where(chart.log, values * np.exp(d.clip(max=99) * chart.log), values + d),
            least,
            most,
        )
        for d in (shift - reach, shift + reach)
    )
    turn = wrap_angles(problem, points) - points
    shown = np.stack([values + turn, low + turn, high + turn], -1).tolist()
    # The share of a parameter's precision that is the neuron's own.
    share = np.diagonal(site.covariance @ site.information, axis1=1, axis2=2)
    estimates = []
    for row in range(len(indices)):
        own = {}
        for i, name in enumerate(space.names):
            value, *limits = shown[row][i]
            note = "mostly the population's" * bool(roles.pooled[i] and share[row, i] < 0.3)
            own[name] = Estimate(value, True, tuple(limits), note)
            if space.declared[i].scale == "angle" and reach[row, i] > problem.table.period / 4:
                own[name] = Estimate(value, True, (None, None), "not determined by the data")
        estimates.append(own)
    fits = [plain.fits[index] for index in indices]
    moved = restated(problem, indices, fits, estimates, covariances, plain.options.precision)
    moved = measured(problem, indices, moved, plain.options.precision)
    return [
        replace(fit, aicc=None, bic=None, status="converged" if settled else "step_limit")
        if solved
        else replace(before, status="not_finite")
        for fit, before, settled, solved in zip(moved, fits, site.settled, site.solved, strict=True)
    ]


def _described(
    values: Float[np.ndarray, " fits"],
    fits: list[NeuronFit],
    groups: list[Any],
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> tuple[Any, Any]:
    """Draws of the groups' means and of the SD, as Student would have them, for plain values."""
    neuron = np.unique([fit.neuron for fit in fits], return_inverse=True)[1]
    group = np.array([groups.index(fit.group) for fit in fits])
    sizes = np.bincount(group)
    means = np.bincount(group, values) / sizes
    residual, dof = values - means[group], min(neuron.max(), len(values) - len(groups))
    # Summing by neuron keeps a difference paired where a neuron is in several groups.
    by_neuron = np.zeros((neuron.max() + 1, len(groups)))
    by_neuron[neuron, group] = residual / np.sqrt(sizes * (sizes - 1))[group]
    doubt = np.sqrt(dof / rng.chisquare(dof, shape))
    error = rng.multivariate_normal(0 * means, by_neuron.T @ by_neuron, shape, check_valid="ignore")
    spread = np.sqrt(residual @ residual / (len(values) - len(groups)))
    return means + error * doubt[..., None], spread * doubt


def _entry(centre: Any, spread: Any, log: bool, groups: list[Any]) -> dict[str, Any]:
    def located(draws: Any) -> dict[str, Any]:
        value, *limits = bracket_of(np.exp(draws) if log else draws)
        return {"centre": value, "centre_ci95": limits}

    value, *limits = bracket_of(spread)
    entry = located(centre.mean(-1)) | {"spread": value, "spread_ci95": limits, "log": log}
    each = {group: located(centre[..., g]) for g, group in enumerate(groups) if group is not None}
    return entry | ({"groups": each} if each else {})


def _differences(name: str, centre: Any, log: bool, groups: list[Any], note: str) -> list[Row]:
    values, rows = np.exp(centre) if log else centre, []
    for g in range(1, len(groups)):
        by, ratio = (bracket_of(x[..., g] - x[..., 0]) for x in (values, centre))
        row = difference_row(None, name, (groups[0], groups[g]), by, ratio if log else None)
        rows.append(row | {"note": note})
    return rows
