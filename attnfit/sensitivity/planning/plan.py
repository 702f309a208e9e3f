"""From a model or a fit, and candidate conditions, to the number of trials of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from attnfit.errors import InputError
from attnfit.inference.problem.space import Bounds, parameter_names
from attnfit.inference.records import Fitted
from attnfit.models.kit.base import Model
from attnfit.models.kit.readout import readout_name, with_readout
from attnfit.models.registry import ModelLike, load_model
from attnfit.notices import Notice
from attnfit.sensitivity.planning import outlook
from attnfit.sensitivity.planning.allocation import Trials, optimal_trials, runnable
from attnfit.sensitivity.planning.candidates import Candidates, read_candidates
from attnfit.sensitivity.planning.discrimination import Rival
from attnfit.sensitivity.planning.precision import MOST_TRIALS, Precision
from attnfit.sensitivity.planning.scenarios import Jacobians, Responses, Scenarios
from attnfit.sensitivity.planning.simulated_fits import simulated_errors
from attnfit.sensitivity.planning.start import Names, from_model, from_result
from attnfit.sensitivity.planning.trial_noise import TrialNoise

FIRST_BUDGET = 1000
RIVAL_SCENARIOS, RIVAL_ROUNDS = 12, 4


@dataclass(frozen=True, eq=False)
class Plan:
    """How many trials to run of each candidate, and what they are expected to show."""

    scenarios: Scenarios
    candidates: Candidates
    trials: Int[np.ndarray, " candidates"]
    is_check: Bool[np.ndarray, " candidates"]
    """Whether a condition is there to test the model, not to sharpen an estimate."""
    predicted: Float[np.ndarray, " candidates"]
    noise: str
    """What the plan assumes of a trial, in words."""
    expected: dict[str, dict[str, Any]]
    """For each target: `se`, `se_even`, their 10th to 90th percentiles over the scenarios as
    `se_range` and `se_even_range`, and whether these are of its `log`. None is undetermined.
    `rms` is the error of fits to simulated experiments, or None if there were none."""
    needed: dict[str, dict[str, Any]]
    """For each target, the `trials` for one neuron, or the `neurons`, that give `target_se`."""
    discrimination: list[dict[str, Any]]
    """With each model as the `truth`: the `chi2` that its `rival` is left with, and the `power`."""
    notices: list[str]
    duration: float | None
    seed: int

    @property
    def budget(self) -> int:
        return int(self.trials.sum())

    def to_frame(self) -> pd.DataFrame:
        """The conditions to run, each with its `n_trials`."""
        frame = self.candidates.describe().assign(
            n_trials=self.trials, purpose=np.where(self.is_check, "check", "estimate")
        )
        return frame.loc[self.trials > 0].reset_index(drop=True)

    def schedule(self) -> pd.DataFrame:
        """A row per trial, in random order, so that no drift can pass for an effect."""
        order = np.random.default_rng(self.seed).permutation(
            np.repeat(np.arange(len(self.trials)), self.trials)
        )
        frame = self.candidates.describe().iloc[order].reset_index(drop=True)
        frame.insert(0, "trial", np.arange(1, len(frame) + 1))
        return frame if self.duration is None else frame.assign(duration=self.duration)


def plan_experiment(
    source: Fitted | ModelLike,
    candidates: Any,
    parameter: Names | None = None,
    budget: int | None = None,
    duration: float | None = None,
    *,
    against: ModelLike | None = None,
    target_se: float | None = None,
    free: Names | None = None,
    set: Mapping[str, Any] | None = None,
    ranges: Bounds | None = None,
    readout: str | None = None,
    neuron: str | None = None,
    fano: float | None = None,
    sd: float | None = None,
    between_sd: float | None = None,
    add_to_fit: bool = False,
    seed: int = 0,
) -> Plan:
    """Share a budget of trials among candidate conditions.

    Args:
        source: A model, or the result of a fit: of one neuron or a population, or a posterior.
        candidates: The conditions that could be run: a file, a DataFrame or a `Table`; or a
            built-in set, `contrast-pairs` or `contrast-by-size`.
        parameter: The parameters to determine. By default all free ones, or none with `against`.
        budget: The number of trials for one neuron. Without it, as many as `target_se` takes.
        duration: The seconds of a trial in which spikes are counted.
        against: A second model, to be told from the first.
        target_se: A wanted standard error, of the logarithm for a parameter searched in logs.
            The plan then says how many trials or neurons it takes.
        free: The parameters that the experiment's fit will free; by default the usual ones.
        set: With a model, fixed values, and the best guesses of free parameters.
        ranges: `{name: (low, high)}`, where true values may lie, in place of the typical ranges.
        readout: With a model, how it makes choices: `2afc`, `yes-no` or `match`.
        neuron: Plan from this neuron of a population alone.
        fano: The variance of a spike count over its mean; by default the fit's, or 1.
        sd: The SD of one trial, for responses that are not spike counts.
        between_sd: The between-neuron SD of each target, on the scale of `target_se`. By default
            it is the fitted population's, or else that of the typical range.
        add_to_fit: Whether the trials will be fitted together with those of `source`.
        seed: Of the scenarios and of the order of trials.
    """
    _check_request(budget, target_se, between_sd)
    table, rng, noise = (
        read_candidates(candidates),
        np.random.default_rng(seed),
        TrialNoise(duration, fano, sd),
    )
    result = source if isinstance(source, Fitted) else None
    if isinstance(source, Fitted):
        if set or readout:
            flag = "--set" if set else "--readout"
            raise InputError(f"A fit brings its own model. Leave out {flag}, or name the model.")
        scenarios, offered = from_result(source, neuron, table, parameter or (), free, ranges, rng)
    else:
        if neuron is not None or add_to_fit:
            raise InputError("--neuron and --add-to-fit need a fit. Give its folder.")
        scenarios, offered = from_model(
            source, table, parameter or (), free, set, ranges, readout, rng
        )
    scenarios, rate, jacobian = _solved(scenarios, offered)
    variance, about_noise = noise.variance(rate, offered.conditions, scenarios, result)

    names = scenarios.space.names
    targets = parameter_names(scenarios.model, parameter or (names if against is None else ()))
    if target_se is not None and not targets:
        raise InputError("--target-se is a parameter's standard error. Name one with --parameter.")
    earlier = _information_of(result, scenarios) if result and add_to_fit else 0.0
    indices = [names.index(name) for name in targets]
    precision = Precision(scenarios, offered, jacobian, variance, indices, earlier)
    if budget is None:
        assert target_se is not None
        budget = _budget_for(precision, target_se)
    budget = int(budget)
    if budget < 2 * len(names):
        raise InputError(
            f"--budget {budget} is too few trials for {len(names)} free parameters. Use "
            f"{2 * len(names)} or more; some hundreds are usual."
        )

    even = np.full(len(offered), budget / len(offered))
    rivals = []
    if against is not None:
        rivals = _rivals(_like(against, scenarios.model, names), precision, rate, even)
    trials, is_check = _allocate(precision, rivals, even)
    expected = outlook.standard_errors(precision, trials, even)
    if targets and not rivals and all(each["se"] is None for each in expected.values()):
        raise InputError(
            f"No sharing of trials among these candidates can determine {', '.join(targets)}. Add "
            "conditions of another kind, or free fewer parameters with --free."
        )
    rms = np.full(len(names), np.nan)
    if (
        targets
        and scenarios.source != "population"
        and offered.conditions.time is None
        and not add_to_fit
    ):
        rms = simulated_errors(scenarios, offered, rate, variance, trials, rng)
    outlook.add_simulated(expected, rms[indices])
    discrimination = outlook.discrimination(rivals, trials, even)
    needed = {}
    if target_se is not None:
        needed = outlook.needed(precision, trials, target_se, between_sd, result)
    notices = [*scenarios.notices, *outlook.cautions(scenarios, expected, discrimination)]
    if duration is not None and f"{duration:g} s" not in about_noise:
        notices.append(Notice("duration_unused", f"--duration plays no part with {about_noise}."))
    return Plan(
        scenarios=scenarios,
        candidates=offered,
        trials=trials,
        is_check=is_check,
        predicted=offered.mean(scenarios.summary(rate)),
        noise=about_noise,
        expected=expected,
        needed=needed,
        discrimination=discrimination,
        notices=notices,
        duration=duration,
        seed=seed,
    )


def _check_request(budget: int | None, target_se: float | None, between_sd: float | None) -> None:
    if budget is None and target_se is None:
        raise InputError(
            "A plan needs a number of trials or a wanted precision. Give --budget 1500, say, or "
            "--target-se 0.2."
        )
    if budget is not None and not (1 <= budget <= MOST_TRIALS and budget == int(budget)):
        raise InputError(f"--budget is {budget}. Use a whole number from 1 to {MOST_TRIALS:,}.")
    if target_se is not None and not 0 < target_se < np.inf:
        raise InputError(f"--target-se is {target_se:g}. Use a number above 0, such as 0.2.")
    if between_sd is not None and not 0 <= between_sd < np.inf:
        raise InputError(f"--between-sd is {between_sd:g}. Use 0 or more.")


def _solved(scenarios: Scenarios, candidates: Candidates) -> tuple[Scenarios, Responses, Jacobians]:
    """The scenarios in which the model has finite responses and derivatives, with those."""
    rate, jacobian = scenarios.linearize(candidates.conditions)
    finite = np.isfinite(rate + jacobian.sum(-1))
    sound = finite.all(1)
    if not (sound.any() if scenarios.source == "population" else sound[0]):
        row = candidates.rows[candidates.owner[finite[0].argmin()]] + 1
        raise InputError(
            f"{scenarios.model.label()} has no finite response or derivative for row {row} of "
            f"{candidates.table.name}. Leave it out, or check the model's values."
        )
    if failed := int((~sound).sum()):
        message = f"The model failed in {failed} of {len(sound)} scenarios, which are left out."
        notices = [*scenarios.notices, Notice("failed_scenarios", message)]
        scenarios = replace(scenarios.select(np.flatnonzero(sound).tolist()), notices=notices)
    return scenarios, rate[sound], jacobian[sound]


def _information_of(result: Fitted, scenarios: Scenarios) -> Float[np.ndarray, "free free"]:
    """What the fitted trials tell already, in typical ranges."""
    fitted, names = result.problem.space.names, scenarios.space.names
    if scenarios.source == "population":
        raise InputError("--add-to-fit adds trials to one neuron. Choose it with --neuron.")
    if fitted != names:
        raise InputError(
            f"--add-to-fit needs the fit and the plan to free the same parameters. Fit again with "
            f"--free {','.join(names)}, or plan with --free {','.join(fitted)}."
        )
    covariance = np.array(result.fits[scenarios.fits[0]].covariance)
    return np.linalg.pinv(covariance / np.outer(scenarios.unit, scenarios.unit), 0, hermitian=True)


def _budget_for(precision: Precision, target_se: float) -> int:
    """The trials with which a plan brings every target to this standard error."""
    count, n_free = len(precision.candidates), len(precision.scenarios.space)
    budget = FIRST_BUDGET
    for _ in range(4):  # the best shares change a little with the budget
        trials, _ = _allocate(precision, [], np.full(count, budget / count))
        needed = precision.trials_needed(trials, target_se)
        if None in needed:
            raise InputError(
                f"Not even {MOST_TRIALS:,} trials of these candidates reach --target-se "
                f"{target_se:g} for every parameter. Give a --budget to see what each can reach."
            )
        most = max(2 * n_free, *filter(None, needed), 0)
        if 0.95 * budget <= most <= budget:
            break
        budget = min(int(np.ceil(1.02 * most)), MOST_TRIALS)
    return budget


def _like(rival: ModelLike, model: Model, free: Sequence[str]) -> Model:
    """The rival, with the values that the user changed and fixed in the first model."""
    loaded = load_model(rival)
    if loaded.stochastic:
        raise InputError(f"{loaded.label()} is a spiking network. Plan against a rate model.")
    if readout := readout_name(model):
        loaded = with_readout(loaded, readout)
    if isinstance(rival, Model):
        return loaded
    declared = model.parameters()
    shared = {
        name: value
        for name, value in model.values().items()
        if name in loaded.parameters() and name not in free and value != declared[name].default
    }
    settings = {
        name: getattr(model, name) for name in model.settings() if name in loaded.settings()
    }
    return loaded.with_values(shared | settings)


def _rivals(other: Model, precision: Precision, rate: Responses, even: Trials) -> list[Rival]:
    """Each model as the rival of the other. The second's scenarios are its fits to the first's."""
    some = precision.scenarios.select(range(min(RIVAL_SCENARIOS, len(rate))))
    rate, variance = rate[: len(some.points)], precision.variance[: len(some.points)]
    second = Rival(other, None, precision.candidates, rate, variance, some.weights)
    second.refit(even)
    truth = second.predicted
    first = Rival(some.model, some.space.names, precision.candidates, truth, variance, some.weights)
    first.refit(even)
    return [second, first]


def _allocate(
    precision: Precision, rivals: list[Rival], even: Trials
) -> tuple[Int[np.ndarray, " candidates"], Bool[np.ndarray, " candidates"]]:
    def gain(trials: Trials) -> Trials:
        gains = [rival.gain(trials) / len(rivals) for rival in rivals]
        if precision.targets:
            gains.append(precision.gain(trials) / len(precision.targets))
        return np.sum(gains, 0)

    trials = even
    for _ in range(RIVAL_ROUNDS if rivals else 0):
        # Half steps, since a rival that is fitted to other trials fails in other places.
        trials = (trials + optimal_trials(gain, trials, updates=30)) / 2
        for rival in rivals:
            rival.refit(trials)
    trials = optimal_trials(gain, trials)
    n_free = max([len(precision.scenarios.space), *(len(r.problem.space) for r in rivals)])
    return runnable(gain, trials, precision.candidates.ranks(), n_free)
