"""Activity gain: all activity grows by one factor."""

from attnfit.data.conditions import Conditions
from attnfit.models.kit.base import Scalar
from attnfit.models.kit.tuning import GainModel


class ActivityGain(GainModel):
    """Descriptive: attention scales the whole response, spontaneous activity included."""

    name = "activity-gain"
    reverse_mode = True

    def response(self, condition: Conditions) -> Scalar:
        return self.gain(condition.attention) * (self.spontaneous + self.driven(condition).sum())
