"""The model interface: an Equinox module that maps conditions to responses."""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
from jaxtyping import Array, Float

from attnfit.data.conditions import ASPECTS, Conditions
from attnfit.errors import InputError, unknown
from attnfit.models.kit.parameters import Parameter, Setting, parse_number

Scalar = Float[Array, ""]


class Model(eqx.Module):
    """Declare fields with `parameter`, and write `response`. The rest is optional.

    The first line of a subclass's docstring is its description in `attnfit list`.
    """

    name: ClassVar[str] = ""
    """The name on the command line; the class's own name if empty."""
    expresses: ClassVar[frozenset[str]] = ASPECTS
    """The aspects of a table that the response depends on."""
    columns: ClassVar[tuple[str, ...]] = ()
    """Further numeric columns of the table, which arrive in `condition.extra`."""
    optional_columns: ClassVar[tuple[str, ...]] = ()
    """Columns that arrive in `condition.extra` only if the table has them."""
    stochastic: ClassVar[bool] = False
    """True if responses are means over simulated trials, with surrogate gradients."""
    precision: ClassVar[str] = "float64"
    """The precision in which it runs unless the user asks for another."""
    reverse_mode: ClassVar[bool] = False
    """True if `response` has finite gradients in reverse mode, where a closed form is twice as
    fast. It is not inherited: forward mode forgives a NaN in the unused side of a `where`."""

    def response(self, condition: Conditions) -> Scalar:
        """The mean response to one condition, in the unit of the table's `rate`."""
        raise NotImplementedError(f"{type(self).__name__} needs a method response(self, condition)")

    def predict(self, conditions: Conditions) -> Float[Array, " conditions"]:
        """The response to each condition; NaN where a solve failed."""
        return jax.vmap(self.response)(conditions)

    def time_course(
        self, conditions: Conditions, times_ms: Float[Array, " times"]
    ) -> Float[Array, "conditions times"]:
        """Responses after stimulus onset. A static model relaxes to its response from 0."""
        from attnfit.models.kit.dynamics import relax  # Diffrax is slow to import

        return relax(self.predict(conditions), times_ms)

    def specialize(self, conditions: Conditions, varying: Collection[str]) -> Self:
        """An exact but cheaper model for these conditions, while only `varying` parameters move.

        Called once, outside any compiled code, before fitting or simulating. It is also the
        place to refuse, with `InputError`, what the model cannot run.
        """
        return self

    def draft(self) -> Self | None:
        """A fast approximation for the search among starts, if the exact model is costly."""
        return None

    def with_seed(self, seed: Any) -> Self:
        """The model with other random numbers, if it draws any."""
        return self

    def notices(self, conditions: Conditions) -> list[str]:
        """What a user should know about this model's responses to these conditions."""
        return []

    def working_bytes(self, conditions: Conditions) -> int:
        """Roughly the memory that one `predict` works in; it sizes the batches."""
        return 64 * conditions.contrast.size

    @classmethod
    def label(cls) -> str:
        """The name in reports. A subclass does not pass for the model that it extends."""
        return cls.__dict__.get("name") or cls.__name__

    @classmethod
    def is_built_in(cls) -> bool:
        return cls.__module__.startswith("attnfit.models.")

    @classmethod
    def columns_among(cls, available: Collection[str]) -> tuple[str, ...]:
        """The further columns to take from a table that has these."""
        return (*cls.columns, *(name for name in cls.optional_columns if name in available))

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        return _declared(cls, Parameter)

    @classmethod
    def settings(cls) -> dict[str, Setting]:
        return _declared(cls, Setting)

    @classmethod
    def resolve(cls, spelling: str) -> str:
        """The parameter or setting that a name or a paper's symbol (`vSUR`, `β`) stands for."""
        names = [*cls.parameters(), *cls.settings()]
        exact = {p.symbol: n for n, p in cls.parameters().items() if p.symbol}
        exact |= {name: name for name in names}
        loose = {_loosely(key): name for key, name in exact.items()}
        if found := exact.get(spelling) or loose.get(_loosely(spelling)):
            return found
        raise unknown(f"parameter of {cls.label()}", spelling, names)

    def values(self) -> dict[str, float]:
        return {name: float(getattr(self, name)) for name in self.parameters()}

    def replace(self, **values: Any) -> Self:
        """A copy with these fields changed, unchecked; it works inside compiled code."""
        return dataclasses.replace(self, **values)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """A copy with a user's parameters and settings, in any spelling, as numbers or text."""
        parsed: dict[str, Any] = {}
        for spelling, value in values.items():
            name = self.resolve(spelling)
            if name in self.settings():
                parsed[name] = self.settings()[name].parse(name, value)
            else:
                parsed[name] = parse_number(name, value)
                if abs(parsed[name]) == float("inf"):
                    raise InputError(f"{name}={value}: a parameter needs a finite value.")
        return self.replace(**parsed)


@functools.cache
def _declared(model: type[Model], kind: type) -> dict[str, Any]:
    found = {field.name: field.metadata.get("declared") for field in dataclasses.fields(model)}
    return {name: declared for name, declared in found.items() if isinstance(declared, kind)}


def _loosely(spelling: str) -> str:
    return spelling.strip().lower().replace("_", "").replace("-", "")
