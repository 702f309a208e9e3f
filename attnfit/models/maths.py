"""Arithmetic that keeps its gradients finite at the edges where data lie."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def power(base: ArrayLike, exponent: ArrayLike) -> Float[Array, "..."]:
    """`base ** exponent` for a positive exponent, and 0 with zero gradient where `base` <= 0."""
    base = jnp.asarray(base)
    # Derivatives divide by the base, so stay clear of underflow.
    absent = base <= (1e-140 if base.dtype == jnp.float64 else 1e-30)
    return jnp.where(absent, 0.0, jnp.exp(exponent * jnp.log(jnp.where(absent, 1.0, base))))


def circular_distance(a: ArrayLike, b: ArrayLike, period: ArrayLike) -> Float[Array, "..."]:
    """The distance round the circle, as a fraction of the period: 0 to 0.5."""
    turns = (jnp.asarray(a) - b) / period
    offset = turns - jnp.round(turns)
    # Unlike `abs`, this has the symmetric derivative, 0, at the cusp.
    return offset * jnp.sign(offset)
