"""A model, a table and the parameters to fit."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from attnfit.compute.trees import stack, take
from attnfit.data.conditions import Conditions, varying_aspects
from attnfit.data.neurons import Neuron, split_neurons
from attnfit.data.read import read_table
from attnfit.data.table import Table
from attnfit.errors import InputError
from attnfit.inference.problem.noise import Noise, Observed, choose_noise
from attnfit.inference.problem.notices import parameter_notices, response_notices, table_notices
from attnfit.inference.problem.objective import NeuronObjective
from attnfit.inference.problem.space import (
    Bounds,
    Members,
    checked_bounds,
    make_space,
    parameter_names,
)
from attnfit.models.kit.base import Model
from attnfit.models.registry import ModelLike, load_model


class TooFewPointsError(InputError):
    """A table has fewer conditions than the model has free parameters."""


class Posed:
    """What to fit.

    - `model`: a name, `file.py:Class`, a class or an instance.
    - `data`: a bundled dataset's name, a file, a DataFrame or a `Table`.
    - `free`: the parameters to fit; by default the dataset's own list, or those that the varying
      columns call for. `fix` takes some out.
    - `set`: values of fixed parameters and settings, and first starts of free parameters.
    - `bounds`: `{name: (low, high)}`, in place of the model's own.
    - `noise`: `gaussian`, `poisson` or `negative-binomial`; by default it follows the table.
    - `also_free`: parameters to add to the free ones.
    - `distinguish`: further numeric columns that tell conditions apart, unread by the model.
    """

    def __init__(
        self,
        model: ModelLike,
        data: Any,
        free: str | Iterable[str] | None = None,
        set: Mapping[str, Any] | None = None,
        bounds: Bounds | None = None,
        noise: str | Noise | None = None,
        fix: str | Iterable[str] = (),
        *,
        also_free: Sequence[str] = (),
        distinguish: Sequence[str] = (),
    ) -> None:
        self.table: Table = read_table(data)
        self.model: Model = model_for_table(model, self.table, set)
        self.noise = choose_noise(noise, self.table)
        read = self.model.columns_among(list(self.table.frame.columns))
        self.columns = tuple(dict.fromkeys([*read, *distinguish]))
        neurons = split_neurons(self.table, self.columns)
        self.rows = np.concatenate([neuron.rows for neuron in neurons])
        if not len(self.rows):
            raise InputError(f"{self.table.name} has no responses. Fill in its response column.")
        # Trials are reduced before any array of conditions is built.
        self.conditions: Conditions = self.table.select(self.rows).conditions(self.columns)
        self.neurons: list[Neuron] = neurons
        self.offsets = np.cumsum([0, *map(len, neurons)])
        self.width = max(map(len, neurons))
        """Every neuron is padded to this many conditions, so that one program fits them all."""
        self.aspects = self._aspects()

        wanted = default_free(self.model, self.table, self.aspects) if free is None else free
        named = parameter_names(self.model, [*parameter_names(self.model, wanted), *also_free])
        fixed = parameter_names(self.model, fix)
        names = [name for name in named if name not in fixed]
        self._check_count(names)
        self.bounds = checked_bounds(self.model, bounds)
        declared, given = self.model.parameters(), {self.model.resolve(key) for key in set or ()}
        changed = {name for name, v in self.model.values().items() if v != declared[name].default}
        chosen = (changed | given) & declared.keys()
        self.space = make_space(self.model, names, self.bounds, chosen)
        self.notices = [
            *table_notices(self.model, self.table, self.aspects),
            *parameter_notices(names, given if free is None else (), self.bounds),
            *response_notices(self.model, self.table, neurons, self.noise, self.columns),
        ]

    @property
    def name(self) -> str:
        return Path(self.table.name).stem

    @property
    def identity(self) -> tuple[Any, ...]:
        """All that makes this problem the one it is."""
        return self.table.name, self.table.frame, self.model, self.space, self.noise

    @cached_property
    def objective(self) -> NeuronObjective:
        model = self.model.specialize(self.conditions, self.space.names)
        return NeuronObjective(model, self.space.coordinates, self.noise)

    def conditions_of(self, index: int) -> Conditions:
        return self.conditions[self.offsets[index] : self.offsets[index + 1]]

    def obstacle(self, neuron: Neuron) -> str | None:
        """The status of a neuron that cannot be fitted."""
        if not len(neuron):
            return "no_data"
        if not neuron.rate.any():
            return "silent"
        return "too_few_points" if len(neuron) < len(self.space) else None

    def members(self, indices: Sequence[int]) -> Members:
        """These neurons' data, padded to one width with copies of weight 0."""
        index = np.asarray(indices)
        length = (self.offsets[index + 1] - self.offsets[index])[:, None]
        slot = np.arange(self.width) % length
        conditions = take(self.conditions, self.offsets[index, None] + slot)
        observed = [
            take(self.noise.observe(self.neurons[i]), s) for i, s in zip(index, slot, strict=True)
        ]
        stacked: Observed = stack(observed)
        stacked = stacked._replace(weight=stacked.weight * (np.arange(self.width) < length))
        low, high = self.space.typical(conditions, stacked.rate)
        lower, upper = (np.tile(b, (len(index), 1)) for b in (self.space.lower, self.space.upper))
        return Members((conditions, stacked), lower, upper, high - low)

    def starts(self, members: Members, count: int, seed: int) -> Float[np.ndarray, "n starts free"]:
        conditions, observed = members.data
        return self.space.starts(*self.space.typical(conditions, observed.rate), count, seed)

    def part(self, first: int, last: int) -> Self:
        """The same problem for a run of neurons: light to send, and using the same program."""
        part, span = copy.copy(self), slice(self.offsets[first], self.offsets[last])
        part.objective = self.objective
        part.table = self.table.select([])
        part.neurons, part.conditions = self.neurons[first:last], self.conditions[span]
        part.offsets, part.rows = self.offsets[first : last + 1] - span.start, self.rows[span]
        return part

    def _aspects(self) -> frozenset[str]:
        """What varies within neurons: a stimulus tailored to each one is no experiment."""
        some = np.flatnonzero(np.diff(self.offsets))
        sample = some[:: max(1, len(some) // 64)]
        return frozenset().union(*(varying_aspects(self.conditions_of(int(i))) for i in sample))

    def _check_count(self, free: Sequence[str]) -> None:
        if not free:
            raise InputError(
                "No parameter is free. Name some with --free, or use `attnfit simulate`."
            )
        if len(free) > self.width:
            raise TooFewPointsError(
                f"There are more free parameters ({len(free)}: {', '.join(free)}) than distinct "
                f"conditions ({self.width}) in {self.table.name}. Free fewer with --free or --fix."
            )


def default_free(model: Model, table: Table, aspects: frozenset[str]) -> list[str]:
    """A bundled dataset's own list, or the parameters that its varying aspects call for."""
    listed = table.provenance.get("free", {}).get(model.label())
    return listed or [name for name, p in model.parameters().items() if p.is_free_for(aspects)]


def model_for_table(
    model: ModelLike, table: Table, values: Mapping[str, Any] | None, seed: int | None = None
) -> Model:
    """The model with a bundled dataset's fixed values, and then the user's."""
    loaded = load_model(model)
    loaded = loaded if seed is None else loaded.with_seed(seed)
    bundled = table.provenance.get("set", {}).get(loaded.label(), {})
    return loaded.with_values(({} if isinstance(model, Model) else bundled) | dict(values or {}))
