"""Whether a population shows each mechanism, and how strongly.

Each neuron contributes the signed deviate z of its own test. That is about standard normal
without the mechanism, even where the estimate itself runs off along a trade-off.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from attnfit.inference.population.claims import Claim
from attnfit.inference.population.means import Population
from attnfit.inference.problem.space import Space
from attnfit.inference.problem.specification import ProblemSpec
from attnfit.inference.records import NeuronFit
from attnfit.inference.uncertainty.mechanisms import (
    Mechanisms,
    PerFit,
    adjusted_p_values,
    is_attention,
    is_claimed,
    is_one_sided,
    joint_fields,
    mechanism_columns,
)

BIAS = 0.1
"""How far from 0 the mean z may lie without an effect, since the fits are not linear. Thousands
of neurons would otherwise take this small bias for a mechanism."""
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)


def population_mechanisms(problem: ProblemSpec, fits: Sequence[NeuronFit]) -> Mechanisms:
    """Each mechanism's test, size and 95% interval over the neurons; nothing for one neuron.

    Args:
        problem: What was fitted.
        fits: The separate maximum-likelihood fit of each of its neurons, with its `mechanisms`.
    """
    space = problem.space
    tested = {fit.neuron for fit in fits if fit.mechanisms}
    if len(tested) < 2:
        return {}
    population = Population(problem, fits)
    unknown = np.full((len(space), len(space)), np.nan)
    covariance = np.array([fit.covariance or unknown for fit in fits])
    columns = mechanism_columns(space)
    entries = {i: _test(population, fits, covariance, i) for i in columns}

    p_values = {i: np.array([entries[i]["p"]], float) for i in columns}
    attention, joint = [i for i in columns if is_attention(space.declared[i])], {}
    for column in attention:
        for word, subset in joint_fields(column, attention).items():
            if subset not in joint:
                # Effects of one sign show in their sum, and opposite ones only one by one.
                z = _field(fits, space.names[column], f"z_{word}")
                summed = _joint_p(population, z, covariance, list(subset))
                least = np.fmin.reduce([p_values[i] for i in subset])
                joint[subset] = np.minimum(1, 2 * np.fmin(summed, len(subset) * least))
            entries[column][f"p_{word}"] = _or_none(joint[subset][0])
    for i, adjusted in adjusted_p_values(p_values, attention, joint).items():
        entries[i]["p_adjusted"] = _or_none(adjusted[0])
    return {space.names[i]: entries[i] for i in columns}


def _test(
    population: Population,
    fits: Sequence[NeuronFit],
    covariance: Float[np.ndarray, "fits free free"],
    column: int,
) -> dict[str, Any]:
    space = population.problem.space
    name, off = space.names[column], float(space.declared[column].off or 0)
    z, error = _field(fits, name, "z"), np.sqrt(covariance[:, column, column])
    claim = population.mean(z, np.eye(len(space))[column] / error[:, None], robust=False)

    low, high = -BIAS, BIAS
    if side := _open_side(space, column):
        # Half of all null estimates lie on the bound. Fewer do if a second parameter helps.
        helped = np.nanquantile(_field(fits, name, "dof"), 0.75) > 1
        null_mean = BIAS + HALF_NORMAL_MEAN / (1 if helped else 2)
        low, high = (0.0, null_mean) if side > 0 else (-null_mean, 0.0)
    tested = [fit for fit, value in zip(fits, z, strict=True) if np.isfinite(value)]
    entry: dict[str, Any] = {
        "off": off,
        "p": _or_none(_p_outside(claim, low, high)),
        "estimate": None,
        "ci95": None,
        "n_neurons": len({fit.neuron for fit in tested}),
        "n_significant": _n_significant(tested, name),
        "scope": str(claim.scope),
    }
    if entry["p"] is not None and claim.estimate * (low + high) < 0:
        entry["p"] = 1.0  # on the side that the bound excludes
    if not tested:
        return entry

    # The size is the mean of the estimates, each weighted by z per unit of its distance from
    # `off`. The interval of the mean z, divided by the mean weight, then agrees with the test.
    values = np.array([fit.parameters[name].value for fit in fits], float)
    in_logs = space.log[column] and off > 0
    distance = np.log(values / off) if in_logs else values - off
    error = error * values if space.log[column] and not in_logs else error
    clear = (np.abs(z) > 0.3) & (z * distance > 0)
    weight = np.where(clear, z / np.where(clear, distance, 1), 1 / error) + 0 * z
    scale = population.mean(weight, robust=False).estimate

    def as_value(mean_z: float) -> float:
        value = off * math.exp(min(mean_z / scale, 700)) if in_logs else off + mean_z / scale
        lowest, highest = space.bounds[column]
        return min(max(value, min(lowest, off)), max(highest, off))

    entry["estimate"] = as_value(claim.estimate)
    lower, upper = claim.ci95
    if lower is not None and upper is not None:
        entry["ci95"] = [as_value(lower - high), as_value(upper - low)]
    return entry


def _n_significant(fits: Sequence[NeuronFit], name: str) -> int:
    """The neurons whose own test shows the mechanism, in most of their groups if they have any."""
    votes: dict[str, int] = {}
    for fit in fits:
        vote = 1 if is_claimed(fit.mechanisms[name]) else -1
        votes[fit.neuron] = votes.get(fit.neuron, 0) + vote
    return sum(vote > 0 for vote in votes.values())


def _joint_p(
    population: Population,
    z: PerFit,
    covariance: Float[np.ndarray, "fits free free"],
    columns: Sequence[int],
) -> float:
    """The p-value of these mechanisms, taken together, moving the neurons the same way."""
    # Each parameter counts by its effect on the responses, which is its root information.
    own = np.nan_to_num(covariance[:, columns][:, :, columns])
    error = np.sqrt(np.diagonal(own, axis1=1, axis2=2)) + 1e-150
    correlation = own / error[:, None] / error[:, :, None]
    effect = np.sqrt(np.diagonal(np.linalg.pinv(correlation), axis1=1, axis2=2).clip(0))
    size = np.sqrt(np.einsum("fi,fij,fj->f", effect, correlation, effect).clip(1e-12))
    gradients = np.zeros(covariance.shape[:2])
    gradients[:, columns] = effect / size[:, None] / error
    # Estimates that can leave their `off` values to one side only push z there, effect or not.
    sides = np.array([_open_side(population.problem.space, column) for column in columns])
    low, high = (side * (BIAS + HALF_NORMAL_MEAN * np.mean(sides == side)) for side in (-1, 1))
    return _p_outside(population.mean(z, gradients, robust=False), float(low), float(high))


def _open_side(space: Space, column: int) -> int:
    """1 if a mechanism can only exceed its `off` value, -1 if only fall below it, and else 0."""
    if not is_one_sided(space, column):
        return 0
    return 1 if (space.declared[column].off or 0) <= space.bounds[column][0] else -1


def _p_outside(claim: Claim, low: float, high: float) -> float:
    """The two-sided p-value of a mean that lies from `low` to `high`; NaN without a test."""
    from scipy.special import stdtr  # slow to import

    if claim.se is None:
        return np.nan
    beyond = max(claim.estimate - high, low - claim.estimate, 0.0)
    return max(2 * float(stdtr(claim.dof, -beyond / max(claim.se, 1e-12))), 1e-300)


def _field(fits: Sequence[NeuronFit], name: str, key: str) -> PerFit:
    return np.array([fit.mechanisms.get(name, {}).get(key) for fit in fits], float)


def _or_none(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
