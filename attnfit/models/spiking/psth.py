"""From a network's activity at each step to its mean rate in each bin of a time course."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from attnfit.data.conditions import Conditions
from attnfit.errors import InputError
from attnfit.models.kit.parameters import parameter
from attnfit.models.spiking.surrogate import with_slope

LONGEST_LATENCY_MS = 300.0
LONGEST_COURSE_MS = 60_000
SLOPE_MS = 5.0
"""The derivative by latency is a difference over ± this, since single steps are too noisy."""


class Span(NamedTuple):
    """The whole milliseconds that are simulated on each side of the stimulus's onset."""

    before: int
    after: int


def latency() -> Any:
    return parameter(
        0,
        (0, LONGEST_LATENCY_MS),
        unit="ms",
        about="delay of a time course",
        typical=(20, 100),
        free_when="time",
        kw_only=True,
    )


def span_of(conditions: Conditions, latency_ms: ArrayLike, varying: Collection[str]) -> Span | None:
    """What these bins need at any latency that a fit may try; None for mean rates."""
    if conditions.time is None:
        return None
    time, half = np.asarray(conditions.time), np.asarray(conditions.bin_ms) / 2
    least = most = float(np.asarray(latency_ms))
    if "latency_ms" in varying:
        least, most = -SLOPE_MS, LONGEST_LATENCY_MS + SLOPE_MS
    before, after = most - (time - half).min(), (time + half).max() - least
    span = Span(math.ceil(max(before, 0)), math.ceil(max(after, 1)))
    if sum(span) > LONGEST_COURSE_MS:
        raise InputError(
            f"These bins span {sum(span):,} ms, and a spiking network's time course may last "
            f"{LONGEST_COURSE_MS:,}. Keep fewer bins, or take mean rates with --window."
        )
    return span


def bin_weights(
    conditions: Conditions, latency_ms: ArrayLike, first_ms: float, step_ms: float, steps: int
) -> Float[Array, "conditions steps"]:
    """Each step's share of each bin, for steps from `first_ms`; NaN for a bin beyond them."""
    time, width = jnp.asarray(conditions.time)[:, None], jnp.asarray(conditions.bin_ms)[:, None]
    begins = first_ms + step_ms * jnp.arange(steps)

    def shares(delay: Array) -> Array:
        opens, closes = (time - delay + side * width / 2 - begins for side in (-1, 1))
        return (jnp.clip(closes, 0, step_ms) - jnp.clip(opens, 0, step_ms)) / width

    fixed = jax.lax.stop_gradient(jnp.asarray(latency_ms, time.dtype))
    here = shares(fixed)
    slope = (shares(fixed + SLOPE_MS) - shares(fixed - SLOPE_MS)) / (2 * SLOPE_MS)
    weights = with_slope(here, jnp.broadcast_to(latency_ms, here.shape).astype(here.dtype), slope)
    return jnp.where(here.sum(-1, keepdims=True) > 0.99, weights, jnp.nan)
