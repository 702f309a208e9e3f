"""What a plan promises: standard errors, the size of a study, and the power to pick a model."""

from typing import Any

import numpy as np
from jaxtyping import Float

from attnfit.inference.records import Fitted
from attnfit.notices import Notice
from attnfit.sensitivity.planning.allocation import Trials
from attnfit.sensitivity.planning.discrimination import Rival, power
from attnfit.sensitivity.planning.precision import Precision
from attnfit.sensitivity.planning.scenarios import Scenarios

ROUGH_IN_LOGS, ROUGH_IN_RANGES = 0.35, 0.3
"""Past such a standard error, a model is seldom linear over the interval."""
HEAVY_TAILS = 1.25
"""The simulated error, in standard errors, from which those mislead."""
LOW_POWER = 0.5
FEWEST_FOR_A_SPREAD = 5


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def standard_errors(
    precision: Precision, trials: Trials, even: Trials
) -> dict[str, dict[str, Any]]:
    """`Plan.expected`."""
    scenarios = precision.scenarios
    expected = {
        scenarios.space.names[i]: {"log": scenarios.space.log[i]} for i in precision.targets
    }
    for key, shares in (("se", trials), ("se_even", even)):
        errors = precision.standard_errors(shares)
        ranges = np.percentile(errors, [10, 90], axis=0, method="nearest").T
        for entry, se, pair in zip(
            expected.values(), scenarios.summary(errors), ranges, strict=True
        ):
            entry |= {key: _finite(se), f"{key}_range": list(map(_finite, pair))}
    return expected


def add_simulated(expected: dict[str, dict[str, Any]], rms: Float[np.ndarray, " targets"]) -> None:
    """An undetermined target gets none: its fits only stay at the truth, where they start."""
    for entry, error in zip(expected.values(), rms, strict=True):
        entry["rms"] = None if entry["se"] is None else _finite(error)


def needed(
    precision: Precision,
    trials: Trials,
    target_se: float,
    between_sd: float | None,
    result: Fitted | None,
) -> dict[str, dict[str, Any]]:
    """`Plan.needed`. Neurons are independent, and each is weighted by its precision."""
    scenarios, errors = precision.scenarios, precision.standard_errors(trials)
    budgets, entries = precision.trials_needed(trials, target_se), {}
    for i, target in enumerate(precision.targets):
        spread, source = between_sd, "given"
        if spread is None:
            spread, source = _between_neurons(scenarios, target, result)
        information = np.mean(1 / (errors[:, i] ** 2 + spread**2))
        neurons = int(np.ceil(1 / (information * target_se**2))) if information > 0 else None
        entries[scenarios.space.names[target]] = {
            "target_se": target_se,
            "trials": budgets[i],
            "neurons": neurons,
            "between_sd": spread,
            "between_sd_source": source,
        }
    return entries


def _between_neurons(scenarios: Scenarios, i: int, result: Fitted | None) -> tuple[float, str]:
    name = scenarios.space.names[i]
    population = (result.pooling or {}).get("population", {}) if result else {}
    if name in population and population[name]["log"] == scenarios.space.log[i]:
        return float(population[name]["spread"]), "hierarchical fit"
    was_fitted = result is not None and name in result.problem.space.names
    if was_fitted and len(set(scenarios.fits)) >= FEWEST_FOR_A_SPREAD:
        # The estimates' scatter holds their errors too, so this errs towards more neurons.
        low, high = np.percentile(scenarios.points[:, i], [15.87, 84.13])
        return float(high - low) / 2, "separate fits"
    return float(scenarios.unit[i] / 12**0.5), "typical range"


def discrimination(rivals: list[Rival], trials: Trials, even: Trials) -> list[dict[str, Any]]:
    """`Plan.discrimination`: the median χ² and the mean power over the scenarios."""
    entries = []
    for rival, truth in zip(rivals, rivals[::-1], strict=True):
        entry: dict[str, Any] = {"truth": truth.problem.model.label()}
        entry["rival"] = rival.problem.model.label()
        entry["rival_free"] = list(rival.problem.space.names)
        extra = len(truth.problem.space) - len(rival.problem.space)
        for suffix, shares in (("", trials), ("_even", even)):
            chi2: Float[np.ndarray, " scenarios"] = rival.refit(shares)
            entry[f"chi2{suffix}"] = float(np.median(chi2))
            entry[f"power{suffix}"] = float(rival.weights @ power(chi2, extra))
        entries.append(entry)
    return entries


def cautions(
    scenarios: Scenarios, expected: dict[str, dict[str, Any]], compared: list[dict[str, Any]]
) -> list[str]:
    notices: list[str] = []
    if missed := [name for name, entry in expected.items() if entry["se"] is None]:
        message = f"These candidates cannot determine {', '.join(missed)}. Add others."
        notices.append(Notice("plan_undetermined", message))
    units = dict(zip(scenarios.space.names, scenarios.unit, strict=True))
    rough = [
        name
        for name, entry in expected.items()
        if (entry["se"] or 0) > (ROUGH_IN_LOGS if entry["log"] else ROUGH_IN_RANGES * units[name])
        or (entry["rms"] and entry["rms"] > HEAVY_TAILS * entry["se"])
    ]
    if rough:
        message = (
            f"For {', '.join(rough)}, some fits will be much further off than the standard error "
            "says, or bound one side alone. Raise --budget, or combine neurons."
        )
        notices.append(Notice("plan_imprecise", message))
    for entry in compared:
        if entry["power"] < LOW_POWER:
            message = (
                f"If {entry['truth']} is true, {entry['rival']} will usually fit about as well. "
                "Raise --budget or add other candidates, unless the one model contains the other."
            )
            notices.append(Notice("plan_low_power", message))
    return notices
