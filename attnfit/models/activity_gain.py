"""Activity gain: all activity grows by one factor."""

from attnfit.data.conditions import Conditions
from attnfit.models.base import Scalar
from attnfit.models.tuning import GainModel


class ActivityGain(GainModel):
    """Descriptive: attention scales the whole response, spontaneous activity included."""

    name = "activity-gain"

    def response(self, condition: Conditions) -> Scalar:
        return self.gain(condition.attention) * (self.spontaneous + self.driven(condition).sum())
