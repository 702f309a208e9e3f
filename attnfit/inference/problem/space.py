"""The free parameters: their bounds, the coordinates of the search, and the starts."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from attnfit.data.conditions import Conditions
from attnfit.errors import InputError, unknown
from attnfit.models.kit.base import Model
from attnfit.models.kit.parameters import Parameter

Point = Float[np.ndarray, "*batch free"]
Bounds = Mapping[str, tuple[float, float]]
Rates = Float[np.ndarray, "neurons conditions"]
Values = TypeVar("Values", np.ndarray, Array)

USUAL_PEAK = 100.0
"""The peak response for which the bounds of a rate are declared."""


class FitBatch(NamedTuple):
    """The data and bounds of each fit in a batch, along the first axis."""

    data: PyTree
    lower: Float[np.ndarray, "members free"]
    upper: Float[np.ndarray, "members free"]
    unit: Float[np.ndarray, "members free"]
    """The width of each parameter's typical range."""


def encode(values: Values, log: Bool[ArrayLike, "*batch free"]) -> Values:
    """Parameters in the coordinates of the search: logarithms where `log` is true."""
    xp = jnp if isinstance(values, jax.Array) or isinstance(log, jax.Array) else np
    positive = xp.maximum(values, xp.finfo(values.dtype).tiny)
    return cast(Values, xp.where(log, xp.log(positive), values))


def decode(point: Values, log: Bool[ArrayLike, "*batch free"]) -> Values:
    """The inverse of `encode`. Both take NumPy or JAX arrays."""
    xp = jnp if isinstance(point, jax.Array) or isinstance(log, jax.Array) else np
    return cast(Values, xp.where(log, xp.exp(xp.where(log, point, 0.0)), point))


@dataclass(frozen=True)
class Coordinates:
    """The search runs in the logarithm of some parameters. This is all that compiled code needs."""

    names: tuple[str, ...]
    log: tuple[bool, ...]

    def encode(self, values: npt.ArrayLike) -> Point:
        return encode(np.asarray(values, float), np.array(self.log, bool))

    def decode(self, point: npt.ArrayLike) -> Point:
        return decode(np.asarray(point, float), np.array(self.log, bool))

    def values_within(self, limits: Float[np.ndarray, "2 *batch free"], point: Point) -> Point:
        """Like `decode`, but a value within rounding of a limit, or past it, is the limit."""
        lower, upper = self.encode(limits)
        slack = 1e-13 * (upper - lower)
        value = np.where(point <= lower + slack, limits[0], self.decode(np.minimum(point, upper)))
        return np.where(point >= upper - slack, limits[1], value)

    def place(self, model: Model, point: Float[Array, " free"]) -> Model:
        """The model at a point of the search; differentiable."""
        values = decode(point, np.array(self.log, bool))
        return model.replace(**dict(zip(self.names, values, strict=True)))


