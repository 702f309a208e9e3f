"""The distinct simulations that a table of conditions needs.

The ring looks the same from every direction. So each condition is turned until its attended
direction, or else its first stimulus, lies at 0°, and conditions that then coincide are read from
different cells of one simulation.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from attnfit.compute.programs import program
from attnfit.data.conditions import Conditions

_STEPS_PER_TURN = 36_000
_ABSENT = -1


class Scenes(NamedTuple):
    cued: Bool[Array, " scenes"]
    """Whether 0° is attended."""
    directions: Float[Array, "scenes stimuli"]
    shown: Bool[Array, "scenes stimuli"]
    of_condition: Int[Array, " conditions"]
    turned_by: Float[Array, " conditions"]
    """The direction, in the table's own degrees, that lies at 0° of the ring."""
    shown_ms: Float[Array, " scenes"] | None = None
    """How long a time course's stimuli are on."""


def _keys(c: Conditions, xp: ModuleType) -> tuple[Array, Array]:
    """A row of integers for each condition, equal where the simulations are; and the turns."""
    shown, cued = c.contrast > 0, c.feature_attention > 0
    first = xp.take_along_axis(c.feature, shown.argmax(-1)[:, None], -1)[:, 0]
    turned_by = xp.where(cued, c.attended_feature, first)
    turns = (c.feature - turned_by[:, None]) / c.period[:, None]
    steps = xp.round(turns % 1 * _STEPS_PER_TURN).astype(np.int32) % _STEPS_PER_TURN
    stimuli = xp.sort(xp.where(shown, steps, _ABSENT), axis=-1)
    lasts = xp.zeros_like(cued) if c.stimulus_ms is None else xp.round(c.stimulus_ms.clip(max=1e6))
    first_two = xp.stack([cued.astype(np.int32), lasts.astype(np.int32)], -1)
    return xp.concatenate([first_two, stimuli], -1), turned_by


def count_scenes(conditions: Conditions) -> int | None:
    """How many simulations differ; None inside compiled code, where values are unknown."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(conditions)):  # pyright: ignore[reportAttributeAccessIssue]
        return None
    # An angle on the edge between two steps may round either way in the two precisions.
    return max(
        len(np.unique(_keys(jax.tree.map(convert, conditions), np)[0], axis=0))
        for convert in (lambda x: np.asarray(x, np.float32), lambda x: np.asarray(x, np.float64))
    )


@program
def find_scenes(conditions: Conditions, count: int) -> Scenes:
    """The first `count` scenes. A condition that needs a further one has an index past them."""
    keys, turned_by = _keys(conditions, jnp)
    distinct, index = jnp.unique(keys, axis=0, size=count, return_inverse=True)
    stimuli = distinct[:, 2:]
    directions = stimuli * (360 / _STEPS_PER_TURN)
    shown_ms = None if conditions.time is None else distinct[:, 1].astype(float)
    cued, shown = distinct[:, 0] > 0, stimuli != _ABSENT
    return Scenes(cued, directions, shown, index.ravel(), turned_by, shown_ms)
