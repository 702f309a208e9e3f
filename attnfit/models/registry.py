"""Finding a model by name, or in a user's file."""

import importlib

from attnfit.errors import unknown
from attnfit.models.base import Model

RATE_MODELS = {
    "microcircuit": "microcircuit:Microcircuit",
    "lee-maunsell": "lee_maunsell:LeeMaunsell",
    "biased-competition": "biased_competition:BiasedCompetition",
    "reynolds-heeger": "reynolds_heeger:ReynoldsHeeger",
    "contrast-gain": "contrast_gain:ContrastGain",
    "response-gain": "response_gain:ResponseGain",
    "activity-gain": "activity_gain:ActivityGain",
    "feature-similarity": "feature_similarity:FeatureSimilarity",
}
SPIKING_MODELS = {
    "mt-pfc": "spiking.mt_pfc:MtPfc",
    "gamma-feedforward": "spiking.gamma_feedforward:GammaFeedforward",
}
MODELS = RATE_MODELS | SPIKING_MODELS

ModelLike = str | Model | type[Model]


def load_model(model: ModelLike) -> Model:
    """A model at its defaults, from its name, `file.py:Class` or its class; or the one given."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type):
        return model()
    name = model.lower().replace("_", "-")
    if name not in MODELS:
        raise unknown("model", model, MODELS)
    module, class_name = MODELS[name].split(":")
    return getattr(importlib.import_module(f"attnfit.models.{module}"), class_name)()