@dataclass(frozen=True)
class Space(Coordinates):
    declared: tuple[Parameter, ...]
    bounds: tuple[tuple[float, float], ...]
    first: tuple[float, ...]
    """The model's own values, which are the first start."""
    chosen: tuple[bool, ...]
    """Whether the user chose that value; if not, it adapts to the scale of the data."""
    relative: tuple[bool, ...] = ()
    """Whether the bounds scale with a neuron's peak response."""
    peak: float = 1.0
    """The peak for which they are given: the whole table's, until `for_peak`."""

    def __len__(self) -> int:
        return len(self.names)

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.names, self.log)

    @cached_property
    def lower(self) -> Point:
        return self.encode([low for low, _ in self.bounds])

    @cached_property
    def upper(self) -> Point:
        return self.encode([high for _, high in self.bounds])

    def limits(self, peak: Float[np.ndarray, " neurons"]) -> Float[np.ndarray, "2 neurons free"]:
        """Each neuron's bounds. Those that follow its peak take in the user's start."""
        relative = np.array(self.relative or [False] * len(self), bool)
        factor = np.where(relative, np.where(peak > 0, peak / self.peak, 1.0)[:, None], 1.0)
        low, high = np.array(self.bounds).reshape(-1, 2).T[:, None] * factor
        start = np.where(relative & np.array(self.chosen, bool), self.first, np.nan)
        return np.array([np.fmin(low, start), np.fmax(high, start)])

    def for_peak(self, peak: float) -> "Space":
        """The space of one neuron."""
        if not any(self.relative):
            return self
        bounds = self.limits(np.array([peak]))[:, 0].T.tolist()
        return replace(self, bounds=tuple(map(tuple, bounds)), relative=())

    def values_at(self, point: Point) -> Point:
        """`values_within` this space's bounds."""
        return self.values_within(np.array(self.bounds).T, point)

    def typical(self, conditions: Conditions, rate: Rates) -> tuple[Point, Point]:
        """Each neuron's range of starts, low and high, given conditions and rates by neuron."""
        shown = np.asarray(conditions.contrast) > 0
        extent = np.where(shown, conditions.size + 2 * np.abs(conditions.position), np.nan)
        extent = np.where(shown.any((1, 2), keepdims=True), extent, 1.0)
        multiple = {
            "rate": np.abs(rate).max(-1),
            "space": np.nanmedian(extent.reshape(len(extent), -1), -1),
        }
        ranges = np.empty((2, len(rate), len(self)))
        for i, declared in enumerate(self.declared):
            factor = multiple.get(declared.scale or "", np.ones(len(rate)))
            ranges[..., i] = np.outer(declared.typical, np.where(factor > 0, factor, 1.0))
            if declared.scale == "angle":
                period = np.asarray(conditions.period)[:, 0]
                ranges[..., i] = _best_feature(conditions, rate) + np.outer([-0.5, 0.5], period)
        limits = self.limits(multiple["rate"])
        (low, high), (lower, upper) = self.encode(np.clip(ranges, *limits)), self.encode(limits)
        # The user's bounds may leave the usual range out altogether.
        missed = high <= low
        return np.where(missed, lower, low), np.where(missed, upper, high)

    def starts(
        self, low: Point, high: Point, count: int, seed: int, box: tuple[Point, Point] | None = None
    ) -> Float[np.ndarray, "neurons starts free"]:
        """The first start, then a Latin hypercube over each neuron's typical range.

        All neurons share the draws, so a neuron's result does not depend on its company. `box`
        holds each neuron's own bounds.
        """
        lower, upper = (np.broadcast_to(b, low.shape) for b in box or (self.lower, self.upper))
        rng = np.random.default_rng(seed)
        strata = rng.permuted(np.tile(np.arange(count - 1), (len(self), 1)), axis=1).T
        cube = (strata + rng.random(strata.shape)) / max(count - 1, 1)
        # Most starts of an angle stay near the best feature; a few try the far side.
        angle = [declared.scale == "angle" for declared in self.declared]
        cube = np.where(angle, 0.5 + 4 * (cube - 0.5) ** 3, cube)
        # Every third start ranges wider, since real optima do lie outside the typical range.
        wider = (np.arange(count - 1) % 3 == 2)[:, None] & ~np.array(angle)
        cube = np.where(wider, 0.5 + 2.5 * (cube - 0.5), cube)
        drawn = np.clip(low[:, None] + cube * (high - low)[:, None], lower[:, None], upper[:, None])
        own = self.encode(self.first)
        unscaled = np.array([declared.scale is None for declared in self.declared], bool)
        keep = np.array(self.chosen, bool) | (unscaled & (lower <= own) & (own <= upper))
        first = np.where(keep, np.clip(own, lower, upper), (low + high) / 2)
        return np.concatenate([first[:, None], drawn], 1)


def _best_feature(conditions: Conditions, rate: Rates) -> Float[np.ndarray, " neurons"]:
    """The direction of the responses' vector sum."""
    period = np.asarray(conditions.period)
    turn = np.exp(2j * np.pi * np.asarray(conditions.feature) / period[..., None])
    vector = (np.asarray(conditions.contrast) * turn).sum(-1)
    resultant = (vector * (rate - rate.mean(-1, keepdims=True))).sum(-1)
    return np.angle(resultant) / (2 * np.pi) * period[:, 0]


