import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from attnfit.errors import InputError
from attnfit.models.spiking import lif, noise, ring, synapses
from attnfit.models.spiking.base import SpikingModel, require_memory
from attnfit.models.spiking.scan import checkpointed_scan
from attnfit.models.spiking.surrogate import spike, triangle

STEPS, CELLS = 2000, 512


def block_of_bits(seed):
    return noise.random_bits(seed, np.arange(STEPS)[:, None], noise.counters(CELLS))


@pytest.fixture(scope="module")
def bits():
    return block_of_bits(0)


def test_every_byte_of_the_bits_is_uniform(bits):
    for byte in np.asarray(bits).view(np.uint8).reshape(-1, 4).T:
        assert 1e-4 < stats.chisquare(np.bincount(byte)).pvalue < 1 - 1e-4


@pytest.mark.parametrize("shift", [(1, 0), (0, 1), (1, 1), (1, -1), (0, 64), (10, 0)])
def test_neighbours_in_time_and_space_are_independent(bits, shift):
    top = np.asarray(bits >> 28)
    pairs = 16 * top + np.roll(top, shift, (0, 1))
    assert stats.chisquare(np.bincount(pairs.ravel())).pvalue > 1e-4


def test_neighbouring_seeds_and_substreams_are_independent(bits):
    seeds = [1, 2, noise.substream(0, 0), noise.substream(0, 1), noise.substream(1, 0)]
    draws = [noise.uniform(block).ravel() for block in (bits, *map(block_of_bits, seeds))]
    correlations = np.corrcoef(draws)[np.triu_indices(len(draws), 1)]
    assert np.abs(correlations).max() < 4 / np.sqrt(bits.size)


def test_normal_draws_are_normal_and_finite_at_the_extremes(bits):
    assert stats.kstest(np.ravel(noise.normal(bits)), "norm").pvalue > 1e-3
    assert np.isfinite(noise.normal(jnp.array([0, 2**32 - 1], jnp.uint32))).all()


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("mean", [0.036, 0.18, 1.8])
def test_counts_are_poisson(bits, mean, traced):
    given = (jnp.asarray(mean), noise.largest_count(mean)) if traced else (mean,)
    counts = np.asarray(noise.poisson(bits, *given), int)
    last = int(stats.poisson.isf(2e-5, mean))
    expected = np.append(stats.poisson.pmf(range(last), mean), stats.poisson.sf(last - 1, mean))
    observed = np.bincount(np.minimum(counts, last).ravel())
    assert stats.chisquare(observed, expected * counts.size).pvalue > 1e-4
    # Correlations too weak to see in pairs would add up in a cell's or a step's total.
    for totals in (counts.sum(0), counts.sum(1)):
        assert totals.var() / totals.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / len(totals)))


def test_a_spike_is_binary_with_the_same_slope_in_both_modes():
    def fire(v):
        return spike(v > 0, v, triangle(v, 2.0))

    v = jnp.array([-3.0, -1.0, 0.5])
    assert fire(v).tolist() == [0, 0, 1]
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jnp.diag(jacobian(fire)(v)), [0, 0.25, 0.375])


@pytest.mark.parametrize("steps", [2, 7])
def test_checkpoints_change_neither_values_nor_gradients(steps):
    def run(scan, rate):
        end, path = scan(lambda x, n: (jnp.sin(rate * x + n), x))
        return end + (path * jnp.arange(steps)).sum()

    def checkpointed(step):
        return checkpointed_scan(step, 0.3, steps, every=3, first=5)

    def plain(step):
        return jax.lax.scan(step, 0.3, 5 + jnp.arange(steps))

    both = [
        jax.jit(jax.value_and_grad(run, 1), static_argnums=0)(scan, 0.7)
        for scan in (checkpointed, plain)
    ]
    np.testing.assert_allclose(*both, rtol=1e-5)


@pytest.mark.parametrize("dt", [0.02, 0.1, 1.0])
def test_a_synapse_passes_the_same_charge_at_any_step(dt):
    charge = dt * synapses.step_mean(dt, 2.0) / (1 - synapses.decay(dt, 2.0))
    assert charge == pytest.approx(2.0, rel=1e-4)


def test_nmda_in_steps_of_1_ms_follows_its_equation():
    times = np.sort(np.random.default_rng(0).uniform(0, 400, 16))

    def change(t, s):
        return -s / 100 + 0.5 * np.exp((times[times <= t] - t) / 2).sum() * (1 - s)

    ends = np.arange(1, 501)
    exact = integrate.solve_ivp(change, (0, 500), [0.0], t_eval=ends, max_step=0.1).y[0]

    def step(state, spikes):
        x = state[0] * synapses.decay(1.0, 2.0) + spikes
        s = synapses.nmda_step(state[1], x * synapses.step_mean(1.0, 2.0), 1.0)
        return (x, s), s

    _, stepped = jax.lax.scan(step, (0.0, 0.0), np.histogram(times, 500, (0, 500))[0])
    assert stepped.mean() == pytest.approx(exact.mean(), rel=0.003)
    assert np.median(np.abs(stepped - exact)) < 0.005


def test_a_cell_fires_at_the_closed_form_rate():
    current, cell = jnp.array([450.0, 600, 1000, 2000]), lif.CellType(500.0, 25.0, 2.0)

    def step(state, _):
        return lif.lif_step(state, cell, jnp.zeros(4), jnp.zeros(4), current, 0.1, 1.0)

    fired = np.asarray(jax.lax.scan(step, jnp.full(4, lif.RESET), length=3000)[1])
    assert not fired[:, 0].any()
    target = lif.REST + np.asarray(current[1:]) / 25
    interval = 2 + 20 * np.log((target - lif.RESET) / (target - lif.THRESHOLD))
    for train, expected in zip(fired.T[1:], interval, strict=True):
        np.testing.assert_allclose(np.diff(np.flatnonzero(train)), np.ceil(expected / 0.1))


@pytest.mark.parametrize("width", [14.4, 36.0, 72.0])
def test_sectors_pass_the_input_that_a_million_synapses_would(width):
    activity = np.asarray(ring.gaussian(1024, 30.0, 101.0))
    exact = np.asarray(ring.gaussian(1024, width, ring.angles(1024))) @ activity
    by_sector = ring.gaussian_between_sectors(64, width) @ activity.reshape(64, 16).sum(1)
    # Each cell gets its sector's value. The steps between sectors lie far above these harmonics.
    ours, theirs = (np.fft.rfft(x)[:32] for x in (np.repeat(np.asarray(by_sector), 16), exact))
    np.testing.assert_allclose(ours, theirs, atol=3e-4 * abs(theirs[0]))


def test_the_cubic_is_the_magnesium_block_from_rest_to_threshold():
    v = np.linspace(lif.REST, lif.THRESHOLD)
    exact = 1 / (1 + np.exp(-0.062 * v) / 3.57)
    np.testing.assert_allclose(synapses.magnesium_block(v), exact, rtol=2e-4)


def test_any_integer_is_a_seed():
    assert [int(SpikingModel().with_seed(s).seed) for s in (7, -1, 2**32 + 7)] == [7, 2**32 - 1, 7]


def test_a_job_too_large_for_memory_is_refused_with_its_size():
    require_memory(1000, "A small job")
    with pytest.raises(InputError, match=r"about 5,000,000\.0 GB"):
        require_memory(5e15, "A large job")
