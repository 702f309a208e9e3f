"""The microcircuit's cells and connections, and the exact shortcuts that a design allows."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from attnfit.data.conditions import Conditions

N_FEATURES = 16
EDGE = 20
"""Layer 4 positions run from −EDGE to EDGE; layer 2/3 has a cell at every second one."""
RF_WIDTH = 5
"""Positions across one receptive field."""


@dataclass(frozen=True)
class Grid:
    """The cells that are simulated. Leaving the others out changes no response.

    Layer 4 cells without input stay silent, since amplification only multiplies. In a symmetric
    design, a cell stands for its mirror image too.
    """

    first: int = -EDGE
    last: int = EDGE
    mirror_space: bool = False
    mirror_features: bool = False

    @property
    def features(self) -> Int[np.ndarray, " features"]:
        """Steps round the circle from the preferred feature."""
        return np.arange(N_FEATURES // 2 + 1 if self.mirror_features else N_FEATURES)

    @property
    def layer4(self) -> Int[np.ndarray, " x4"]:
        return np.arange(0 if self.mirror_space else self.first, self.last + 1)

    def layer23(self, reach: int) -> Int[np.ndarray, " x2"]:
        every = np.arange(0 if self.mirror_space else -EDGE, EDGE + 1, 2)
        return every[(every >= self.first - reach) & (every <= self.last + reach)]

    def distances(
        self, to: Int[np.ndarray, " post"], source: Int[np.ndarray, " pre"]
    ) -> Float[np.ndarray, "images post pre"]:
        """Distances from each source cell and from its mirror image; inf where it has none."""
        direct = np.abs(to[:, None] - source).astype(float)
        if not self.mirror_space:
            return direct[None]
        return np.stack([direct, np.where(source > 0, to[:, None] + source, np.inf)])

    def surround_weights(self, reach: int) -> Float[np.ndarray, "x4 x2"]:
        """Eq. 2, with distance in layer 2/3 spacings."""
        distance = self.distances(self.layer4, self.layer23(reach)) / 2
        weight = np.interp(distance, [1, 2, 3, 4], [0, 1, 1, 0.4])
        return np.where(np.isfinite(distance), weight, 0).sum(0)

    def feature_weights(self) -> Float[np.ndarray, "pre post"]:
        """Eq. 1."""
        every = np.arange(N_FEATURES)
        apart = np.abs(every[:, None] - self.features)
        weight = np.maximum(np.minimum(apart, N_FEATURES - apart) - 2, 0) / 6
        stands_for = np.minimum(every, N_FEATURES - every) if self.mirror_features else every
        return (self.features[:, None] == stands_for) @ weight


def smallest_grid(
    conditions: Conditions, rf_diameter: float | None, preferred: float | None
) -> Grid:
    """The fewest cells that give these conditions' responses.

    Pass None for `rf_diameter` if input may arrive anywhere, and for `preferred` if it may move.
    """
    c = conditions
    shown = np.asarray(c.contrast) > 0
    position, size = np.asarray(c.position), np.asarray(c.size)
    first, last = -EDGE, EDGE
    if rf_diameter is not None and rf_diameter > 0:
        edges = np.append([(position - size / 2)[shown], (position + size / 2)[shown]], 0.0)
        edges = np.clip(edges * RF_WIDTH / rf_diameter, -EDGE, EDGE)
        first, last = int(np.floor(edges.min() + 0.5)), int(np.ceil(edges.max() - 0.5))
    mirror_features = False
    if preferred is not None:
        offset = np.concatenate([c.feature, c.attended_feature[:, None]], axis=1) - preferred
        present = np.concatenate([shown, c.feature_attention[:, None] > 0], axis=1)
        half_turns = (2 * offset / np.asarray(c.period)[:, None])[present]
        mirror_features = bool((np.abs(half_turns - half_turns.round()) < 1e-12).all())
    mirror_space = not position[shown | (np.asarray(c.attended) > 0)].any()
    return Grid(first, last, mirror_space, mirror_features)


def cover(
    cells: Int[np.ndarray, " x"], centre: Array, outer: Array, inner: Array, blur: Array | None
) -> Float[Array, "x ..."]:
    """How much of each cell's input field a region covers, from `inner` to `outer` of its centre.

    Lengths are in positions. The field is a Gaussian of SD `blur`, or without one a unit width.
    """
    x = jnp.asarray(cells, centre.dtype).reshape(-1, *[1] * centre.ndim)
    sides = jnp.stack([jnp.stack([inner, outer]), -jnp.stack([outer, inner])], 1)
    low, high = sides[:, :, None] + centre - x
    sharp = jnp.clip(high, -0.5, 0.5) - jnp.clip(low, -0.5, 0.5)
    if blur is None:
        return sharp.sum(0)
    # Far tails keep their digits below the cell, where above it they are a difference near 1.
    flipped = jnp.where(low + high > 0, jnp.stack([-high, -low]), jnp.stack([low, high]))
    below = jax.lax.erfc(-flipped / (2**0.5 * jnp.where(blur > 0, blur, 1.0))) / 2
    return jnp.where(blur > 0, below[1] - below[0], sharp).sum(0)


def leaves_grid(conditions: Conditions, rf_diameter: float) -> bool:
    """Whether a stimulus reaches past the last cell."""
    reach = np.abs(conditions.position) + np.asarray(conditions.size) / 2
    shown = np.asarray(conditions.contrast) > 0
    return bool((reach[shown] * RF_WIDTH > (EDGE + 0.5) * rf_diameter).any())
