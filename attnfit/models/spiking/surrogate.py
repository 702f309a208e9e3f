"""Spikes that are all or none going forward, and smooth to a derivative."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float


@jax.custom_jvp
def with_slope(value: Array, x: Array, slope: Array) -> Array:
    """`value`, whose derivative is taken to be `slope` times that of `x`.

    It works in forward and reverse mode, and a run without derivatives never computes `slope`.
    """
    return value


@with_slope.defjvp
def _with_slope_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    slope = primals[2]
    return with_slope(*primals), jax.lax.stop_gradient(slope) * tangents[1]


def spike(
    fired: Bool[Array, "*cells"], voltage: Float[Array, "*cells"], slope: Float[Array, "*cells"]
) -> Float[Array, "*cells"]:
    """1 where a cell fired, else 0, with `slope` spikes per mV as its surrogate derivative."""
    return with_slope(fired.astype(voltage.dtype), voltage, slope.astype(voltage.dtype))


def triangle(distance: Float[Array, "*cells"], half_width: ArrayLike) -> Float[Array, "*cells"]:
    """A bump of unit area round 0."""
    return jnp.maximum(1 - jnp.abs(distance) / half_width, 0) / half_width
