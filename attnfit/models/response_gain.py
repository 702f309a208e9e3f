"""Response gain: the driven response grows, and spontaneous activity does not."""

from attnfit.data.conditions import Conditions
from attnfit.models.base import Scalar
from attnfit.models.tuning import GainModel


class ResponseGain(GainModel):
    """Descriptive: attention scales the response that the attended stimulus drives."""

    name = "response-gain"

    def response(self, condition: Conditions) -> Scalar:
        return self.spontaneous + (self.gain(condition.attended) * self.driven(condition)).sum()
