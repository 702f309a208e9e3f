"""What a user should hear about a problem before it is fitted."""

from collections.abc import Collection

import numpy as np

from attnfit.data.conditions import ASPECTS
from attnfit.data.neurons import Neuron
from attnfit.data.table import Table
from attnfit.inference.problem.noise import Gaussian, Noise, Poisson, fano_factors
from attnfit.models.kit.base import Model


def table_notices(model: Model, table: Table, aspects: frozenset[str]) -> list[str]:
    """What reading assumed, and what the model cannot see."""
    notices = [*table.notices]
    notices += [f"{table.name} assumes: {a}" for a in table.provenance.get("assumptions", ())]
    if unseen := unexpressed(model, table, aspects):
        notices.append(
            f"{model.label()} cannot express {', '.join(unseen)}, which this table varies; its "
            "response ignores that."
        )
    return notices


def unexpressed(model: Model, table: Table, aspects: frozenset[str]) -> list[str]:
    """The columns that vary and that the model ignores."""
    column = {
        "feature": table.feature,
        "attended_feature": f"attended_{table.feature}",
        "pairs": "a second stimulus (contrast2)",
    }
    return [column.get(aspect, aspect) for aspect in sorted(aspects & ASPECTS - model.expresses)]


def parameter_notices(
    free: Collection[str], set_without_free: Collection[str], bounded: Collection[str]
) -> list[str]:
    notices = []
    for name in sorted(set(set_without_free) & set(free)):
        notices.append(
            f"{name} is free by default here, so its value is only the first start. "
            f"Add --fix {name} to hold it."
        )
    for name in sorted(set(bounded) - set(free)):
        notices.append(f"{name} has bounds but is not free. Name it in --free to fit it.")
    return notices


def response_notices(
    model: Model, table: Table, neurons: list[Neuron], noise: Noise, columns: Collection[str]
) -> list[str]:
    notices = []
    if isinstance(noise, Gaussian):
        if filled := sum(neuron.filled_sems for neuron in neurons):
            notices.append(f"{filled} blank or zero sem took the median of the neuron's others.")
        if bare := sum(neuron.sem is None and len(neuron) > 0 for neuron in neurons):
            whose = "" if len(neurons) == 1 else f" for {bare} of {len(neurons)} neurons"
            notices.append(
                f"There is no sem{whose}, so the loss is a sum of squares and the noise is "
                "estimated from the residuals."
            )
    if type(noise) is Poisson:
        factors = np.concatenate([fano_factors(neuron) for neuron in neurons[:200]])
        if (factors > 0).sum() >= 5 and (fano := np.median(factors[factors > 0])) > 1.5:
            notices.append(
                f"Counts vary {fano:.1f} times as much as Poisson counts (median Fano factor), so "
                "intervals are too narrow. Use --noise negative-binomial or --intervals bootstrap."
            )
    if model.columns == () and any(neuron.trials is not None for neuron in neurons):
        known = {*table.condition_columns, *columns, "neuron", "rate", "count"}
        others = [str(c) for c in table.frame if c not in known | {"duration", "sem"}]
        if others:
            notices.append(
                f"Rows that differ only in {', '.join(others[:6])} count as trials of one "
                f"condition, since {model.label()} does not read such columns."
            )
    return notices
