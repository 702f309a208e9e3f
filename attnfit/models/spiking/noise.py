"""Random numbers as a hash of (seed, step, index), cheap enough to draw at every time step.

Nothing is carried from step to step, so a checkpointed loop redraws the same numbers, and a
trial's noise does not depend on what it is batched with.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32
from scipy.special import pdtr

Bits = UInt32[Array, "*shape"]

_GOLDEN = np.uint32(0x9E3779B9)
# The multipliers and shifts of Chris Wellons's public-domain hash `lowbias32`.
_FIRST, _SECOND = np.uint32(0x7FEB352D), np.uint32(0x846CA68B)


def _mix(x: Bits, key: ArrayLike = 0) -> Bits:
    x = (x ^ (x >> 16)) * _FIRST + key
    x = (x ^ (x >> 15)) * _SECOND
    return x ^ (x >> 16)


def _unsigned(x: ArrayLike) -> Bits:
    return jnp.asarray(np.uint32(x) if isinstance(x, int) else x).astype(jnp.uint32)


def substream(seed: ArrayLike, number: ArrayLike) -> Bits:
    """The seed of an independent stream: one for each source of noise, or for each trial."""
    seed = _unsigned(seed)
    return _mix(_mix(seed + _GOLDEN) + _unsigned(number) * _GOLDEN, seed)


def counters(*shape: int) -> Bits:
    """A different index for each element of an array of this shape."""
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def random_bits(seed: ArrayLike, step: ArrayLike, index: ArrayLike) -> Bits:
    """32 random bits for each element of the three arguments, broadcast together."""
    key = substream(seed, step)
    # With a key on each side of the first round, no step's numbers are another's, shifted.
    return _mix(_unsigned(index) * _GOLDEN + key, _mix(key ^ _unsigned(seed)))


def uniform(bits: Bits) -> Float[Array, "*shape"]:
    """Uniform strictly between 0 and 1, and the same in either precision."""
    return ((bits >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def normal(bits: Bits) -> Float[Array, "*shape"]:
    """Standard normal, by the inverse distribution function; it reaches 5.3 deviations."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform(bits) - 1)


def largest_count(mean: float, tail: float = 1e-7) -> int:
    """The count that a Poisson variable of this mean exceeds with probability under `tail`."""
    count = 1
    while 1 - pdtr(count, mean) >= tail:
        count += 1
    return count


def poisson(bits: Bits, mean: ArrayLike, largest: int | None = None) -> Float[Array, "*shape"]:
    """Poisson counts by the inverse distribution function, for the small means of one step.

    Counts stop at `largest`, which a traced or array `mean` needs: see `largest_count`. They have
    no derivative with respect to `mean`.
    """
    if isinstance(mean, float | int):
        below = pdtr(np.arange(largest or largest_count(mean)), mean)
        edges = np.minimum(below * 2.0**32, 2**32 - 1).astype(np.uint32)
        return jnp.asarray(sum((bits > edge).astype(jnp.int32) for edge in edges)).astype(float)
    if largest is None:
        raise TypeError("poisson needs `largest` unless the mean is a plain number")
    mean, draw = jax.lax.stop_gradient(jnp.asarray(mean)), uniform(bits)
    term = below = jnp.exp(-mean)
    count = (draw > below).astype(float)
    for k in range(1, largest):
        term = term * mean * (1 / k)
        below = below + term
        count = count + (draw > below)
    return count
