"""The feature-similarity gain of Treue & Martinez-Trujillo 1999, Nature 399:575."""

import jax.numpy as jnp

from attnfit.data.conditions import Conditions
from attnfit.models.kit.base import Scalar
from attnfit.models.kit.parameters import parameter
from attnfit.models.kit.tuning import TunedNeuron


class FeatureSimilarity(TunedNeuron):
    """Descriptive: the gain grows with the attended feature's likeness to the preferred one."""

    name = "feature-similarity"
    reverse_mode = True
    expresses = frozenset({"contrast", "feature", "pairs", "attended_feature"})

    # fmt: off
    g0: Scalar = parameter(
        1, (0.02, 50), about="mean gain while a feature is attended", typical=(0.8, 1.3), log=True,
        free_when="attended_feature", off=1)
    g1: Scalar = parameter(
        0.2, (-10, 10),
        about="gain added by attending the preferred feature, and lost by attending the opposite",
        typical=(0, 0.4), free_when="attended_feature", off=0)
    # fmt: on

    def gain(self, condition: Conditions) -> Scalar:
        """`g0 + g1·cos(preferred − attended)`, not below 0; 1 while no feature is attended."""
        angle = 2 * jnp.pi * (self.preferred - condition.attended_feature) / condition.period
        attending = jnp.maximum(self.g0 + self.g1 * jnp.cos(angle), 0.0)
        return 1 + (attending - 1) * condition.feature_attention

    def response(self, condition: Conditions) -> Scalar:
        return self.gain(condition) * (self.spontaneous + self.driven(condition).sum())
