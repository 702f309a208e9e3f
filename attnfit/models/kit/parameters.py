"""Declaring a model's parameters and settings, once each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np

from attnfit.data.conditions import ASPECTS, CURVES
from attnfit.errors import InputError, unknown

Scale = Literal["rate", "space", "angle"]


@dataclass(frozen=True)
class Parameter:
    """A number that can be fitted. See `parameter` for the fields."""

    default: float
    bounds: tuple[float, float]
    unit: str
    symbol: str
    about: str
    typical: tuple[float, float]
    scale: Scale | None
    log: bool
    free_when: tuple[str, ...]
    signed: bool | float = False
    off: float | None = None
    off_equals: str = ""

    def allows(self, fixed: float, bounds: tuple[float, float]) -> bool:
        """A fixed value may also be one that switches it off, as 0 does if searched in logs."""
        return bounds[0] <= fixed <= bounds[1] or fixed == self.off or (self.log and fixed == 0)

    def bounds_for(self, negative: bool) -> tuple[float, float]:
        """The bounds for a table with or without negative responses."""
        if not (negative and self.signed):
            return self.bounds
        return -self.bounds[1] if self.signed is True else float(self.signed), self.bounds[1]

    def is_free_for(self, aspects: frozenset[str]) -> bool:
        return any(set(rule.split("+")) <= aspects | {"always"} for rule in self.free_when)


@dataclass(frozen=True)
class Setting:
    """A choice that shapes the computation and so cannot be fitted. See `setting`."""

    default: float | int | bool | str
    unit: str
    about: str
    bounds: tuple[float, float] | None
    choices: tuple[str, ...] | None

    def parse(self, name: str, value: Any) -> float | int | bool | str:
        """`value`, which may be text from the command line, checked and in the default's type."""
        if isinstance(self.default, bool):
            words = {"true": True, "1": True, "on": True, "false": False, "0": False, "off": False}
            if str(value).lower() not in words:
                raise InputError(f"{name}={value}: use true or false.")
            return words[str(value).lower()]
        if isinstance(self.default, str):
            if self.choices and value not in self.choices:
                raise unknown(f"value of {name}", str(value), self.choices)
            return str(value)
        number = parse_number(name, value)
        if self.bounds and not self.bounds[0] <= number <= self.bounds[1]:
            raise InputError(
                f"{name}={value} is out of range. "
                f"Use a value from {self.bounds[0]:g} to {self.bounds[1]:g}."
            )
        if isinstance(self.default, int):
            if not number.is_integer():
                raise InputError(f"{name}={value}: use a whole number.")
            return int(number)
        return number


def parse_number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if np.isnan(number):
        raise InputError(f"{name}: '{value}' is not a number. Write it like 0.5 or 1e-3.")
    return number


def parameter(
    default: float,
    bounds: tuple[float, float],
    *,
    unit: str = "",
    symbol: str = "",
    about: str = "",
    typical: tuple[float, float] | None = None,
    scale: Scale | None = None,
    log: bool = False,
    free_when: str | Sequence[str] = "always",
    signed: bool | float = False,
    off: float | None = None,
    off_equals: str = "",
    kw_only: bool = False,
) -> Any:
    """Declare a model's field as a parameter.

    Args:
        default: Its value unless it is set or fitted.
        bounds: Finite limits. The model must be finite, with finite gradients, all over them.
        unit: Its physical unit, for reports.
        symbol: The paper's spelling, which also works as its name on the command line.
        about: What it means, in a few words.
        typical: Where starts are drawn and sensitivity is studied; the bounds if not given.
        scale: With `"rate"`, `typical` is in multiples of the neuron's peak response, and the
            bounds are for a peak of 100. With `"space"`, it is in multiples of the stimuli's
            extent. An `"angle"` is a preferred feature, started round the whole circle.
        log: Search in the logarithm; for positive parameters that span decades.
        free_when: When a fit frees it by default: `"always"`, `()` for never, or aspects of the
            table of which one must vary. `"size+attention"` needs both. `"tuning"` and
            `"contrast_curve"` need two or more features or contrasts, `"directions"` five or more
            round 360°, `"negative"` a response below 0, and `"falling"` responses that fall at
            high contrast.
        signed: Where a table has negative responses, the lower bound is minus the upper one, or
            this number.
        off: The value at which its mechanism does nothing. It may lie outside the bounds, and be
            the default.
        off_equals: Another parameter, if the mechanism does nothing when the two are equal. Give
            its default as `off`. While it is free, there is no test.
        kw_only: Keep it out of the constructor's positional arguments.
    """
    low, high = map(float, bounds)
    allowed = low <= default <= high or default == off
    if not (np.isfinite([low, high]).all() and allowed and low < high):
        raise InputError(
            f"parameter({default}, {bounds}): give finite bounds as (low, high), with the default "
            "between them."
        )
    if log and low <= 0:
        raise InputError(f"parameter({default}, {bounds}, log=True) needs a lower bound above 0.")
    rules = (free_when,) if isinstance(free_when, str) else tuple(free_when)
    known = ASPECTS | CURVES | {"always", "directions", "negative", "falling"}
    for aspect in {aspect for rule in rules for aspect in rule.split("+")} - known:
        raise unknown("aspect in free_when", aspect, sorted(known))
    described = unit, symbol, about, typical or (low, high)
    searched = scale, log, rules, signed
    declared = Parameter(float(default), (low, high), *described, *searched, off, off_equals)
    return field_of(declared, declared.default, kw_only)


def field_of(declared: Parameter, default: float | None, kw_only: bool) -> Any:
    """The dataclass field that holds a parameter."""
    metadata = {"declared": declared}
    return eqx.field(default=default, converter=_as_array, metadata=metadata, kw_only=kw_only)


def setting(
    default: float | int | bool | str,
    *,
    unit: str = "",
    about: str = "",
    bounds: tuple[float, float] | None = None,
    choices: tuple[str, ...] | None = None,
) -> Any:
    """Declare a model's field as a setting: `--set` changes it, and a change recompiles.

    Args:
        default: Its value unless it is set. This also decides its type.
        unit: Its physical unit, for reports.
        about: What it means, in a few words.
        bounds: The least and the greatest number allowed.
        choices: The texts allowed, if it is text.
    """
    declared = Setting(default, unit, about, bounds, choices)
    return eqx.field(default=default, static=True, metadata={"declared": declared})


def _as_array(value: Any) -> Any:
    # An array is traced by `filter_jit`, where a float would recompile for each value. NumPy's
    # keeps double precision whatever JAX is set to at this moment.
    return value if value is None or isinstance(value, jax.Array) else np.asarray(value, float)
