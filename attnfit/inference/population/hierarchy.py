"""The posterior of a population's centres, spreads and correlations.

Each fit's likelihood is replaced by a Gaussian, its *site*, so the neurons' own parameters
integrate out exactly. A fit's parameters are its group's centre, plus its neuron's deviation, plus
one of its own if the neuron is in several groups. All is in units of the default priors' widths.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.mcmc import hmc
from jaxtyping import Array, Float, Int
from scipy.optimize import minimize

from attnfit.compute.precision import computing_in
from attnfit.compute.programs import program
from attnfit.compute.trees import stack, take
from attnfit.inference.posterior.diagnostics import RUNS, independent_runs
from attnfit.inference.problem.prior import Priors
from attnfit.progress import Progress

Vector = Float[np.ndarray, " unknowns"]

SPREAD_SCALE, WITHIN_SCALE = 0.5, 0.25
"""The means of the exponential priors on the SDs over neurons, and over one neuron's groups."""
CONCENTRATION = 1.0
"""Each correlation's prior is then uniform, however many parameters there are."""
ACCEPTANCE, MOST_LEAPS = 0.8, 24
STRETCH, WARM_UP = 25, 3
"""Steps of one compiled call, and the calls that only tune the step size."""


class Sites(NamedTuple):
    """A neuron's log likelihood is `shift·x − x·precision·x / 2`, over all its fits' parameters."""

    precision: Float[Any, "stacked stacked neurons"]
    shift: Float[Any, "stacked neurons"]
    group: Int[Any, "slots neurons"]


class Population(NamedTuple):
    centre: Float[Any, "*draws groups free"]
    between: Float[Any, "*draws free free"]
    """The covariance over neurons."""
    within: Float[Any, "*draws free"]
    """The SD between one neuron's groups; 0 if no neuron is in two."""


