"""What is random in the gamma network: the rhythm, the Poisson inputs and the background's kicks.

A cell needs four random numbers a step, so each gets 16 bits, half of one hash.
"""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32
from scipy.linalg import expm

from attnfit.models.spiking import noise
from attnfit.models.spiking.surrogate import with_slope

BAND_HZ = (45.0, 55.0)

Draw = Int[Array, "*shape"]
"""Uniform on the whole numbers below 2¹⁶."""
Oscillators = tuple[Float[Array, "stimuli trials"], ...]

_LEVELS = 2**16


def indices(trials: UInt32[Array, " trials"], *shape: int) -> UInt32[Array, "*shape trials"]:
    """A counter for each element, the same whatever other trials are in the batch."""
    return noise.counters(*shape, 1) + trials * np.uint32(math.prod(shape))


def stationary(
    seed: UInt32[Array, ""], trials: UInt32[Array, " trials"], n: int
) -> tuple[Float[Array, "n trials"], ...]:
    """Two sets of standard normals to start from, drawn at a step that no run reaches."""
    return tuple(noise.normal(noise.random_bits(seed, 2**32 - 1, indices(trials, 2, n))))


def band_noise(
    oscillators: Oscillators,
    seed: UInt32[Array, ""],
    trials: UInt32[Array, " trials"],
    steps: Int[Array, " steps"],
    dt: float,
) -> tuple[Oscillators, Float[Array, "steps stimuli trials"]]:
    """η of Eq. 1: white noise through a Butterworth band-pass, at unit variance.

    That is the velocity of a damped oscillator under random kicks. With two pairs of position and
    velocity in `oscillators`, the kicked one drives the other, and the filter is of second order.
    """
    low, high = (2 * math.pi * hz / 1000 for hz in BAND_HZ)
    order = len(oscillators) // 2
    low_pass = {1: [[-1]], 2: [[0, 1], [-1, -math.sqrt(2)]]}[order]
    turning = np.kron(np.eye(order), [[0, 1], [-1, 0]]) * math.sqrt(low * high)
    matrix = expm(dt * (turning + np.kron(low_pass, [[0, 0], [0, high - low]])))
    # Kicks restore the variance that a step's damping takes.
    size = math.sqrt(len(matrix) - np.square(matrix).sum())
    bits = noise.random_bits(seed, steps[:, None, None], indices(trials, len(oscillators[0])))

    def step(state: Oscillators, kick: Array) -> tuple[Oscillators, Array]:
        *rest, last = (sum(map(operator.mul, row, state)) for row in matrix.tolist())  # pyright: ignore
        moved: Any = (*rest, last + kick)
        return moved, moved[1]

    return jax.lax.scan(step, oscillators, size * noise.normal(bits))


def halves(bits: noise.Bits) -> tuple[Draw, Draw]:
    return (bits >> 16).astype(jnp.int32), (bits & (_LEVELS - 1)).astype(jnp.int32)


def three_point(draw: Draw) -> Float[Array, "*shape"]:
    """±√3, each one time in six, else 0: it has a standard normal's first five moments."""
    sixth = round(_LEVELS / 6)
    return math.sqrt(3) * ((draw >= _LEVELS - sixth).astype(float) - (draw < sixth))


def poisson_edges(mean: Float[Array, "*shape"], largest: int) -> list[Draw]:
    """The draws from which a count is 1, 2, ... `largest`. A layer's cells share them."""
    mean = jax.lax.stop_gradient(mean)
    term = below = jnp.exp(-mean) * _LEVELS
    edges = []
    for count in range(1, largest + 1):
        edges.append((below + 0.5).astype(jnp.int32))
        term = term * mean * (1 / count)
        below = below + term
    return edges


def poisson_count(draw: Draw, mean: Float[Array, "..."], edges: list[Draw]) -> Float[Array, "..."]:
    """A Poisson count. Its derivative is that of `mean + z·√mean`, so the variance follows too."""
    count = jnp.asarray(sum((draw >= edge).astype(jnp.int32) for edge in edges)).astype(float)
    slope = 0.5 + 0.5 * count / jnp.maximum(mean, 1e-6)
    return with_slope(count, jnp.broadcast_to(mean, count.shape), slope)
