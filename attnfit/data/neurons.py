"""Splitting a table into neurons, and reducing their trials to distinct conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from attnfit.data.table import Table
from attnfit.errors import InputError


class Trials(NamedTuple):
    """Single trials, sorted by condition. Rates count as trials of one second."""

    condition: Int[np.ndarray, " trials"]
    amount: Float[np.ndarray, " trials"]
    duration: Float[np.ndarray, " trials"]


@dataclass(frozen=True, eq=False)
class Neuron:
    """One neuron's mean responses, in the order in which its conditions first appear."""

    name: str
    rows: Int[np.ndarray, " conditions"]
    """For each condition, the first row of the table that holds it."""
    rate: Float[np.ndarray, " conditions"]
    sem: Float[np.ndarray, " conditions"] | None
    n_trials: Float[np.ndarray, " conditions"]
    """1 where the table does not say."""
    exposure: Float[np.ndarray, " conditions"] | None
    """Seconds of counting, if the table holds counts."""
    trials: Trials | None
    filled_sems: int = 0
    """How many blank or zero SEMs took the median of the others."""

    def __len__(self) -> int:
        return len(self.rows)


def split_neurons(table: Table, extra: Sequence[str] = ()) -> list[Neuron]:
    """The table's neurons. Conditions are distinct if a standard or an `extra` column differs."""
    if not table.has_responses:
        raise InputError(
            f"{table.name} has no column of responses. Add 'rate', or 'count' and 'duration', or "
            "name yours with --column rate=HEADER."
        )
    frame = table.frame
    neuron, names = pd.factorize(frame["neuron"])
    names = [*names, *table.empty_neurons]
    counted = "count" in frame
    amount = frame["count" if counted else "rate"].to_numpy(float)
    duration = frame["duration"].to_numpy(float) if counted else np.ones(len(frame))
    given_sem, given_trials = (
        frame[name].to_numpy(float) if name in frame and frame.loc[:, name].notna().any() else None
        for name in ("sem", "n_trials")
    )
    are_means = not counted and (given_sem is not None or given_trials is not None)
    key = np.arange(len(frame)) if are_means else _condition_keys(table, neuron, extra)

    kept = np.flatnonzero(np.isfinite(amount))
    order = kept[np.lexsort((key[kept], neuron[kept]))]
    amount, duration = amount[order], duration[order]
    opens = np.diff(key[order], prepend=-1) != 0
    condition, first = np.cumsum(opens) - 1, np.flatnonzero(opens)
    rows = order[first]

    n_trials = np.bincount(condition).astype(float)
    exposure = np.bincount(condition, duration)
    rate = np.bincount(condition, amount) / exposure
    scatter = np.bincount(condition, duration * (amount / duration - rate[condition]) ** 2)
    sem = np.sqrt(scatter / np.maximum(n_trials - 1, 1) / exposure)
    sem[sem <= 1e-12 * np.abs(rate)] = 0  # identical trials, but for rounding
    if are_means and given_sem is not None:
        sem = given_sem[rows]
    if are_means and given_trials is not None:
        n_trials = np.nan_to_num(given_trials[rows], nan=float(np.nanmedian(given_trials)))

    edges = np.searchsorted(neuron[rows], np.arange(len(names) + 1))
    trial_edges = np.append(first, len(order))[edges]
    neurons = []
    for i, name in enumerate(names):
        own, span = slice(*edges[i : i + 2]), slice(*trial_edges[i : i + 2])
        trials = Trials(condition[span] - edges[i], amount[span], duration[span])
        repeats = len(trials.amount) > len(rows[own])
        neurons.append(
            _with_usable_sem(
                Neuron(
                    str(name),
                    rows[own],
                    rate[own],
                    sem[own],
                    n_trials[own],
                    exposure[own] if counted else None,
                    trials if repeats else None,
                )
            )
        )
    return neurons


def _condition_keys(
    table: Table, neuron: Int[np.ndarray, " rows"], extra: Sequence[str]
) -> Int[np.ndarray, " rows"]:
    """Equal for rows of one neuron and condition, and rising in order of first appearance."""
    key = neuron
    for name in [*table.condition_columns, *extra]:
        values = table.numbers(name) if name in extra else table.frame[name].to_numpy(float)
        if name == "attention_size":
            values = np.where(table.frame["attention"] > 0, values, 0)
        codes, levels = pd.factorize(values, use_na_sentinel=False)
        if len(levels) > 1:
            key = pd.factorize(key.astype(np.int64) * len(levels) + codes)[0]
    return key


def _with_usable_sem(neuron: Neuron) -> Neuron:
    sem = np.asarray(neuron.sem)
    usable = sem > 0
    if usable.all():
        return neuron
    if not usable.any():
        return replace(neuron, sem=None)
    filled = np.where(usable, sem, np.median(sem[usable]))
    return replace(neuron, sem=filled, filled_sems=int((~usable).sum()))
