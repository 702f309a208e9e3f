"""Cells round a ring of preferred directions, and the connections between them.

The connections' profiles are smooth, so neighbouring cells are grouped in sectors that share
their synaptic input. A small matrix between sectors then stands in for a million synapses.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from attnfit.models.kit.maths import circular_distance


def angles(cells: int) -> Float[np.ndarray, " cells"]:
    """Each cell's preferred direction in degrees: the middles of equal arcs, from 0."""
    return (np.arange(cells) + 0.5) * (360 / cells)


def gaussian(cells: int, width: ArrayLike, centre: ArrayLike) -> Float[Array, "... cells"]:
    """`exp(−d²/2σ²)` of each cell's distance from each `centre`, all in degrees."""
    distance = 360 * circular_distance(angles(cells), jnp.asarray(centre)[..., None], 360)
    return jnp.exp(-0.5 * (distance / width) ** 2)


def gaussian_between_sectors(sectors: int, width: ArrayLike) -> Float[Array, "sectors sectors"]:
    """The weights between sectors that act as `exp(−d²/2σ²)` does between cells."""
    # Pooling the senders and the receivers each add the variance of a sector, arc²/12.
    narrowed = jnp.sqrt(jnp.square(width) - (360 / sectors) ** 2 / 6)
    return gaussian(sectors, narrowed, angles(sectors)) * (width / narrowed)


def pooled(rates: Float[Array, "... cells"], at: ArrayLike, width: float) -> Float[Array, "..."]:
    """The mean rate of the cells that prefer directions near `at`, with Gaussian weights."""
    weights = gaussian(rates.shape[-1], width, at)
    return (rates * weights).sum(-1) / weights.sum(-1)


def first_harmonic(rates: Float[np.ndarray, "... cells"]) -> np.ndarray:
    """The complex amplitude of the rates' cosine: its size and direction are a bump's."""
    return 2 * (rates * np.exp(1j * np.radians(angles(rates.shape[-1])))).mean(-1)
