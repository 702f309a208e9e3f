"""Response gain: the driven response grows, and spontaneous activity does not."""

from attnfit.data.conditions import Conditions
from attnfit.models.kit.base import Scalar
from attnfit.models.kit.tuning import GainModel


class ResponseGain(GainModel):
    """Descriptive: attention scales the response that the attended stimulus drives."""

    name = "response-gain"
    reverse_mode = True

    def response(self, condition: Conditions) -> Scalar:
        return self.spontaneous + (self.gain(condition.attended) * self.driven(condition)).sum()
