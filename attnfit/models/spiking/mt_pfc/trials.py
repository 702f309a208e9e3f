"""Cue, delay and test of the MT–PFC loop, as one differentiable program."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from attnfit.models.spiking.mt_pfc.network import Grid, State, from_grid
from attnfit.models.spiking.mt_pfc.scenes import Scenes

NETWORKS_AT_ONCE = 16
"""About as many as a core's cache holds."""


@eqx.filter_jit
def pyramid_rates(model: Any, scenes: Scenes) -> Float[Array, "scenes trials area pyramids"]:
    """An `MtPfc`'s rates in the test. All scenes branch from one cued and one uncued history."""
    count, network, t = len(scenes.cued), model.network(), model.periods
    tests = jax.vmap(model.stimulus)(scenes.directions, scenes.shown)
    histories = jnp.array([False, True]) if count > 1 else scenes.cued
    history_of_scene = scenes.cued.astype(int) if count > 1 else jnp.zeros(1, int)
    # Whether a bump starts is all or none, so derivatives begin when the cue has ended.
    fixed, cues = jax.lax.stop_gradient((network, jax.vmap(model.cue, (None, 0))(0.0, histories)))

    def until_delay(seed: Array) -> State:
        def run(cue: Grid) -> State:
            return fixed.run(fixed.start(seed), seed, lambda now: cue * (now >= t.cue), 0, t.delay)[
                0
            ]

        return jax.vmap(run, out_axes=_SHARED_NOISE)(cues)

    def from_delay(seed: Array, states: State) -> Array:
        def delay(state: State) -> State:
            blank = jnp.zeros(network.shape)
            return network.run(state, seed, lambda _: blank, t.delay, t.test - t.delay)[0]

        def test(history: Array, current: Grid) -> Array:
            state = jax.tree.map(lambda x: x[history], states._replace(background=None))
            state = state._replace(background=states.background)
            state, _ = network.run(
                state, seed, lambda _: current, t.test, t.end - t.test, t.counting - t.test
            )
            return from_grid(state.spikes)[0] * (1000 / ((t.end - t.counting) * model.tick_ms))

        states = jax.vmap(delay, (_SHARED_NOISE,), _SHARED_NOISE)(states)
        return jax.vmap(test)(history_of_scene, tests)

    seeds = model.trial_seeds()
    states = _over_trials(until_delay, len(histories), seeds)
    return _over_trials(from_delay, count, seeds, states).swapaxes(0, 1)


# Every scene of a trial meets the same background, which is therefore drawn once.
_SHARED_NOISE = State(0, None, 0, 0, 0, 0, 0)  # pyright: ignore[reportArgumentType]


def _over_trials(run: Callable[..., Any], networks: int, seeds: Array, *rest: Any) -> Any:
    """Map over trials in equal batches, holding one batch's checkpoints at a time."""
    most = max(1, NETWORKS_AT_ONCE // networks)
    batch = max(size for size in range(1, most + 1) if len(seeds) % size == 0)
    if batch == len(seeds):
        return jax.vmap(run)(seeds, *rest)
    return jax.lax.map(jax.checkpoint(lambda xs: run(*xs)), (seeds, *rest), batch_size=batch)  # pyright: ignore[reportPrivateImportUsage]
