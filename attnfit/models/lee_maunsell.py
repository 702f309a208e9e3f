"""Lee & Maunsell 2009, PLoS ONE 4:e4651. Equation numbers are the paper's."""

import jax
import jax.numpy as jnp

from attnfit.data.conditions import Conditions
from attnfit.models.kit.base import Scalar
from attnfit.models.kit.maths import power
from attnfit.models.kit.parameters import parameter
from attnfit.models.kit.tuning import (
    PerStimulus,
    TunedNeuron,
    distance_to,
    receptive_field_diameter,
    sensitivity,
)

SILENT = 1e-12
"""Below this share of `r_max`, powers would lose the gradient that lifts `spontaneous` off 0."""


class LeeMaunsell(TunedNeuron):
    """Attention acts only through normalization (Lee & Maunsell 2009).

    The paper's model is static; `time_course` relaxes to Eq. 3 with first-order dynamics.
    """

    name = "lee-maunsell"
    reverse_mode = True
    expresses = frozenset({"contrast", "feature", "position", "inner_size", "pairs", "attention"})

    # fmt: off
    u: Scalar = parameter(
        1, (0.1, 20),
        about="power of summation: 1 averages the inputs, a large one takes the greatest",
        typical=(0.7, 4), log=True, free_when="pairs")
    s: Scalar = parameter(
        0.05, (1e-4, 1), about="normalization at zero contrast", typical=(0.01, 0.3), log=True,
        free_when="contrast_curve+pairs+attention")
    alpha: Scalar = parameter(
        0.1, (1e-3, 1e3), symbol="α",
        about="slope of normalization with contrast, which is a fraction", typical=(0.05, 5),
        log=True, free_when=("contrast_curve+pairs", "contrast_curve+attention", "position+pairs"))
    beta: Scalar = parameter(
        5, (0.01, 1e3), symbol="β", about="attention's factor on that slope; 1 is no effect",
        typical=(1, 10), log=True, free_when="attention", off=1)
    # fmt: on
    rf_diameter: Scalar = receptive_field_diameter("position", "inner_size")

    def normalization(self, contrast: PerStimulus, beta: PerStimulus | float = 1.0) -> PerStimulus:
        """Eq. 4, and with `beta` Eq. 5."""
        return (1 - self.s) * -jnp.expm1(-beta * self.alpha * contrast) + self.s

    def combine(self, alone: PerStimulus, contrast: PerStimulus, attended: PerStimulus) -> Scalar:
        """Eq. 3, from the unattended response to each stimulus `alone`."""
        # Powers need rates that are not negative, so count them from the lowest if that is.
        lowest = _below_zero(self.spontaneous + _below_zero(self.r_null))
        alone, spontaneous = alone - lowest, self.spontaneous - lowest
        # Eq. 3 holds in any unit of rate. In that of the greatest, no power overflows.
        greatest = jax.lax.stop_gradient(jnp.maximum(alone.max(), spontaneous))
        active = greatest > SILENT * self.r_max
        unit = jnp.where(active, greatest, 1.0)
        blank = power(spontaneous / unit, self.u)
        # Eqs. 11 and 12: each direct input to the power u, less that of a blank.
        direct = (1 + self.s / self.normalization(contrast)) * (power(alone / unit, self.u) - blank)
        weight = self.normalization(contrast, 1 + (self.beta - 1) * attended)
        # A lone stimulus is paired with a blank (Eq. 10); any further blanks do not count.
        places = jnp.maximum((contrast > 0).sum(), 2).astype(weight.dtype)
        total_weight = (weight - self.s).sum() + places * self.s
        together = unit * power(blank + (weight * direct).sum() / total_weight, 1 / self.u)
        return jnp.where(active, lowest + together, self.spontaneous)

    def response(self, condition: Conditions) -> Scalar:
        inside = sensitivity(distance_to(condition), self.rf_diameter)
        alone = self.spontaneous + inside * self.driven(condition)  # Eqs. 6 and 8
        return self.combine(alone, inside * condition.contrast, condition.attended)


def _below_zero(rate: Scalar) -> Scalar:
    return jnp.where(rate < 0, rate, 0.0)  # unlike `minimum`, it has no slope at 0