class Hierarchy(eqx.Module):
    """The priors, and the map from unconstrained unknowns to a `Population`."""

    priors: Priors
    """On the centres."""
    log: Any
    """Which parameters are pooled in logs."""
    origin: Any
    unit: Any
    groups: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    """The most groups of one neuron."""

    def first_guess(self, centre: Float[np.ndarray, " free"]) -> Vector:
        """`centre` is in the priors' coordinates."""
        size, priors = len(centre), self.priors
        share = np.clip((centre - priors.lower) / (priors.upper - priors.lower), 1e-3, 1 - 1e-3)
        centres = np.tile(np.log(share / (1 - share)) * self._stretch(), self.groups)
        return np.concatenate([centres, np.zeros(size * (size + 1) // 2 + size * (self.slots > 1))])

    def _stretch(self) -> Any:
        return (self.priors.upper - self.priors.lower) / (4 * self.priors.width)

    def unfold(self, unknowns: Float[Array, " unknowns"]) -> tuple[Population, Float[Array, ""]]:
        """The population, and the log of its prior density over the unknowns."""
        size, priors = len(self.origin), self.priors
        edges = np.cumsum([self.groups * size, size * (size - 1) // 2])
        odds, angles, scores = jnp.split(unknowns, edges)
        odds = odds.reshape(self.groups, size) / self._stretch()
        own = priors.lower + (priors.upper - priors.lower) * jax.nn.sigmoid(odds)
        density = jax.nn.log_sigmoid(odds) + jax.nn.log_sigmoid(-odds)
        density = (density - jnp.where(priors.flat, 0, priors.standard(own) ** 2 / 2)).sum()  # pyright: ignore[reportArgumentType]
        values = jnp.where(priors.log & ~self.log, jnp.exp(jnp.where(priors.log, own, 0)), own)
        logged = self.log & ~priors.log
        values = jnp.where(logged, jnp.log(jnp.where(logged, values, 1)), values)

        spreads = -jax.scipy.special.log_ndtr(-scores)  # exponential, if the scores are normal
        density -= (scores**2).sum() / 2
        # An LKJ prior on the scaled inverse, unlike one on the correlations themselves, does not
        # press each of them towards 0 as parameters are added.
        rows = jnp.eye(size).at[np.tril_indices(size, -1)].set(jnp.sinh(angles))
        lengths = jnp.linalg.norm(rows, axis=1)
        density += jnp.log(jnp.cosh(angles)).sum()
        density -= (2 * CONCENTRATION + size - 1) * jnp.log(lengths).sum()
        inverse, _ = _small_inverse(rows @ rows.T)
        scale = SPREAD_SCALE * spreads[:size] / jnp.sqrt(jnp.diag(inverse))
        between = inverse * jnp.outer(scale, scale)
        within = WITHIN_SCALE * spreads[size:] if self.slots > 1 else jnp.zeros(size)
        return Population((values - self.origin) / self.unit, between, within), density

    def log_density(self, unknowns: Float[Array, " unknowns"], sites: Sites) -> Float[Array, ""]:
        population, log_prior = self.unfold(unknowns)
        precision, log_volume = _small_inverse(stacked_covariance(population, self.slots, jnp))
        mean = population.centre[sites.group].swapaxes(1, 2).reshape(sites.shift.shape)
        held_mean, held = jax.lax.stop_gradient((mean, precision))
        pull = sites.shift - (sites.precision * held_mean).sum(1)
        inverse, log_determinant = _inverse(sites.precision + held[..., None])
        offset = (inverse * pull).sum(1)
        value = ((sites.shift + pull) * held_mean + pull * offset).sum() - log_determinant
        # By Fisher's identity, the gradient is that of the neurons' expected log prior.
        deviation = offset + held_mean - mean
        expected = -(precision * (deviation @ deviation.T + inverse.sum(-1))).sum()
        value += expected - jax.lax.stop_gradient(expected)
        return log_prior + (value - mean.shape[1] * log_volume) / 2


def stacked_covariance(population: Population, slots: int, xp: Any = np) -> Any:
    """Of all of one neuron's fits' parameters."""
    between = xp.tile(population.between, (slots, slots))
    return between + xp.diag(xp.tile(population.within**2, slots))


def _inverse(matrices: Float[Array, "size size neurons"]) -> tuple[Array, Array]:
    """The inverses, and the sum of the log determinants. Sweeps vectorize where LAPACK loops."""
    index = jnp.arange(len(matrices))[:, None]

    def sweep(pivot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, total = carry
        row, here = swept[pivot], index == pivot
        marked = jnp.where(here, -1, row)
        kept = jnp.where(here[:, None] | here, 0, swept)
        return kept - marked[:, None] * (marked / row[pivot]), total + jnp.log(row[pivot]).sum()

    swept, total = jax.lax.fori_loop(0, len(matrices), sweep, (matrices, jnp.zeros(())))
    return -swept, total


@jax.custom_jvp
def _small_inverse(matrix: Float[Array, "size size"]) -> tuple[Array, Array]:
    inverse, log_determinant = _inverse(matrix[..., None])
    return inverse[..., 0], log_determinant


@_small_inverse.defjvp
def _small_inverse_slope(primals: Any, tangents: Any) -> Any:
    (inverse, log_determinant), (change,) = _small_inverse(*primals), tangents
    return (inverse, log_determinant), (-inverse @ change @ inverse, (inverse * change).sum())


@program
def _descent(hierarchy: Hierarchy, sites: Sites, unknowns: Array) -> tuple[Any, Any, Population]:
    value, gradient = jax.value_and_grad(hierarchy.log_density)(unknowns, sites)
    return -value, -gradient, hierarchy.unfold(unknowns)[0]


class Peak(NamedTuple):
    unknowns: Vector
    root: Float[np.ndarray, "unknowns unknowns"]
    """Maps a standard normal to the posterior's Gaussian approximation."""
    population: Population


def peak_at(hierarchy: Hierarchy, sites: Sites, unknowns: Vector, root: Any = None) -> Peak:
    """Without a `root`, it comes from the curvature there."""
    with computing_in():
        _, gradient, population = jax.device_get(_descent(hierarchy, sites, unknowns))
        if root is None:
            moved = unknowns + 1e-4 * np.eye(len(unknowns))
            rows = np.array([_descent(hierarchy, sites, each)[1] for each in moved]) - gradient
            strengths, directions = np.linalg.eigh(np.nan_to_num(rows + rows.T) / 2e-4)
            root = directions / np.sqrt(np.maximum(np.abs(strengths), 0.25))
    return Peak(unknowns, root, population)


def find_peak(hierarchy: Hierarchy, sites: Sites, start: Peak) -> Peak:
    """The posterior's mode, by quasi-Newton steps in the coordinates of `start`."""

    def descent(white: Vector) -> tuple[float, Vector]:
        value, gradient, _ = _descent(hierarchy, sites, start.unknowns + start.root @ white)
        if not np.isfinite(float(value) + np.asarray(gradient).sum()):
            return 1e300, np.zeros(len(white))
        return float(value), np.asarray(gradient) @ start.root

    with computing_in():
        limits = {"gtol": 0.003, "ftol": 0, "maxiter": 300}
        found = minimize(descent, 0 * start.unknowns, jac=True, method="L-BFGS-B", options=limits)
    kept = start.root if found.nit < 12 else None
    return peak_at(hierarchy, sites, start.unknowns + start.root @ found.x, kept)


@program
def _stretch(
    hierarchy: Hierarchy, sites: Sites, peak: Peak, carry: Any, seed: Array, tuning: Array
) -> Any:
    """`STRETCH` steps of Hamiltonian Monte Carlo, along paths of random length."""
    _, adapt, _ = dual_averaging_adaptation(ACCEPTANCE)

    def log_density(white: Array) -> Array:
        value = hierarchy.log_density(cast(Any, peak.unknowns + peak.root @ white), sites)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def step(carry: Any, drawn: tuple[Array, Array]) -> tuple[Any, Any]:
        (state, tuned), (key, length) = carry, drawn
        size = jnp.exp(jnp.where(tuning, tuned.log_step_size, tuned.log_step_size_avg))
        size = jnp.minimum(size, 1.0)
        leaps = jnp.minimum(jnp.ceil(length / size), MOST_LEAPS).astype(int)
        metric = jnp.ones(len(peak.unknowns))
        state, info = hmc.build_kernel()(key, state, log_density, size, metric, leaps)  # pyright: ignore[reportArgumentType]
        adapted = adapt(tuned, info.acceptance_rate)
        tuned = jax.tree.map(lambda new, old: jnp.where(tuning, new, old), adapted, tuned)
        return (state, tuned), (peak.unknowns + peak.root @ state.position, info.is_divergent)

    keys = jax.random.split(jax.random.key(seed), STRETCH + 1)
    lengths = jax.random.uniform(keys[0], (STRETCH,), minval=1.0, maxval=4.0)
    carry, (unknowns, divergent) = jax.lax.scan(step, carry, (keys[1:], lengths))
    return carry, jax.vmap(hierarchy.unfold)(unknowns)[0], divergent


def sample_population(
    hierarchy: Hierarchy, sites: Sites, peak: Peak, count: int, seed: int, progress: Progress
) -> Iterator[tuple[Population, float]]:
    """Independent chains, thinned to `count` draws each, and the share of divergent steps.

    Each further item comes from chains that have run twice as long.
    """
    rngs = [np.random.default_rng([seed, number]) for number in range(RUNS)]
    carries: list[Any] = [None] * RUNS
    kept: list[list[Any]] = [[] for _ in range(RUNS)]

    def extend(thinning: int, number: int, go_on: Callable[[], None]) -> tuple[Population, Any]:
        rng, own = rngs[number], kept[number]
        if carries[number] is None:
            white = 0.7 * rng.normal(size=len(peak.unknowns))
            value, gradient, _ = _descent(hierarchy, sites, peak.unknowns + peak.root @ white)
            state = cast(Any, hmc.HMCState)(
                white, -np.asarray(value), -np.asarray(gradient) @ peak.root
            )
            tuned = dual_averaging_adaptation(ACCEPTANCE)[0](0.1)
            carries[number] = jax.tree.map(np.asarray, (state, tuned))
        while (len(own) - WARM_UP) * STRETCH < count * thinning:
            go_on()
            how = (
                carries[number],
                rng.integers(2**32, dtype=np.uint32),
                np.bool_(len(own) < WARM_UP),
            )
            carries[number], *found = jax.device_get(_stretch(hierarchy, sites, peak, *how))
            own.append(found)
        draws, divergent = stack(own[WARM_UP:], np.concatenate)
        return take(draws, slice(0, count * thinning, thinning)), divergent.mean()

    for thinning in (1, 2, 4, 8):
        draws, divergent = stack(independent_runs(partial(extend, thinning), "float64", progress))
        yield draws, float(divergent.mean())
