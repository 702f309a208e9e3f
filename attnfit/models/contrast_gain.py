"""Contrast gain: the contrast response shifts sideways."""

from attnfit.data.conditions import Conditions
from attnfit.models.kit.base import Scalar
from attnfit.models.kit.tuning import GainModel


class ContrastGain(GainModel):
    """Descriptive: attention divides the attended stimulus's c50."""

    name = "contrast-gain"
    reverse_mode = True

    def response(self, condition: Conditions) -> Scalar:
        return self.spontaneous + self.driven(condition, self.gain(condition.attended)).sum()
