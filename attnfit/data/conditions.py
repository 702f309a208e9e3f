"""Stimuli and attention as arrays: all that a model sees of an experiment."""

from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Aspect = Literal[
    "contrast",
    "feature",
    "position",
    "size",
    "pairs",
    "attention",
    "attention_size",
    "attended_feature",
    "inner_size",
    "time",
]
"""A way in which conditions can differ. `pairs` is two or more stimuli shown at once, and
`inner_size` any annulus."""

ASPECTS: frozenset[str] = frozenset(get_args(Aspect))
CURVES = frozenset({"tuning", "contrast_curve"})
"""Found beside `feature` and `contrast` when these take three or more values."""


class Conditions(eqx.Module):
    """One condition, or many along leading axes. No entry is NaN.

    An absent stimulus has zero contrast. `feature` is a direction or an orientation, in degrees
    round a circle of `period`.
    """

    contrast: Float[Array, "*conditions stimuli"]
    feature: Float[Array, "*conditions stimuli"]
    position: Float[Array, "*conditions stimuli"]
    size: Float[Array, "*conditions stimuli"]
    attended: Float[Array, "*conditions stimuli"]
    """1 for the stimulus under spatial attention; all 0 when attention is away."""
    attention_size: Float[Array, "*conditions"]
    """Diameter of the attended region; 0 when attention is away."""
    attended_feature: Float[Array, "*conditions"]
    feature_attention: Float[Array, "*conditions"]
    """1 where `attended_feature` is attended, 0 where no feature is."""
    period: Float[Array, "*conditions"]
    extra: dict[str, Float[Array, "*conditions"]]
    """The table's columns that the model lists in `columns`."""
    inner_size: Float[Array, "*conditions stimuli"] = eqx.field(default=None, kw_only=True)
    """Diameter of an annulus's hole; 0 for a disc, and if not given."""
    time: Float[Array, "*conditions"] | None = eqx.field(default=None, kw_only=True)
    """A bin's centre, in ms from stimulus onset. This and the next two are None for mean rates."""
    bin_ms: Float[Array, "*conditions"] | None = eqx.field(default=None, kw_only=True)
    stimulus_ms: Float[Array, "*conditions"] | None = eqx.field(default=None, kw_only=True)
    """How long the stimulus is on. One that stays on lasts to the end of the table's last bin."""

    def __post_init__(self) -> None:
        if self.inner_size is None:
            zeros_like: Any = jnp.zeros_like if isinstance(self.size, jax.Array) else np.zeros_like
            object.__setattr__(self, "inner_size", zeros_like(self.size))

    @property
    def attention(self) -> Float[Array, "*conditions"]:
        """1 where spatial attention is on any stimulus, else 0."""
        return self.attended.sum(-1)

    @property
    def attention_position(self) -> Float[Array, "*conditions"]:
        return (self.attended * self.position).sum(-1)

    def __len__(self) -> int:
        return len(self.period)

    def __getitem__(self, index: Any) -> "Conditions":
        return jax.tree.map(lambda leaf: leaf[index], self)


def varying_aspects(conditions: Conditions) -> frozenset[str]:
    """The ways in which these conditions differ from one another."""
    c = conditions
    shown = np.asarray(c.contrast) > 0
    attended = np.asarray(c.attention) > 0

    def varies(values: Any) -> bool:
        return np.size(values) > 0 and bool(np.ptp(values) > 0)

    def varies_in_a_stimulus(values: Any) -> bool:
        return any(varies(v[s]) for v, s in zip(np.asarray(values).T, shown.T, strict=True))

    found = {
        "contrast": any(varies(column) for column in np.asarray(c.contrast).T),
        "feature": varies(np.asarray(c.feature % c.period[:, None])[shown]),
        "contrast_curve": any(len(np.unique(column)) > 2 for column in np.asarray(c.contrast).T),
        "tuning": len(np.unique(np.asarray(c.feature % c.period[:, None])[shown])) > 2,
        "position": varies_in_a_stimulus(c.position),
        "size": varies_in_a_stimulus(c.size),
        "inner_size": bool((np.asarray(c.inner_size)[shown] > 0).any()),
        "time": c.time is not None and varies(c.time),
        "pairs": bool((shown.sum(-1) > 1).any()),
        "attention": any(varies(column) for column in np.asarray(c.attended).T),
        "attention_size": varies(np.asarray(c.attention_size)[attended]),
        "attended_feature": varies(c.feature_attention) or varies(c.attended_feature % c.period),
    }
    return frozenset(aspect for aspect, present in found.items() if present)
