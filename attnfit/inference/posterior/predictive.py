"""What a posterior's draws predict, and its priors' own draws."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from attnfit.compute.devices import batch_size
from attnfit.compute.precision import cast, computing_in
from attnfit.compute.programs import program
from attnfit.compute.trees import take
from attnfit.data.conditions import Conditions
from attnfit.inference.problem.prior import Priors, parse_priors, priors_for
from attnfit.inference.problem.space import Coordinates
from attnfit.inference.records import Fitted
from attnfit.inference.uncertainty.bands import point_of
from attnfit.models.kit.base import Model

BAND_DRAWS = 256


def priors_of(result: Fitted, index: int) -> Priors:
    problem = result.problem
    given, fitted = (
        parse_priors(problem, result.options.prior),
        point_of(problem, result.fits[index]),
    )
    return take(priors_for(problem, problem.members([index]), given, fitted[None]), 0)


def prior_draws(result: Fitted, index: int, count: int) -> Float[np.ndarray, "draws free"]:
    priors, rng = priors_of(result, index), np.random.default_rng(result.options.seed)
    return priors.decode(priors.quantile(rng.random((count, len(priors.centre)))))


@program
def _responses(
    model: Model, coordinates: Coordinates, points: Array, conditions: Conditions, batch: int
) -> Float[Array, "draws conditions"]:
    def respond(point: Array) -> Array:
        return coordinates.place(model, point).predict(conditions)

    return jax.lax.map(respond, points, batch_size=batch if batch > 1 else None)


def band(
    result: Fitted, conditions: Conditions, owner: Int[np.ndarray, " conditions"]
) -> Float[np.ndarray, "2 conditions"]:
    """The 2.5% and 97.5% quantiles of the mean response; NaN for a neuron without draws."""
    problem, precision = result.problem, result.options.precision
    conditions, space = problem.facing(conditions, owner), problem.space
    model, limits = (
        problem.model.specialize(conditions, space.names),
        np.full((2, len(owner)), np.nan),
    )
    most = int(np.bincount(owner).max())
    for index in np.unique(owner):
        if (draws := result.draws[index]) is not None:
            rows, flat = np.flatnonzero(owner == index), draws.reshape(-1, len(space))
            points = space.encode(flat[np.linspace(0, len(flat) - 1, BAND_DRAWS).astype(int)])
            own = conditions[np.resize(rows, most)]  # one shape, so one program
            batch = min(BAND_DRAWS, batch_size(model.working_bytes(own), BAND_DRAWS, BAND_DRAWS))
            with computing_in(precision):
                given = cast((model, space.coordinates, points, own), precision)
                responses = np.asarray(_responses(*given, batch))[:, : len(rows)]
            limits[:, rows] = np.nanquantile(responses, [0.025, 0.975], axis=0)
    return limits
