"""A user's model, as the release's manual teaches it."""

import jax.numpy as jnp

from attnfit import Model, parameter, power, setting
from attnfit.models.tuning import naka_rushton


class Signal(Model):
    """A contrast response that a further column and attention scale."""

    columns = ("signal",)

    top: float = parameter(20, (0, 500), unit="spikes/s", typical=(0.3, 1.5), scale="rate")
    slope: float = parameter(0, (-5, 5), typical=(-1, 1))
    attention_gain: float = parameter(1, (0.1, 10), log=True, free_when="attention")
    c50: float = setting(0.2)

    def response(self, condition):
        tuning = jnp.exp(self.slope * condition.extra["signal"])
        gain = power(self.attention_gain, condition.attention)
        return self.top * gain * tuning * naka_rushton(condition.contrast, self.c50, 2.0).sum()