def parameter_names(model: Model, spellings: str | Iterable[str]) -> list[str]:
    """The parameters that a user names, in the model's order. A string is split at commas."""
    if isinstance(spellings, str):
        spellings = [name for name in spellings.split(",") if name.strip()]
    names = {model.resolve(spelling) for spelling in spellings}
    for name in sorted(names & set(model.settings())):
        raise InputError(
            f"{name} is a setting of {model.label()}, not a parameter, so it has no gradient and "
            f"no bounds. Choose its value with --set {name}=VALUE."
        )
    return [name for name in model.parameters() if name in names]


def checked_bounds(model: Model, bounds: Bounds | None) -> dict[str, tuple[float, float]]:
    """A user's bounds, by parameter name."""
    checked = {}
    for spelling, (low, high) in (bounds or {}).items():
        (name,) = parameter_names(model, [spelling])
        if not np.isfinite([low, high]).all():
            raise InputError(f"The bounds of {name}, {low:g}:{high:g}, must be finite numbers.")
        if low >= high:
            remedy = f"Write {name}={high:g}:{low:g}." if low > high else "Fix it with --set."
            fault = "reversed" if low > high else "equal"
            raise InputError(f"The bounds of {name}, {low:g}:{high:g}, are {fault}. {remedy}")
        checked[name] = (float(low), float(high))
    return checked


def make_space(
    model: Model,
    free: Sequence[str],
    bounds: Bounds,
    chosen: Collection[str],
    responses: Float[np.ndarray, " all"] | None = None,
) -> Space:
    """The space of `free`. Values that the user has `chosen` must lie within their bounds.

    Given the table's `responses`, the bounds of rates follow their unit and their sign.
    """
    declared, values = model.parameters(), model.values()
    peak = 0.0 if responses is None else float(np.abs(responses).max())
    signed = responses is not None and bool(responses.min() < 0)
    own = {name: _own_bounds(each, peak, signed) for name, each in declared.items()}
    limits = {name: bounds.get(name, own[name][0]) for name in declared}
    relative = {name: own[name][1] and name not in bounds for name in declared}
    for name in chosen:
        (low, high), value = limits[name], values[name]
        if relative[name]:  # any size may be right in some unit
            low, high = -np.inf if low < 0 else np.nextafter(0, 1) * (low > 0), np.inf
        if not (
            low <= value <= high if name in free else declared[name].allows(value, (low, high))
        ):
            role = "start" if name in free else "value"
            low, high = declared[name].bounds if relative[name] else (low, high)
            raise InputError(
                f"The {role} {name}={value:g} lies outside its bounds, {low:g}:{high:g}. "
                f"Choose a value between them, or change them with --bounds {name}=LO:HI."
            )
    return Space(
        names=tuple(free),
        log=tuple(declared[name].log and limits[name][0] > 0 for name in free),
        declared=tuple(_with_off_value(declared[name], values, free) for name in free),
        bounds=tuple(limits[name] for name in free),
        first=tuple(values[name] for name in free),
        chosen=tuple(name in chosen for name in free),
        relative=tuple(relative[name] for name in free),
        peak=peak or 1.0,
    )


def _with_off_value(
    declared: Parameter, values: Mapping[str, float], free: Collection[str]
) -> Parameter:
    if not (other := declared.off_equals):
        return declared
    if other not in values:
        raise unknown("parameter in off_equals", other, list(values))
    return replace(declared, off=None if other in free else float(values[other]))


def _own_bounds(declared: Parameter, peak: float, signed: bool) -> tuple[tuple[float, float], bool]:
    """A parameter's bounds for responses of this peak, and whether they follow the peak."""
    low, high = declared.bounds_for(signed)
    if declared.scale == "angle" and high - low >= 720:  # room for an interval round any turn
        return (2 * low, 2 * high), False
    # A tight bound is its author's constraint, unless the data are plainly in another unit.
    constraint = high < 10 * USUAL_PEAK and low / 10 <= peak <= 10 * high
    if declared.scale != "rate" or constraint or high <= 0 or not peak:
        return (low, high), False
    stretch = peak * max(1 / USUAL_PEAK, 20 / high)
    return (low * stretch if low < 0 else peak * min(low / USUAL_PEAK, 1e-3), high * stretch), True
